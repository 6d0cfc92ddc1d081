"""Upscaling with no kernel given: the estimate of the blur and the noise, and what comes of it."""

import hashlib
import io

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from ered_onnx import Denoiser, Settings, degrade, psnr, restore, restore_file
from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._measures.reduction import MODEL, estimate_reduction
from ered_onnx._physics import kernels
from toolkit.resizers import RESIZERS


def by_pillow(name):
    how = Image.Resampling[name]
    return lambda image, side: np.asarray(Image.fromarray(image).resize((side, side), how))


def by_opencv(how):
    return lambda image, side: cv2.resize(image, (side, side), interpolation=how)


def through_a_lens(image, side, widths=(1.8, 1.8)):
    return by_pillow("BOX")(gaussian_filter(image, (*widths, 0)), side)


PROGRAMS = {
    **{name: by_pillow(name.upper()) for name in ("bicubic", "lanczos", "bilinear", "box")},
    "hamming": by_pillow("HAMMING"),
    "aliased cubic": by_opencv(cv2.INTER_CUBIC),
    "aliased linear": by_opencv(cv2.INTER_LINEAR),
    "point": by_opencv(cv2.INTER_LANCZOS4),
}
bicubic = PROGRAMS["bicubic"]


@pytest.fixture(scope="module")
def scene(photo):
    return (255 * photo).round().astype(np.uint8)


@pytest.fixture(scope="module")
def denoiser():
    return Denoiser(threads=1)


def planned(image, **settings):
    """What was estimated, at the cost of one data step."""
    return restore(image, "sr", denoiser=lambda x, sigma: x, iterations=1, **settings)


def gain(kernel, down, across):
    """At a frequency in cycles per pixel of the result."""
    rows, cols = np.indices(kernel.shape)
    return abs((kernel * np.exp(2j * np.pi * (down * rows + across * cols))).sum())


def test_the_card_gives_the_models_hash():
    path = shipped_file(MODEL)
    card = path.with_suffix(".md").read_text(encoding="utf-8")
    assert hashlib.sha256(path.read_bytes()).hexdigest() in card


@pytest.mark.parametrize("factor", [2, 3, 2.4])
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_resizers_of_the_training_are_pillows_and_opencvs(name, factor):
    image = np.random.default_rng(0).random((60, 60), np.float32)
    matrix = RESIZERS[name].matrix(60, factor)
    difference = matrix @ image @ matrix.T - PROGRAMS[name](image, len(matrix))
    assert abs(difference[3:-3, 3:-3]).max() < 1e-4


@pytest.mark.parametrize(
    ("reduce", "least_gain"),
    [(bicubic, -0.3), (PROGRAMS["aliased cubic"], 2), (through_a_lens, 2)],
    ids=["bicubic", "aliased", "soft"],
)
def test_the_estimate_matches_or_beats_assuming_bicubic(scene, denoiser, reduce, least_gain):
    small, part = reduce(scene, 256), np.s_[184:224, 72:112]
    found, truth = planned(small).settings, scene[368:448, 144:224]
    estimated, assumed = (
        psnr(restore(small[part], "sr", denoiser=denoiser, **how).image, truth)
        for how in ({"kernel": found.kernel, "noise": found.noise}, {"kernel": "bicubic"})
    )
    assert estimated > assumed + least_gain


