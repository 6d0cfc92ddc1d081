"""A camera's noise is told from texture and from white noise, measured, and removed."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter, zoom
from skimage import data

from ered_onnx import degrade, psnr, restore, restore_file
from ered_onnx._measures import blocks, noise_level
from ered_onnx._measures.camera_noise import CameraEstimate, estimate_camera_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.sample import draw_sample
from ered_onnx._physics.sensor import Sensor, add_camera_noise
from ered_onnx._physics.whitening import CameraNoise, remove_camera_noise

PROCESSED = Sensor(smoothing=(0.7, 2), sharpening=0.5)
STEEP = CameraNoise(
    luma=(0.06, 0.04, 0.03, 0.015, 0.005),
    chroma=(0.02, 0.015, 0.005, 0.003, 0.002),
    curve=(1.4, 1.9, 1.8, 1.6, 0.8, 0.4),
)


def shot(image, level=6, sensor=PROCESSED):
    return add_camera_noise(image, level, np.random.default_rng(0), sensor).clip(0, 1)


def reading(image):
    return NoiseReading.of(draw_sample(image).patches, None, False, certainty=0.6)


def is_noted(result):
    return any("camera's" in note for note in result.notes)


@pytest.fixture(scope="module")
def portrait(photo):
    """Soft, as a scene is at a camera's full size."""
    return zoom(photo[50:146, 130:226], (2, 2, 1)).clip(0, 1)


def test_white_noise_has_its_variance_in_every_band():
    patches = np.random.default_rng(0).normal(0.5, 10 / 255, (32, 64, 64, 3))
    powers = blocks.band_powers(blocks.draw_blocks(patches, 2000))
    np.testing.assert_allclose(powers.mean(0), 100, rtol=0.06)


@pytest.mark.parametrize("sensor", [Sensor(), PROCESSED])
@pytest.mark.parametrize("level", [4, 10])
def test_the_spectrum_is_found(photo, sensor, level):
    noisy = shot(photo, level, sensor)
    found = reading(noisy).camera
    drawn = blocks.draw_blocks(draw_sample(noisy - photo).patches, 2000)
    true = np.sqrt(np.median(blocks.band_powers(drawn), 0)) / 255
    np.testing.assert_allclose(found.luma[1:4], true[0, 1:4], rtol=0.3)
    np.testing.assert_allclose(found.chroma[1:3], true[1, 1:3], rtol=0.4)


def test_noise_that_grows_with_brightness_is_followed(photo):
    noise = np.random.default_rng(0).standard_normal(photo.shape) * np.sqrt(photo + 0.01) * 0.06
    patches = draw_sample((photo + noise).clip(0, 1)).patches
    curve = NoiseReading.of(patches, None, False, model="camera").camera.curve
    assert curve[4] > 1.5 * curve[1]


@pytest.mark.parametrize("noise", [1, 5, 25, 90])
@pytest.mark.parametrize("grey", [False, True])
def test_white_noise_is_not_taken_for_a_cameras(photo, noise, grey):
    assert reading(degrade(photo.mean(2) if grey else photo, "denoise", noise=noise)).camera is None


@pytest.mark.parametrize(("model", "is_camera"), [(None, False), ("camera", True)])
def test_a_flat_spectrum_outweighs_a_doubt(monkeypatch, portrait, model, is_camera):
    noise = CameraNoise((12 / 255,) * 5, (5 / 255,) * 5, (1,) * 6)
    doubtful = CameraEstimate(probability=0.7, noise=noise, finest=2 / 255)
    monkeypatch.setattr(noise_level, "estimate_camera_noise", lambda patches: doubtful)
    patches = draw_sample(degrade(portrait, "denoise", noise=6)).patches
    assert (NoiseReading.of(patches, None, False, 0.6, model).camera is not None) == is_camera


@pytest.mark.parametrize(("chroma", "is_camera"), [(1, False), (5, True)])
def test_grain_with_clean_colours_is_texture_when_in_doubt(monkeypatch, chroma, is_camera):
    noise = CameraNoise((12 / 255,) * 5, (chroma / 255,) * 5, (1,) * 6)
    doubtful = CameraEstimate(probability=0.7, noise=noise, finest=1 / 255)
    monkeypatch.setattr(noise_level, "estimate_camera_noise", lambda patches: doubtful)
    gravel = data.gravel()[:200, :200, None] / 255 * [1, 0.9, 0.7]
    assert (reading(degrade(gravel, "denoise", noise=1)).camera is not None) == is_camera


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "page", "chelsea", "logo"])
def test_texture_and_lettering_are_not_taken_for_noise(name):
    image = getattr(data, name)() / 255
    found = reading(image[..., :3] if image.ndim == 3 else image)
    assert found.camera is None
    assert found.white < 3


