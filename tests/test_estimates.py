"""Noise, misfit, looks and correlation, measured on images where they are known."""

import numpy as np
import pytest
from PIL import Image
from skimage import data

from ered_onnx import degrade, psnr, restore, restore_file
from ered_onnx._measures import sample as sample_module
from ered_onnx._measures.misfit import estimate_misfit
from ered_onnx._measures.noise import estimate_noise
from ered_onnx._measures.sample import draw_sample
from ered_onnx._measures.speckle import estimate_speckle
from ered_onnx._physics import kernels


@pytest.mark.parametrize("noise", [1, 5, 25])
@pytest.mark.parametrize("grey", [False, True])
def test_the_noise_of_a_blurred_image_is_found(photo, noise, grey):
    kernel = kernels.normalised(kernels.line(13, 20))
    observed = degrade(photo.mean(2) if grey else photo, "deblur", kernel=kernel, noise=noise)
    patches = draw_sample(observed).patches
    assert 255 * estimate_noise(patches) == pytest.approx(noise, rel=0.06)
    assert 255 * estimate_misfit(patches, kernel) < 1.1 * noise


@pytest.mark.parametrize("shape", ["box:9", "disk:3", "line:21,90"])
def test_lettering_is_not_taken_for_misfit(shape):
    observed = degrade(data.page() / 255, "deblur", kernel=shape, noise=1)
    assert restore(observed, "deblur", kernel=shape, iterations=1).settings.noise < 1.25


def test_a_kernel_that_is_far_too_wide_is_doubted(face):
    assert "too wide" in restore(face, "deblur", kernel="disk:3", quality="draft").notes[0]


def test_black_borders_and_clipping_do_not_hide_the_noise(photo):
    observed = degrade(photo, "denoise", noise=15).clip(0, 1)
    observed[:, :200] = 0
    assert 255 * estimate_noise(draw_sample(observed).patches) == pytest.approx(15, rel=0.1)


@pytest.mark.parametrize(("quality", "noise"), [(60, 0), (75, 5), (90, 6)])
@pytest.mark.parametrize("name", ["as-saved.jpg", "converted.png"])
def test_a_jpeg_gets_sharper_and_does_not_ring(photo, tmp_path, quality, noise, name):
    clean = photo[40:232, 130:322]
    observed = degrade(clean, "deblur", kernel="disk:3", noise=noise).clip(0, 1)
    jpeg = tmp_path / "as-saved.jpg"
    Image.fromarray((observed * 255).round().astype(np.uint8)).save(jpeg, quality=quality)
    Image.open(jpeg).save(tmp_path / "converted.png")
    restore_file(tmp_path / name, tmp_path / "out.npy", "deblur", kernel="disk:3", quality="draft")
    before = psnr(np.asarray(Image.open(jpeg)) / 255, clean)
    assert psnr(np.load(tmp_path / "out.npy"), clean) > before + (1 if "jpg" in name else 0)


@pytest.mark.parametrize(("true", "told"), [("line:13,30", "line:14,34"), ("disk:3", "disk:3.3")])
def test_a_slightly_wrong_kernel_still_helps_a_noiseless_image(face, true, told):
    observed = degrade(face, "deblur", kernel=true)
    assert psnr(restore(observed, "deblur", kernel=told).image, face) > psnr(observed, face) + 0.5


@pytest.mark.parametrize("looks", [1, 4, 20])
@pytest.mark.parametrize("correlation", [(0, 0), (0.46, 0.46), (0.3, 0.6)])
def test_looks_and_correlation_are_found_in_a_varied_scene(photo, looks, correlation):
    scene = photo.mean(2) + 0.02
    speckle = {"looks": looks, "correlation": correlation, "sar": "amplitude"}
    sample = draw_sample(degrade(scene, "despeckle", **speckle))
    found = estimate_speckle(2 * np.log(sample.patches), sample.corners)
    assert found.looks == pytest.approx(looks, rel=0.12)
    assert found.correlation == pytest.approx(correlation, abs=0.06)


def test_a_sample_finds_a_small_island_and_the_last_pixel(monkeypatch):
    monkeypatch.setattr(sample_module, "_BAND", 1)
    image = np.zeros((1000, 900), np.float32)
    image[640:704, 128:192] = np.random.default_rng(0).random((64, 64))
    image[-1, -1] = -7
    found = draw_sample(image)
    assert (found.lowest, found.corners.tolist()) == (-7, [[640, 128]])
    np.testing.assert_array_equal(found.patches[0], image[640:704, 128:192])
