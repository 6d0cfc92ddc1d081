"""Seeded small images as users bring them: a scene, a degradation, and something added afterwards.

They are made with SciPy and Pillow, and not with the product's operators.
"""

from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.signal import fftconvolve

from ered_onnx._physics import kernels
from ered_onnx._physics.tone import NONE, SRGB, ToneCurve
from ered_onnx._types import Array
from toolkit import drawn_scenes
from toolkit.drawn_scenes import log_uniform
from toolkit.lenses import Response, draw_aperture, draw_subject

SIDE, _MARGIN = 192, 16
SCENES = ("photograph", "text", "night", "graphics", "photograph", "stars", "cells")
ADDITIONS = ("nothing", "bars", "frame", "caption", "time stamp", "transparency", "JPEG", "nothing")
BLURS = ("shake", "line", "shake", "defocus", "none")
#: From this number on, a case for deblurring has a real lens's blur, and one of these kinds.
FIRST_LENS = 210
_LENS_SCENES = ("photograph", "label", "photograph", "text", "facade", "night", "graphics")
_LENS_BLURS = ("real lens", "sharp subject", "real lens", "missed focus", "two depths")
#: No number of the blind estimate was fitted to this kind of scene, or tuned on it.
UNSEEN = "terrain"


@dataclass(frozen=True)
class EverydayCase:
    #: The names of its scene, addition, degradation and tone curve.
    labels: dict[str, str]
    #: The bytes of a PNG or JPEG file, and its suffix.
    content: bytes
    suffix: str
    #: With white at 1, and the mask of the pixels that are scored.
    truth: Array
    scored: Array
    #: The true settings: noise, and for a blur its kernel and tone curve.
    known: dict[str, Array | float | str]


def draw_scene(kind: str, photographs: list[Path], side: int, rng: np.random.Generator) -> Array:
    """In stored values, which a lamp or a star takes above 1."""
    if kind not in ("photograph", "night"):
        graphics = (drawn_scenes.draw_screenshot, drawn_scenes.draw_poster)[rng.integers(2)]
        drawn = {"text": drawn_scenes.draw_page, "graphics": graphics}
        drawn |= {"label": drawn_scenes.draw_label, "facade": drawn_scenes.draw_facade}
        return (drawn.get(kind) or drawn_scenes.KINDS[kind])(side, rng)
    image = np.asarray(Image.open(photographs[rng.integers(len(photographs))]).convert("RGB"))
    top, left = (rng.integers(length - side + 1) for length in image.shape[:2])
    scene = image[top : top + side, left : left + side] / np.float32(255)
    if kind == "night":
        scene = rng.uniform(0.3, 0.7) * scene**2
        for row, col in rng.integers(0, side, (rng.integers(2, 14), 2)):
            wide, lamp = rng.integers(1, 5), log_uniform(1, 6, rng) * rng.uniform(0.7, 1, 3)
            scene[row : row + wide, col : col + wide] = lamp
    return scene


def _blur(kind: str, rng: np.random.Generator) -> Array:
    if kind == "shake":
        return kernels.shake(rng.uniform(7, 21), int(rng.integers(1 << 30)))
    if kind == "line":
        return kernels.line(rng.uniform(5, 17), rng.uniform(0, 180))
    return kernels.disk(rng.uniform(1.5, 4.5)) if kind == "defocus" else np.ones((1, 1))


def _reduction(rng: np.random.Generator) -> tuple[str, Array]:
    """A filter for halving, centred between two pixels as in an ordinary resizing."""
    distance, width = abs(np.arange(-6, 7) + 0.5), rng.uniform(0.7, 1.6)
    profiles = {
        "bicubic": kernels.bicubic(2).sum(0),
        "box": 1.0 * (distance < 1),
        "bilinear": np.maximum(2 - distance, 0),
        "Gaussian": np.exp(-0.5 * (distance / width) ** 2),
    }
    name = str(rng.choice(list(profiles)))
    return name, np.outer(profiles[name], profiles[name])


def _convolved(scene: Array, kernel: Array, curve: ToneCurve) -> Array:
    return curve.encode(fftconvolve(curve.decode(scene), kernel[..., None], "same", (0, 1)))


