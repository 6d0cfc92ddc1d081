"""Deblurring with no kernel. The observations are made with SciPy."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy.signal import fftconvolve

import ered_onnx
from ered_onnx._physics import kernels
from ered_onnx._psf import selection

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


def test_two_blurs_in_one_image_each_get_their_psf(photo):
    clean = photo[40:210, 110:430].mean(2)
    across = np.pad(np.ones((1, 11)) / 11, ((5, 5), (0, 0)))
    (left, clean), (right, _) = shot(clean, across), shot(clean, across.T)
    observed = np.hstack([left[:, :155], right[:, 155:]])
    result = ered_onnx.restore(observed, "deblur", quality="draft")
    ((first, second),) = result.settings.kernel.grid
    assert min(likeness(first, across), likeness(second, across.T)) > 0.75
    away = np.s_[:, np.r_[:120, 190:310]]  # from the step between the blurs, and with no shift
    before, after = (ered_onnx.psnr(x[away], clean[away]) for x in (observed, result.image))
    assert after > before + 2
    assert any("blur varies" in note for note in result.notes)


def test_small_type_shows_its_psf():
    page, rng = Image.new("L", (190, 190), 240), np.random.default_rng(0)
    for top in range(0, 190, 15):
        line = "".join(rng.choice(list("aehinorstu  BM"), 50))
        ImageDraw.Draw(page).text((0, top), line, 20, ImageFont.load_default(11))
    shake = kernels.normalised(kernels.shake(19, 30))
    assert likeness(ered_onnx.estimate_kernel(shot(np.array(page) / 255, shake)[0]), shake) > 0.85


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "gamma"), [(1, 1), (2, 2.2)])
def test_one_shake_over_a_soft_background_is_one_blur(photo, seed, gamma):
    shake = kernels.normalised(kernels.shake(19, seed))
    light, _ = shot(np.pad(photo, ((15, 15), (15, 15), (0, 0)), "reflect") ** gamma, shake, 0)
    observed, _ = shot(light.clip(0) ** (1 / gamma), np.ones((1, 1)), 1.5)
    assert likeness(ered_onnx.estimate_kernel(as_bytes(observed)), shake) > 0.8


def test_a_sharp_part_is_not_spoilt_by_the_psf_of_the_rest(photo):
    observed, clean = shot(photo[40:210, 110:430].mean(2), SHAKE)
    observed[:, :150] = clean[:, :150]
    result = ered_onnx.restore(observed, "deblur", quality="draft")
    assert ered_onnx.psnr(result.image[:, :120], clean[:, :120]) > 38
    assert result.notes


def test_points_of_light_draw_the_kernel():
    light, rng = np.full((120, 120), 0.05), np.random.default_rng(0)
    light[tuple(rng.integers(0, 120, (2, 40)))] = rng.uniform(2, 10, 40)
    assert likeness(ered_onnx.estimate_kernel(shot(light, SHAKE)[0]), SHAKE) > 0.85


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

    best = selection.best_regions(Endless(), 1)[0]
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
