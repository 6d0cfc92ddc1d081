"""Bars, frames and captions that were added after the blur."""

from io import BytesIO

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import uniform_filter
from test_blind import SHAKE, as_bytes, likeness, shot

import ered_onnx
from ered_onnx._measures.overlays import covered, find_overlays, is_unblurred


@pytest.fixture(scope="module")
def shaken(photo):
    observed, clean = shot(photo[60:200, 150:310].mean(2), SHAKE)
    return as_bytes(observed), as_bytes(clean)


def deblurred(image, **settings):
    """With a local Wiener filter for a denoiser, which is quick."""

    def denoise(x, sigma):
        mean = uniform_filter(x, 5)
        variance = uniform_filter((x - mean) ** 2, 5)
        return mean + (x - mean) * variance / (variance + sigma**2)

    settings |= {"kernel": SHAKE, "tone_curve": "none", "denoiser": denoise}
    return ered_onnx.restore(image, "deblur", **settings)


def lettered(image, text="12/03 14:56", place=(20, 100)):
    drawn = Image.fromarray(image)
    ImageDraw.Draw(drawn).text(place, text, 255, ImageFont.load_default(14), stroke_width=0)
    return np.asarray(drawn)


def bars_of(image, lossy=False):
    return covered(find_overlays(image / 255, lossy)[0], *map(range, image.shape))


@pytest.mark.parametrize(
    ("widths", "level", "tile"), [(((20, 20), (0, 0)), 0, None), (((6, 15), (6, 6)), 255, 96)]
)
def test_bars_come_back_as_they_were_and_cost_nothing(shaken, widths, level, tile):
    observed, clean = shaken
    inner = np.pad(np.ones(observed.shape, bool), widths)
    result = deblurred(np.pad(observed, widths, constant_values=level), tile=tile)
    assert (result.image[~inner] == level).all()
    assert any("bars or a frame" in note for note in result.notes)
    plain = ered_onnx.psnr(deblurred(observed).image, clean)
    assert ered_onnx.psnr(result.image[inner].reshape(clean.shape), clean) > plain - 0.5


def test_a_frame_does_not_change_the_estimate(shaken):
    framed = ered_onnx.estimate_kernel(np.pad(shaken[0], 9, constant_values=255), kernel_size=19)
    assert likeness(framed, ered_onnx.estimate_kernel(shaken[0], kernel_size=19)) > 0.98


def test_nested_frames_subtitles_and_compression_are_seen_through(shaken):
    inner = np.ones(shaken[0].shape, bool)
    nested = np.pad(np.pad(shaken[0], 3), 10, constant_values=255)
    assert np.array_equal(bars_of(nested), ~np.pad(inner, 13))
    widths = ((27, 27), (0, 0))
    film = np.pad(shaken[0] // 2 + 60, widths)
    subtitled = lettered(film, "Hello", (40, len(inner) + 32))
    assert np.array_equal(bars_of(subtitled), ~np.pad(inner, widths))
    Image.fromarray(film).save(content := BytesIO(), "JPEG", quality=85)
    assert np.array_equal(bars_of(np.asarray(Image.open(content)), True), ~np.pad(inner, widths))


def test_a_margin_that_was_blurred_with_the_scene_is_no_frame(shaken):
    page = np.pad(shaken[1] / 255, 30, constant_values=1)
    assert not bars_of(as_bytes(shot(page, SHAKE, 0)[0])).any()


def test_a_time_stamp_is_kept_and_does_not_ring(shaken):
    observed, clean = (x // 2 for x in shaken)
    stamped = lettered(observed)
    result, ink = deblurred(stamped), stamped != observed
    assert np.array_equal(result.image[ink], stamped[ink])
    assert any("lettering" in note for note in result.notes)
    plain = ered_onnx.psnr(deblurred(observed).image[:98], clean[:98])
    assert ered_onnx.psnr(result.image[:98], clean[:98]) > plain - 0.5


@pytest.mark.parametrize(("scene", "ink"), [(1.0, 255), (0.0, 45)], ids=["strong edges", "faint"])
def test_lettering_is_found_at_any_contrast(scene, ink):
    squares = 60 * scene * ((np.indices((130, 150)) // 9).sum(0) % 2)
    drawn = Image.fromarray(squares.astype(np.uint8))
    ImageDraw.Draw(drawn).text((20, 100), "12/03 14:56", ink, ImageFont.load_default(14))
    mask = covered(find_overlays(np.asarray(drawn) / 255, False)[1], range(130), range(150))
    assert mask[104:113, 23:90].all() and not mask[:90].any()


def test_a_time_stamp_across_dark_and_pale_ground_is_covered_whole():
    ground = np.interp(np.arange(150), (55, 70), (10, 170)) * np.ones((130, 1))
    drawn = Image.fromarray(ground.astype(np.uint8)).convert("RGB")
    ImageDraw.Draw(drawn).text((10, 100), "12/03 14:56 12/03", "orange", ImageFont.load_default(14))
    mask = covered(find_overlays(np.asarray(drawn) / 255, False)[1], range(130), range(150))
    assert mask[104:113, 13:50].all() and mask[104:113, 75:115].all()


def test_lettering_behind_a_mild_blur_is_part_of_the_scene():
    kernel = np.outer(*[np.array([0.15, 0.7, 0.15])] * 2)
    sign = shot(lettered(np.zeros((128, 128), np.uint8)) / 255, kernel)[0]
    box, *others = find_overlays(sign, False)[1]
    assert not any(is_unblurred(sign, x, kernel) for x in (box, *others))