@pytest.mark.parametrize("scale", range(2, 9))
def test_at_every_scale_the_kernel_is_found_and_keeps_the_ordinary_grid(scene, scale):
    side = 512 // scale
    clean = scene[: side * scale, : side * scale]
    gains = []
    for small in (
        through_a_lens(clean, side, (0.8 * scale,) * 2),
        bicubic(clean, side),
        PROGRAMS["aliased linear"](clean, side),
    ):
        kernel = estimate_reduction(small[None] / 255, scale).kernel
        for axis, length in enumerate(kernel.shape):
            centroid = kernel.sum(1 - axis) @ (length // 2 - np.arange(length))
            assert centroid == pytest.approx((scale - 1) / 2, abs=1e-9)
        gains.append(gain(kernel, 0, 0.5 / scale))
    assert gains[0] < 0.15 < 0.3 < gains[1] < 0.65 < gains[2]


def test_an_oblique_lens_is_found_with_its_direction(scene):
    lens = kernels.normalised(kernels.gaussian(2.2, 0.9, 45))
    kernel = planned(by_pillow("BOX")(cv2.filter2D(scene, -1, lens), 256)).settings.kernel
    diagonals, pixel = ((0.08, 0.08), (0.08, -0.08)), np.full((2, 2), 0.25)
    true = [gain(lens, *frequency) * gain(pixel, *frequency) for frequency in diagonals]
    found = [gain(kernel, *frequency) for frequency in diagonals]
    assert np.mean(found) == pytest.approx(np.mean(true), abs=0.1)
    assert 0.2 < np.diff(found) / np.diff(true) < 1  # it is taken for rounder than it is


def test_a_sharp_subject_decides_the_kernel_and_not_its_blurred_background(scene):
    portrait = gaussian_filter(scene, (3, 3, 0))
    portrait[320:480, 120:280] = scene[320:480, 120:280]
    kernel = planned(bicubic(portrait, 256)).settings.kernel
    assert gain(kernel, 0, 0.2) > 0.85 * gain(kernels.bicubic(2), 0, 0.2)


@pytest.mark.parametrize("channels", [np.s_[:], 1], ids=["colour", "grey"])
@pytest.mark.parametrize("level", [0, 3, 15])
def test_white_noise_is_measured(scene, level, channels):
    small = bicubic(scene, 256)[..., channels] / 255
    noisy = small + np.random.default_rng(0).normal(0, level / 255, small.shape)
    assert planned(noisy).settings.noise == pytest.approx(level, rel=0.25, abs=0.9)


@pytest.mark.parametrize("quality", [85, 50])
def test_a_jpeg_is_recognised_from_its_pixels_alone(scene, quality):
    small, file = bicubic(scene, 256), io.BytesIO()
    Image.fromarray(small).save(file, "JPEG", quality=quality)
    saved = np.asarray(Image.open(file))[3:, 5:]  # off the grid of its blocks
    error = np.std(saved - small[3:, 5:].astype(float))
    assert 0.7 * error < planned(saved).settings.noise < 1.6 * error


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (3e4, -7e5)])
def test_the_estimate_does_not_depend_on_the_units(scene, factor, offset):
    patches = bicubic(scene, 128)[None] / 255
    usual, other = (estimate_reduction(x, 4) for x in (patches, factor * patches + offset))
    np.testing.assert_allclose(other.kernel, usual.kernel, atol=1e-5)
    assert other.noise == pytest.approx(factor * usual.noise, rel=1e-3)


@pytest.mark.parametrize("brightness", [30, 300])
def test_one_very_bright_object_changes_neither_kernel_nor_noise(scene, brightness):
    small = bicubic(scene, 256)[128:, :128, 1] / 255
    small += np.random.default_rng(0).normal(0, 0.01, small.shape)
    glare = np.zeros_like(small)
    glare[10:20, 10:20] = brightness
    usual, other = (
        planned(x, white=1).settings for x in (small, small + gaussian_filter(glare, 1))
    )
    assert gain(other.kernel, 0, 0.2) == pytest.approx(gain(usual.kernel, 0, 0.2), abs=0.06)
    assert other.noise == pytest.approx(usual.noise, rel=0.15)


def test_stars_keep_their_light_and_get_no_dark_rings(denoiser):
    rng, points = np.random.default_rng(0), np.zeros((96, 96))
    points[8::16, 8::16] = rng.permutation(np.geomspace(2e3, 2e5, 36)).reshape(6, 6)
    stars = gaussian_filter(points, 1.5)
    observed = (1000 + stars + rng.normal(0, 10, stars.shape)).round().astype(np.uint16)
    result = restore(observed, "sr", denoiser=denoiser).image - 1000.0
    light = result.reshape(6, 32, 6, 32).sum((1, 3)) / 4
    np.testing.assert_allclose(light, points[8::16, 8::16], rtol=0.03, atol=600)
    assert result.min() > -50