@pytest.mark.parametrize("shape", [(0, 64, 64), (1, 5, 64, 3), (1, 30, 30), (300, 15, 15)])
def test_too_little_is_not_judged(shape):
    assert estimate_camera_noise(np.random.default_rng(0).random(shape)) is None


@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (8, 5, 3)])
def test_whitening_is_undone(shape):
    image = np.random.default_rng(0).uniform(-0.5, 2, shape)
    kept = remove_camera_noise(image, STEEP, lambda x, sigma: x)
    np.testing.assert_allclose(kept, image, atol=1e-5)


def test_the_denoiser_is_shown_whiter_noise_of_its_sigma():
    noisy, seen = shot(np.full((256, 256, 3), 0.4), 8, Sensor()), []
    remove_camera_noise(noisy, reading(noisy).camera, lambda *x: seen.extend(x) or x[0])
    before, after = (
        np.sqrt(blocks.band_powers(blocks.draw_blocks(x[None], 900)).mean(0))
        for x in (noisy, seen[0])
    )
    assert after[:, :3] / 255 == pytest.approx(seen[1], rel=0.3)
    assert (np.log(after[:, :4]).std(1) < 0.8 * np.log(before[:, :4]).std(1)).all()


@pytest.mark.parametrize("colour", [(1, 0.7, 0.02), (0, 0, 1), (0.9, 0, 0)])
def test_a_saturated_colour_stays(colour):
    image = np.full((16, 16, 3), colour, float)
    kept = remove_camera_noise(image, STEEP, lambda x, sigma: x.clip(0, 1))
    np.testing.assert_allclose(kept, image, atol=1e-4)


@pytest.mark.parametrize("grey", [False, True])
def test_it_is_removed_in_one_call(portrait, grey):
    clean = portrait.mean(2) if grey else portrait
    noisy = shot(clean, 8)
    result = restore(noisy, "denoise")
    assert (result.calls, is_noted(result)) == (1, True)
    assert psnr(result.image, clean) > psnr(noisy, clean) + 3


def test_it_is_removed_from_a_jpeg(portrait, tmp_path):
    jpeg = tmp_path / "grainy.jpg"
    Image.fromarray((shot(portrait) * 255).round().astype(np.uint8)).save(jpeg, quality=85)
    restore_file(jpeg, tmp_path / "clean.npy", "denoise")
    before = psnr(np.asarray(Image.open(jpeg)) / 255, portrait)
    assert psnr(np.load(tmp_path / "clean.npy"), portrait) > before + 2.5


def test_a_given_level_is_white_noise(portrait):
    noisy, seen = shot(portrait), []
    result = restore(noisy, "denoise", noise=6, denoiser=lambda *x: seen.extend(x) or x[0])
    np.testing.assert_array_equal(seen[0], noisy)
    assert (seen[1:], is_noted(result)) == ([pytest.approx(6 / 255)], False)


def test_tiles_agree_with_the_whole(portrait):
    noisy = shot(np.hstack([portrait, portrait[:, ::-1]]))[:128]
    whole, tiled = (restore(noisy, "denoise", tile=side) for side in (None, 96))
    assert is_noted(tiled)
    assert tiled.tiles > 1
    assert abs(whole.image - tiled.image).max() < 0.5 / 255


def test_a_sharp_grey_image_keeps_its_texture():
    clean = data.gravel()[:128, :128] / 255
    noisy = degrade(clean, "denoise", noise=1)
    assert psnr(restore(noisy, "denoise").image, clean) > psnr(noisy, clean) - 1


@pytest.mark.parametrize(("task", "kernel"), [("deblur", "disk:2"), ("sr", None)])
def test_other_tasks_are_told_of_it(portrait, task, kernel):
    def smooth(image, sigma):
        return gaussian_filter(image, 1, axes=(0, 1))

    blurred = degrade(portrait, "deblur", kernel="disk:2")
    result = restore(shot(blurred), task, kernel=kernel, denoiser=smooth, iterations=1)
    assert is_noted(result)
    assert 6 < result.settings.noise < 25


@pytest.mark.parametrize("name", ["astronaut", "chelsea", "coffee", "hubble_deep_field"])
def test_a_thumbnail_is_enlarged_as_a_clean_image(name):
    small = np.asarray(Image.fromarray(getattr(data, name)()).resize((120, 90))) / 255
    assert NoiseReading.of(draw_sample(small, to_edges=True).patches, None, False).camera is None
