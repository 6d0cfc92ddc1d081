"""Drawn scenes of the kinds that photographs of wildlife lack: text, screenshots, graphics and
what instruments see. Each is side×side×3 float32, with black at 0 and white at 1. An instrument's
scene may hold something far brighter than white.
"""

import string
from collections.abc import Callable

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ered_onnx._types import Array
from toolkit.scenes import draw_graphic

_LETTERS = list(3 * "etaoinshr" + string.ascii_lowercase + 12 * " " + "ABCEMSTW0123456789.,-")


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(low * (high / low) ** rng.random())


def _words(count: int, rng: np.random.Generator) -> str:
    return "".join(rng.choice(_LETTERS, count))


def _shade(low: int, high: int, rng: np.random.Generator) -> tuple[int, ...]:
    """A grey, or a colour, with its channels between these 8-bit levels."""
    levels = rng.integers(low, high + 1, 1 if rng.random() < 0.6 else 3)
    return tuple(np.resize(levels, 3).tolist())


def _as_colour(plane: Array) -> Array:
    return plane.astype(np.float32)[..., None].repeat(3, 2)


def draw_page(side: int, rng: np.random.Generator) -> Array:
    """Lines of type, 9 to 60 pixels high. Some pages are light on dark, and some are askew."""
    page = Image.new("RGB", (side, side), _shade(255 if rng.random() < 0.5 else 200, 255, rng))
    pen, top, height = ImageDraw.Draw(page), 0.0, log_uniform(9, 60, rng)
    font, ink = ImageFont.load_default(height), _shade(0, 80, rng)
    bold = rng.uniform(0, height / 25) if rng.random() < 0.3 else 0
    while top < side:
        line = _words(round(rng.uniform(1.2, 2.4) * side / height), rng)
        pen.text((rng.uniform(0, height), top), line, ink, font, stroke_width=bold)
        top += height * rng.choice([1.2, 1.2, 1.4, 2.4])
    scene = np.asarray(page, np.float32) / 255
    if rng.random() < 0.3:
        turn = cv2.getRotationMatrix2D((side / 2, side / 2), rng.normal(0, 3), 1)
        scene = cv2.warpAffine(
            scene, turn, (side, side), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
        ).clip(0, 1)
    return 1 - scene if rng.random() < 0.2 else scene