def _addition(kind: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """An RGBA layer from 0 to 1, and the mask of the pixels that still show the scene."""
    layer, shown = Image.new("RGBA", (SIDE, SIDE)), np.zeros((SIDE, SIDE), bool)
    pen, depth = ImageDraw.Draw(layer), int(rng.integers(6, 24))
    inner = [slice(None), slice(None)]
    if kind in ("caption", "time stamp"):
        words = "".join(rng.choice(list("aehinorstuBM  "), 14)).strip()
        text = words if kind == "caption" else "{:02}/{:02} {:02}:{:02}".format(*rng.choice(24, 4))
        ink = ["white", "yellow", "orange"][rng.integers(3)]
        font, outline = ImageFont.load_default(rng.uniform(10, 17)), int(rng.integers(2))
        place = (rng.uniform(10, 70), rng.uniform(0.75, 0.85) * SIDE)
        pen.text(place, text, ink, font, stroke_width=outline, stroke_fill="black")
    elif kind == "frame":
        shade = 255 if rng.random() < 0.6 else tuple(rng.integers(0, 256, 3).tolist())
        layer.paste("white" if shade == 255 else shade, (0, 0, SIDE, SIDE))
        inner = [slice(depth // 2, -(depth // 2))] * 2
    elif kind in ("bars", "transparency"):
        layer.paste("black", (0, 0, SIDE, SIDE))
        inner[rng.integers(2)] = slice(depth, -depth)
    shown[tuple(inner)] = True
    if kind == "transparency" and rng.random() < 0.5:  # a round cut-out
        shown = np.hypot(*(np.indices(shown.shape) - SIDE / 2)) < 0.55 * SIDE
    rgba = np.array(layer) / 255
    if not shown.all():
        rgba[..., 3] = ~shown
    return rgba, shown


def _saved(image: Array, addition: str, shown: Array, rng: np.random.Generator) -> bytes:
    levels = (255 * image).clip(0, 255).round().astype(np.uint8).squeeze()
    file, content = Image.fromarray(levels), BytesIO()
    if addition == "transparency":
        file.putalpha(Image.fromarray(255 * shown.astype(np.uint8)))
    file.save(content, "JPEG" if addition == "JPEG" else "PNG", quality=int(rng.integers(75, 96)))
    return content.getvalue()


def _through_lens(
    scene: Array, blur: str, other: Array, response: Response, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Defocus a scene, which may have a part of `other` in front of it, at another depth.

    Returns the sharp image, the blurred one, and the PSF of the blurred part.
    """
    psf, radius = draw_aperture(rng), rng.uniform(2, 7)
    kernel, cover = psf(radius), draw_subject(len(scene), rng)[..., None] * (blur != "real lens")
    behind, before = {
        "missed focus": (np.ones((1, 1)), kernel),
        "two depths": (kernel, psf(radius * rng.uniform(0.4, 0.7))),
    }.get(blur, (kernel, np.ones((1, 1))))
    back, front = response.decode(scene), cover * response.decode(other)
    light = _convolved(back, behind, NONE) * (1 - _convolved(cover, before, NONE))
    light += _convolved(front, before, NONE)
    return response.encode(back * (1 - cover) + front), response.encode(light), kernel


def draw_case(
    task: str, seed: int, number: int, photographs: list[Path], unseen: bool = False
) -> EverydayCase:
    """Draw a case for "deblur", "sr" or "denoise". Numbers in a row cross all of the kinds."""
    rng, lens = np.random.default_rng([seed, number]), task == "deblur" and number >= FIRST_LENS
    lists = (_LENS_SCENES, ADDITIONS, _LENS_BLURS) if lens else (SCENES, ADDITIONS, BLURS)
    kind, addition, blur = (kinds[number % len(kinds)] for kinds in lists)
    kind = UNSEEN if unseen else kind
    if kind == "stars":  # as points, since any further width would be a PSF too
        scene = drawn_scenes.draw_stars(SIDE + 2 * _MARGIN, rng, widest=0.6)
    else:
        scene = draw_scene(kind, photographs, SIDE + 2 * _MARGIN, rng)
    curve, kernel = SRGB if rng.random() < 0.5 else NONE, kernels.normalised(_blur(blur, rng))
    layer, shown = _addition(addition, rng)
    if lens:
        other = draw_scene(kind if unseen else "photograph", photographs, len(scene), rng)
        response = Response(curve is SRGB, rng)
        scene, defocused, kernel = _through_lens(scene, blur, other, response, rng)
    grey = not np.ptp(scene, axis=2).any() and not np.ptp(layer[..., :3], axis=2).any()
    crop = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN, : 1 if grey else 3]

    def overlaid(image: Array) -> Array:
        return image + layer[..., 3:] * (layer[..., : image.shape[2]] - image)

    def noisy(image: Array) -> Array:
        return image + noise / 255 * rng.standard_normal(image.shape)

    noise = log_uniform(*{"deblur": (1, 4), "sr": (0.3, 2), "denoise": (3, 25)}[task], rng)
    known: dict[str, Array | float | str] = {"noise": noise}
    if task == "sr":
        blur, kernel = _reduction(rng)
        kernel, truth = kernels.normalised(kernel), overlaid(scene[crop].clip(0, 1))
        padded = np.pad(truth, [(_MARGIN, _MARGIN)] * 2 + [(0, 0)], "symmetric")
        observed = noisy(_convolved(padded, kernel, curve)[crop][::2, ::2])
        content = _saved(observed, addition, shown[::2, ::2], rng)
        shown = shown[::2, ::2].repeat(2, 0).repeat(2, 1)
    else:
        blurred = (defocused if lens else _convolved(scene, kernel, curve))[crop]
        truth = overlaid((scene[crop] if task == "deblur" else blurred).clip(0, 1))
        content = _saved(overlaid(noisy(blurred)), addition, shown, rng)
    if task != "denoise":
        known |= {"kernel": kernel, "tone_curve": curve.name}
    labels = {"scene": kind, "addition": addition, "degradation": blur, "curve": curve.name}
    suffix = ".jpg" if addition == "JPEG" else ".png"
    return EverydayCase(labels, content, suffix, truth.astype(np.float32), shown, known)
