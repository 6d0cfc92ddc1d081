"""Stripes, impulses, regions of nodata, exact values and interlacing are told from scenes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from ered_onnx import psnr
from ered_onnx._measures.blanks import nodata_among
from ered_onnx._measures.impulses import find_impulses
from ered_onnx._measures.interlacing import from_one_field, is_interlaced
from ered_onnx._measures.levels import find_marker
from ered_onnx._measures.palette import has_exact_values
from ered_onnx._measures.planes import are_separate
from ered_onnx._measures.sample import draw_sample
from ered_onnx._measures.stripes import measure_stripes, striped_along
from ered_onnx._physics.tone import SRGB

GREY = np.float32(data.camera()[60:316, 140:396] / 255)
ROWS, COLS = np.indices(GREY.shape)


def patches(image):
    return draw_sample(np.float32(image), to_edges=True).patches


def grain(level, shape=GREY.shape, seed=0):
    return np.float32(np.random.default_rng(seed).normal(0, level / 255, shape))


def stars(width, count=300):
    points = np.zeros(GREY.shape)
    points[*np.random.default_rng(0).integers(0, 256, (2, count))] = 2 * np.pi * width**2
    return 0.1 + 0.8 * ndimage.gaussian_filter(points, width)


@settings(max_examples=8)
@given(st.integers(0, 1), st.floats(5, 25), st.floats(0, 8), st.integers(1, 99))
def test_stripes_are_measured_along_either_axis(axis, level, noise, seed):
    plain = GREY + grain(noise)
    striped = plain + np.expand_dims(grain(level, 256, seed), 1 - axis)
    along = striped_along(striped)
    assert along == ("rows", "columns")[axis]
    found = measure_stripes(striped, along)
    assert np.std(found.removed(striped, 0, 0) - plain) < 0.5 * level / 255


def test_stripes_are_removed_from_a_window_of_a_large_image_with_holes(photo):
    plain = np.tile(photo[:, 100:200], (2, 1, 1)) + grain(2, (1024, 100, 3))
    striped = plain + grain(8, (1024, 1, 3), 1)
    holed = striped.copy()
    holed[300:400, :30] = np.nan
    mended = measure_stripes(holed, striped_along(holed)).removed(striped[280:480, 20:], 280, 20)
    assert np.std(mended - plain[280:480, 20:]) < 3.5 / 255


BARS = np.random.default_rng(0).integers(0, 2, 256)
LINED = {
    "horizon": np.where(ROWS < 100, 0.8, 0.5 * GREY),
    "fence": np.where(COLS % 16 < 4, 0.9, GREY),
    "wires": np.where(COLS % 5 == 0, 0.2, GREY),
    "barcode": 0.1 + 0.8 * BARS[COLS // 3],
    "fine barcode": 0.1 + 0.8 * BARS[COLS],
    "soft barcode": ndimage.gaussian_filter(0.2 + 0.6 * BARS[COLS // 2], 1.2),
    "label": np.where(abs(ROWS - 128) < 90, 0.4 + 0.2 * BARS[COLS], GREY),
    "soft type": ndimage.gaussian_filter(
        0.1 + 0.4 * (ROWS % 14 < 6) * (np.random.default_rng(0).random((256, 256)) < 0.6), 1.5
    ),
    "brick": data.brick()[:256, :256] / 255,
}


@pytest.mark.parametrize("noise", [0, 4])
@pytest.mark.parametrize("name", LINED)
def test_lines_of_the_scene_are_not_stripes(name, noise):
    assert striped_along(np.float32(LINED[name] + grain(noise))) == "none"


@settings(max_examples=10)
@given(st.floats(0.01, 0.3), st.sampled_from(["both", "salt", "any"]), st.booleans())
def test_impulses_are_filled_better_than_by_a_median(photo, share, kind, colour):
    clean, rng = photo[:128, 160:288] if colour else GREY[:128, :128], np.random.default_rng(0)
    drawn = rng.random(clean.shape, np.float32)
    values = {"both": drawn.round(), "salt": np.float32(1), "any": drawn}[kind]
    hit = rng.random(clean.shape) < share
    spoilt = np.where(hit, values, clean)
    mended, found = find_impulses(patches(spoilt)).mended(spoilt)
    medians = (ndimage.median_filter(spoilt, side, axes=(0, 1)) for side in (3, 5))
    assert psnr(mended, clean) > max(psnr(x, clean) for x in medians) + 1
    np.testing.assert_array_equal(mended[~found], spoilt[~found])


SPOTTED = {
    "a few hot pixels": np.where((ROWS % 50 == 7) & (COLS % 50 == 7), 1, GREY),
    "strong noise": (GREY + grain(60)).clip(0, 1),
    "stars": stars(0.6) + grain(2),
    "photons": np.random.default_rng(0).poisson(0.05 * GREY) / 2,
    "dither": np.random.default_rng(0).random(GREY.shape) < GREY,
    "type": data.page() / 255,
    "gravel": data.gravel() / 255,
}


@pytest.mark.parametrize("name", SPOTTED)
def test_other_spots_are_not_impulses(name):
    assert find_impulses(patches(SPOTTED[name])) is None


@pytest.mark.parametrize("sky", [0, 100])
def test_an_empty_wedge_of_a_sky_is_nodata(sky):
    image = np.where(ROWS < COLS / 8 - 5, 0, sky + 900 * (stars(1.5, 40) - 0.1) + 255 * grain(5))
    assert find_marker(draw_sample(np.float32(image)), 1) == 0


@pytest.mark.parametrize("noise", [0, 1, 10])
def test_clipped_shadows_are_not_nodata(noise):
    image = 4000 * (ndimage.gaussian_filter(GREY, 2) - 0.3 + grain(noise)).clip(0)
    assert find_marker(draw_sample(image), 1) is None


@pytest.mark.parametrize("share", [0.3, 0.6, 0.8])
def test_clipped_water_is_told_from_a_border_beside_it(share):
    speckle = np.random.default_rng(0).exponential(size=GREY.shape)
    values = np.where(ROWS > 128, (speckle + np.log(1 - share)).clip(0), 50 * speckle)
    border = COLS < 20 + ROWS / 10
    values[border] = 0
    found = nodata_among(values, values == 0, np.zeros_like(border))
    assert found[border].all()
    assert found[COLS > 60].mean() < 0.002


def labels(count):
    fields = ndimage.gaussian_filter(grain(1, (count, 128, 128)), (0, 5, 5))
    return fields.argmax(0)


def test_masks_and_pixel_art_have_exact_values():
    colours = np.random.default_rng(0).random((12, 3))
    art = colours[labels(12)[::4, ::4]]
    for image in (labels(2), labels(4) / 255, labels(40) / 65535, art):
        assert has_exact_values(patches(image))


def test_dim_smooth_and_antialiased_images_do_not(photo):
    soft = ndimage.gaussian_filter(GREY, 4)
    antialiased = labels(3).reshape(32, 4, 32, 4).mean((1, 3)) / 2
    counts = np.random.default_rng(0).poisson(0.2 * GREY) / 255
    for image in (photo, GREY, (12 * soft).round() / 255, antialiased, counts):
        assert not has_exact_values(patches(image))


@pytest.mark.parametrize("top", [0, 31])
def test_what_moved_is_taken_from_the_first_field_and_the_rest_from_both(top):
    frame = GREY.copy()
    frame[1::2, :128] = np.roll(GREY, 5, 1)[1::2, :128]
    assert is_interlaced(patches(frame)) and not is_interlaced(patches(frame.T))
    mended, truth = from_one_field(frame[top:], top), GREY[top:]
    assert psnr(mended, truth) > psnr(frame[top:], truth) + 8
    np.testing.assert_array_equal(mended[top % 2 :: 2], truth[top % 2 :: 2])
    assert psnr(mended[:, 140:], truth[:, 140:]) > 38


def test_stripes_and_noise_are_not_interlacing():
    rules = np.where(ROWS % 19 == 0, 0, GREY)
    for image in (GREY, GREY + grain(30), GREY + 0.1 * (ROWS % 2), data.page() / 255, rules):
        assert not is_interlaced(patches(image))


@pytest.mark.parametrize("photons", [60, 300, 1500])
def test_a_photograph_with_shot_noise_is_not_taken_for_stains(photons):
    light = SRGB.decode(data.coffee()[72:328, 172:428] / 255)
    counts = np.random.default_rng(0).poisson(photons * light) + grain(2 * 255, light.shape)
    assert not are_separate(patches(SRGB.encode((counts / photons).clip(0, 1))))