def draw_screenshot(side: int, rng: np.random.Generator) -> Array:
    """Flat panels on the pixel grid, with outlines, labels and line charts."""
    screen = Image.new("RGB", (side, side), _shade(215, 255, rng))
    pen, zoom = ImageDraw.Draw(screen), int(rng.integers(1, 4))
    for _ in range(rng.integers(8, 28)):
        left, top = rng.integers(-side // 8, side, 2).tolist()
        wide, tall = (round(zoom * log_uniform(least, side / 2, rng)) for least in (30, 14))
        frame, fill = (left, top, left + wide, top + tall), _shade(120, 255, rng)
        radius, outline = zoom * int(rng.choice([0, 4])), _shade(0, 200, rng)
        pen.rounded_rectangle(frame, radius, fill, outline, zoom * int(rng.integers(2)))
        ink = _shade(0, 110, rng)
        if rng.random() < 0.2:
            heights = top + tall * rng.random(12)
            pen.line(list(zip(np.linspace(left, left + wide, 12), heights, strict=True)), ink, zoom)
            continue
        height = zoom * int(rng.integers(10, 17))
        font = ImageFont.load_default(height)
        for row in range(top + 2, min(top + tall, side) - height, round(1.5 * height)):
            pen.text((left + 4 * zoom, row), _words(round(1.6 * wide / height), rng), ink, font)
    scene = np.asarray(screen, np.float32) / 255
    return 1 - scene if rng.random() < 0.3 else scene


def draw_poster(side: int, rng: np.random.Generator) -> Array:
    """Four panels of flat shapes, rules and lettering."""
    rows = [np.hstack([draw_graphic((side + 1) // 2, rng) for _ in range(2)]) for _ in range(2)]
    return np.vstack(rows)[:side, :side]


def _askew(image: Image.Image, side: int, rng: np.random.Generator) -> Array:
    """The middle of a drawing of three times the side, as a camera sees it at half the size."""
    corners = np.array([[0, 0], [0, 2], [2, 2], [2, 0]], np.float32) * side
    angle = rng.normal(0, 0.1) + np.pi / 2 * (rng.random() < 0.25)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    seen = (corners - side) @ turn + rng.normal(1.5 * side, 0.06 * side, (4, 2))
    view = cv2.getPerspectiveTransform(seen.astype(np.float32), corners)
    large = cv2.warpPerspective(np.asarray(image), view, (2 * side, 2 * side))
    scene = cv2.resize(large, (side, side), interpolation=cv2.INTER_AREA) / np.float32(255)
    shading = np.exp(rng.uniform(0, 0.12) * _clouds(side, rng))[..., None]
    return (scene * shading * rng.uniform(0.55, 1)).clip(0, 1).astype(np.float32)


def draw_label(side: int, rng: np.random.Generator) -> Array:
    """A label of bars and digits on a package."""
    image = Image.new("RGB", (3 * side, 3 * side), _shade(10, 200, rng))
    pen, bar, ink = ImageDraw.Draw(image), log_uniform(2.2, 9, rng), _shade(10, 80, rng)
    left, top = rng.uniform(0.3, 1.1, 2) * side
    right, bottom = rng.uniform(1.9, 2.8, 2) * side
    pen.rounded_rectangle((left, top, right, bottom), 4 * bar, _shade(190, 255, rng))
    font = ImageFont.load_default(height := bar * rng.uniform(6, 10))
    first, last = top + 1.5 * height, max(bottom - rng.uniform(1.3, 3) * height, top + 3 * height)
    edges = left + 8 * bar + bar * np.cumsum(rng.choice([1, 1, 1, 2, 2, 3, 4], 200))
    for start, end in edges.reshape(-1, 2)[edges[1::2] < right - 6 * bar]:
        pen.rectangle((start, first, end - 1, last), ink)
    pen.text((left + 4 * bar, last), "".join(map(str, rng.integers(0, 10, 20))), ink, font)
    for row in (top - 2 * height, top, last + 1.3 * height):
        pen.text((left + 8 * bar, row), _words(25, rng), _shade(0, 255, rng), font)
    return _askew(image, side, rng)


def draw_facade(side: int, rng: np.random.Generator) -> Array:
    """Walls with rows of like windows, tiles or slats."""
    image = Image.new("RGB", (3 * side, 3 * side), _shade(120, 255, rng))
    pen = ImageDraw.Draw(image)
    for left in np.sort(rng.uniform(-0.5, 2.2, rng.integers(2, 5))) * side:
        top, pane = rng.uniform(-1, 1.5) * side, np.array(_shade(20, 200, rng))
        pen.rectangle((left, top, 3 * side, 3 * side), _shade(60, 250, rng))
        steps = np.array([log_uniform(14, 120, rng) for _ in range(2)])
        wide, tall = steps * rng.uniform(0.3, 1, 2)
        outline, width = _shade(0, 255, rng), int(rng.integers(4))
        for x in np.arange(left + 8, 3 * side, steps[0]):
            for y in np.arange(top + 8, 3 * side, steps[1]):
                fill = tuple((pane + rng.integers(-20, 20)).tolist())
                pen.rectangle((x, y, x + wide, y + tall), fill, outline, width)
    return _askew(image, side, rng)


def _clouds(side: int, rng: np.random.Generator) -> Array:
    """A random field with a power-law spectrum, of mean 0 and deviation 1."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 1 / side
    spectrum = np.fft.rfft2(rng.standard_normal((side, side))) / frequency ** rng.uniform(1.2, 2)
    field = np.fft.irfft2(spectrum, (side, side))
    return (field - field.mean()) / field.std()


def draw_stars(side: int, rng: np.random.Generator, widest: float = 3) -> Array:
    """Many faint stars and a few bright ones, on an uneven sky. Their width is 0.6 to `widest`."""
    count, points = round(log_uniform(2e-4, 5e-3, rng) * side**2), np.zeros((2 * side, 2 * side))
    rows, cols = rng.integers(0, 2 * side, (2, count))
    points[rows, cols] = np.minimum(0.03 * (1 + rng.pareto(0.9, count)), 30)
    width = 2 * log_uniform(0.6, widest, rng)
    stars: Array = 2 * np.pi * width**2 * cv2.GaussianBlur(points, (0, 0), width)
    stars = cv2.resize(stars, (side, side), interpolation=cv2.INTER_AREA)
    stars = stars + 0.1 * cv2.GaussianBlur(stars, (0, 0), 1.5 * width)
    return _as_colour(stars + 0.1 + log_uniform(1e-3, 0.03, rng) * _clouds(side, rng))


def draw_cells(side: int, rng: np.random.Generator) -> Array:
    """Fluorescent nuclei, filaments and spots: one stain in grey, or one in each channel."""
    stains = np.zeros((3, side, side), np.float32)
    for _ in range(rng.integers(4, 30)):
        centre, axes = rng.integers(0, side, 2).tolist(), rng.integers(6, 40, 2).tolist()
        cv2.ellipse(stains[0], centre, axes, rng.uniform(0, 180), 0, 360, rng.uniform(0.2, 0.7), -1)
    stains[0] *= np.exp(0.3 * _clouds(side, rng))
    for _ in range(rng.integers(10, 80)):
        angles = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.15, 30))
        path = rng.uniform(0, side, 2) + np.cumsum(5 * np.c_[np.cos(angles), np.sin(angles)], 0)
        cv2.polylines(stains[1], [path.astype(np.int32)], False, rng.uniform(0.2, 1))
    stains[2][tuple(rng.integers(0, side, (2, 300)))] = rng.uniform(0.5, 4, 300)
    scene = 0.03 + cv2.GaussianBlur(np.moveaxis(stains, 0, 2), (0, 0), log_uniform(0.5, 1.3, rng))
    return _as_colour(scene.sum(2) / 1.5) if rng.random() < 0.6 else scene[..., rng.permutation(3)]


def draw_terrain(side: int, rng: np.random.Generator) -> Array:
    """Fields of even tone over a rough ground, as a satellite or a thermal camera sees them. Half
    of the scenes have one object that is up to thirty times as bright as white."""
    plane = np.full((2 * side, 2 * side), 0.4, np.float32)
    for _ in range(rng.integers(10, 120)):
        sides = [log_uniform(6, side, rng) for _ in range(2)]
        corners = cv2.boxPoints((rng.uniform(0, 2 * side, 2).tolist(), sides, rng.uniform(0, 90)))
        cv2.fillConvexPoly(plane, corners.astype(np.int32), rng.uniform(0.2, 0.7))
    if rng.random() < 0.5:
        centre, radius = rng.integers(0, 2 * side, 2).tolist(), int(rng.integers(6, side // 4 + 7))
        cv2.circle(plane, centre, radius, log_uniform(2, 30, rng), -1)
    soft = cv2.GaussianBlur(plane, (0, 0), log_uniform(0.4, 1.2, rng))
    soft = cv2.resize(soft, (side, side), interpolation=cv2.INTER_AREA)
    return _as_colour(soft + log_uniform(0.01, 0.12, rng) * _clouds(side, rng))


KINDS: dict[str, Callable[[int, np.random.Generator], Array]] = {
    "page": draw_page,
    "screenshot": draw_screenshot,
    "poster": draw_poster,
    "stars": draw_stars,
    "cells": draw_cells,
    "terrain": draw_terrain,
}