def test_a_saved_kernel_gives_the_same_result(scene, tmp_path):
    small = PROGRAMS["aliased cubic"](scene[256:384, 128:256], 64)
    first = planned(small)
    write_kernel(tmp_path / "psf.txt", first.settings.kernel)
    again = planned(small, kernel=tmp_path / "psf.txt", noise=first.settings.noise)
    assert not again.estimated and again.notes == first.notes
    np.testing.assert_allclose(again.image, first.image, atol=1e-3)


def test_only_what_is_not_given_is_estimated(scene):
    small = bicubic(scene, 64)
    assert set(planned(small, kernel="auto").estimated) == {"kernel", "noise"}
    assert planned(small, kernel="bicubic").estimated == ("noise",)
    given = planned(small, noise=4)
    assert given.estimated == ("kernel",) and given.settings.noise == 4


def test_bicubic_follows_the_scale_and_is_what_degrade_takes(scene):
    settings = Settings(task="sr", kernel="bicubic")
    result = restore(scene[:20, :20], settings, scale=3, denoiser=lambda x, sigma: x)
    np.testing.assert_allclose(result.settings.kernel, kernels.bicubic(3))
    difference = 255 * degrade(scene[:96, :96], "sr", scale=3) - bicubic(scene[:96, :96], 32)
    assert abs(difference[2:-2, 2:-2]).mean() < 0.4


@pytest.mark.parametrize("image", [np.eye(31, 80), np.full((40, 40), 0.5)], ids=["thin", "blank"])
def test_an_image_that_shows_too_little_is_taken_as_bicubic(image):
    result = planned(image)
    assert "kernel" not in result.estimated
    np.testing.assert_allclose(result.settings.kernel, kernels.bicubic(2))


def test_only_a_soft_image_gets_a_note(scene):
    sharp, soft = (bicubic(x, 256) for x in (scene, cv2.GaussianBlur(scene, (0, 0), 1.6)))
    assert not planned(sharp).notes
    assert any("--kernel bicubic" in note for note in planned(soft).notes)


@pytest.mark.parametrize("kind", ["mask", "sprite"])
def test_exact_values_are_only_repeated(tmp_path, kind):
    rng = np.random.default_rng(0)
    image = gaussian_filter(rng.random((5, 40, 48)), (0, 3, 3)).argmax(0).astype(np.uint8)
    if kind == "sprite":
        alpha = np.uint8([0, 255, 255, 255, 255])
        image = np.c_[rng.integers(0, 256, (5, 3), np.uint8), alpha][image]
    Image.fromarray(image).save(tmp_path / "small.png")
    files = tmp_path / "small.png", tmp_path / "large.png"
    (run,) = restore_file(*files, "sr", scale=3).values()
    np.testing.assert_array_equal(Image.open(files[1]), image.repeat(3, 0).repeat(3, 1))
    assert (run.note_codes, run.calls) == (("exact-values",), 0)
    assert restore_file(*files, "sr", exact_values=False, quality="draft")[""].calls


def test_an_interlaced_frame_is_upscaled_from_one_field(photo):
    clean = photo[70:198, 160:288]
    frame, later = (degrade(x, "sr") for x in (clean, photo[70:198, 170:298]))
    frame[1::2] = later[1::2]
    one, both = (restore(frame, "sr", quality="draft", interlaced=x) for x in (None, False))
    assert one.note_codes == ("interlaced",)
    assert psnr(one.image, clean) > psnr(both.image, clean) + 6


@pytest.mark.parametrize(("how", "doubted"), [("NEAREST", True), ("BICUBIC", False)])
def test_an_aliased_image_is_doubted(photo, how, doubted):
    large = Image.fromarray((255 * photo[:384, 64:448]).round().astype(np.uint8))
    small = np.asarray(large.resize((128, 128), Image.Resampling[how]))
    assert ("aliased" in planned(small, scale=3).note_codes) == doubted
