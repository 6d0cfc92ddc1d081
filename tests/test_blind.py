"""Deblurring with no kernel. The observations are made with SciPy."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import rotate
from scipy.signal import fftconvolve

import ered_onnx
from ered_onnx._physics import kernels
from ered_onnx._psf import checks, selection
from ered_onnx._psf.region import Region
from ered_onnx._psf.streaks import recurring_streak

SHAKE = kernels.normalised(kernels.shake(13, 3))


def shot(clean, kernel, noise=1.0):
    """The observation, and the part of the scene that it shows."""
    taps = kernel.reshape(kernel.shape + (1,) * (clean.ndim - 2))
    blurred = fftconvolve(clean, taps, "valid", (0, 1))
    blurred += noise / 255 * np.random.default_rng(0).standard_normal(blurred.shape)
    top, left = (side // 2 for side in kernel.shape)
    return blurred.astype(np.float32), clean[top:, left:][: len(blurred), : blurred.shape[1]]


def likeness(first, second):
    """The normalised correlation at the best shift."""
    match = fftconvolve(first, second[::-1, ::-1]).max()
    return match / np.linalg.norm(first) / np.linalg.norm(second)


def as_bytes(image):
    return (255 * image).clip(0, 255).round().astype(np.uint8)


@pytest.fixture(scope="module")
def scene(photo):
    return photo[20:240, 120:340].mean(2)


@pytest.fixture(scope="module")
def shaken(scene):
    return shot(scene, SHAKE)


def test_a_shake_is_found_and_undone(shaken):
    observed, clean = shaken
    result = ered_onnx.restore(observed, "deblur", kernel="auto")
    assert "kernel" in result.estimated
    assert likeness(result.settings.kernel, SHAKE) > 0.8
    assert likeness(result.settings.kernel, SHAKE[::-1, ::-1]) < 0.8
    assert ered_onnx.psnr(result.image, clean) > ered_onnx.psnr(observed, clean) + 3
    assert np.allclose(ered_onnx.estimate_kernel(observed), result.settings.kernel)


def test_holes_and_levels_do_not_mislead(shaken):
    observed = np.pad(4000 * shaken[0] + 9000, ((0, 0), (60, 0)), constant_values=np.nan)
    observed[90:120, 150:190] = observed[::17, ::13] = np.nan
    assert likeness(ered_onnx.estimate_kernel(observed), SHAKE) > 0.75


def test_defocus_is_found(scene):
    disk = kernels.normalised(kernels.disk(3))
    assert likeness(ered_onnx.estimate_kernel(shot(scene, disk)[0]), disk) > 0.9


@pytest.mark.parametrize("blur", [SHAKE, kernels.normalised(kernels.gaussian(1.5))])
def test_a_given_size_bounds_the_kernel(scene, blur):
    kernel = ered_onnx.estimate_kernel(shot(scene[:130, 40:170], blur)[0], kernel_size=7)
    assert 3 < max(kernel.shape) <= 7


def test_two_blurs_in_one_image_are_noticed(photo):
    clean = photo[30:270, 60:460].mean(2)
    across, down = (
        np.pad(np.ones((1, 15)) / 15, ((7, 7), (0, 0))).transpose(axes) for axes in ((0, 1), (1, 0))
    )
    observed = np.hstack([shot(clean, across)[0][:, :190], shot(clean, down)[0][:, 190:]])
    with pytest.warns(UserWarning, match="no single PSF|blur varies"):
        ered_onnx.estimate_kernel(observed)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "gamma"), [(1, 1), (2, 2.2)])
def test_one_shake_over_a_soft_background_is_one_blur(photo, seed, gamma):
    shake = kernels.normalised(kernels.shake(19, seed))
    light, _ = shot(np.pad(photo, ((15, 15), (15, 15), (0, 0)), "reflect") ** gamma, shake, 0)
    observed, _ = shot(light.clip(0) ** (1 / gamma), np.ones((1, 1)), 1.5)
    assert likeness(ered_onnx.estimate_kernel(as_bytes(observed)), shake) > 0.8


def test_a_camera_that_rolled_is_declined(photo):
    clean = photo.mean(2).reshape(256, 2, 256, 2).mean((1, 3))
    views = [rotate(clean, a, reshape=False, mode="reflect") for a in np.linspace(-3, 3, 15)]
    observed, _ = shot(np.mean(views, 0), np.ones((1, 1)))
    with pytest.warns(UserWarning, match="turning camera"):
        assert ered_onnx.estimate_kernel(observed).size == 1


def test_a_sharp_part_forbids_the_kernel_of_the_rest(photo):
    observed, clean = shot(photo[30:270, 60:460].mean(2), SHAKE)
    observed[:, :190] = clean[:, :190]
    scene = Region(observed, np.zeros_like(observed))
    assert checks.local_error([scene], SHAKE.astype(np.float32)) > 1


@pytest.mark.parametrize("bent", [True, False])
def test_lights_draw_the_kernel_unless_they_may_be_things(bent):
    turn = np.linspace(0, 4, 99)
    kernel = kernels.normalised(kernels.trace(6 * np.sin(turn) * bent, 3 * turn - 6))
    light = np.full((200, 200), 0.01)
    light[30::45, 30::45] = np.linspace(4, 30, 16).reshape(4, 4)
    grey = shot(light, kernel, 0.2)[0].clip(0, 1) ** (1 / 2.2)
    found = recurring_streak(Region(grey, (grey >= 1).astype(np.float32)), 41)
    assert likeness(found, kernel) > 0.85 if bent else found is None


def test_a_sharp_image_comes_back_nearly_unchanged(scene):
    observed, clean = shot(scene, np.ones((1, 1)))
    result = ered_onnx.restore(observed, "deblur")
    assert ered_onnx.psnr(result.image, clean) > 42
    assert any("sharp" in note for note in result.notes)


@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (np.full((1, 1), 0.5), "too small"),
        (np.linspace(0, 1, 4000).reshape(10, 400), "too small"),
        (np.full((64, 64, 3), 0.5), "too few edges"),
        (np.tile(np.linspace(0.2, 0.8, 80), (80, 1)), "too few edges"),
    ],
)
def test_an_image_that_shows_no_kernel_is_kept(image, reason):
    with pytest.warns(UserWarning, match=reason):
        assert ered_onnx.estimate_kernel(image).tolist() == [[1.0]]
    result = ered_onnx.restore(image, "deblur")
    assert any(reason in note for note in result.notes)
    assert abs(result.image - image).max() < 0.01


def test_a_huge_image_is_read_only_in_part(monkeypatch, scene):
    monkeypatch.setattr(selection, "_SIDE", 100)
    read = []

    class Endless:
        shape = (10**6, 10**6)

        def __getitem__(self, window):
            read.append([part.stop - part.start for part in window])
            return scene[:100, :100] * (len(read) == 7)

    best = selection.best_regions(Endless(), 1, 48)[0]
    assert read == [[100, 100]] * 16
    assert best.grey.any()


def test_the_command_saves_plots_and_reports_the_kernel(run, tmp_path, monkeypatch, shaken):
    monkeypatch.chdir(tmp_path)
    pages = as_bytes(np.stack([shaken[0], np.full_like(shaken[0], 0.5)]))
    tifffile.imwrite("in.tif", pages, photometric="minisblack")
    more = ("--save-kernel", "psf.png", "--plot", "plot.png", "--report", "run.json")
    outcome = run("restore", "in.tif", "-o", "out.tif", "--task", "deblur", *more)
    assert outcome.status == 0
    assert "PSF" in outcome.out
    assert "first page" in outcome.out
    runs = json.loads((tmp_path / "run.json").read_text())["runs"]
    first, second = (np.array(each["settings"]["kernel"]) for each in runs)
    assert likeness(first, SHAKE) > 0.8
    assert second.size == 1
    read = np.asarray(ered_onnx.Settings(task="deblur", kernel="psf.png").kernel)
    assert np.allclose(read, first, atol=1e-4)
    assert Image.open("plot.png").width > 3 * 320


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("-o", "out.png", "--task", "deblur", "--save-kernel", "psf.jpg"), "must end in"),
        (("-o", "out.png", "--task", "deblur", "--save-kernel", "in.png"), "twice"),
        (("-o", "out.png", "--task", "denoise", "--save-kernel", "psf.npy"), "no PSF"),
        (("-o", "out/", "--task", "deblur", "--save-kernel", "psf.npy"), "one file"),
    ],
)
def test_a_kernel_that_cannot_be_saved_is_refused_first(
    run, tmp_path, monkeypatch, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    Image.new("L", (8, 8)).save("in.png")
    assert run("restore", "in.png", *arguments).refused(cause)
    assert [path.name for path in tmp_path.iterdir()] == ["in.png"]
