"""A blur that varies across the image: its grid of PSFs, and that grid's file."""

import json
import pickle

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import convolve

import ered_onnx
from ered_onnx._physics import kernels
from ered_onnx._physics.kernel_grid import parts, stacked
from ered_onnx.errors import InputError

LINES = [kernels.normalised(kernels.line(7, angle)) for angle in (0, 90)]
GRID = stacked([LINES])


def plain(image, sigma):
    return cv2.bilateralFilter(image.astype(np.float32), 5, 2.5 * sigma, 2)


@pytest.fixture(scope="module")
def halves(photo):
    """The left half blurred across, the right half down; and the scene."""
    clean = photo[60:130, 140:300].mean(2)
    across, down = (convolve(clean, line) for line in LINES)
    return np.hstack([across[:, :80], down[:, 80:]]), clean


@pytest.mark.parametrize(
    ("rows", "cols"), [(range(90), range(200)), (range(31, 34), range(70, 180))]
)
def test_the_shares_of_the_cells_sum_to_one_and_change_slowly(rows, cols):
    total = np.zeros((len(rows), len(cols)))
    for part in parts(np.ones((3, 4, 3, 3)), (90, 200), rows, cols):
        total[part.window] += part.share
        assert abs(np.diff(part.share)).max() < 0.11
    assert np.allclose(total, 1)


def test_each_cell_is_restored_with_its_own_psf_in_tiles_too(halves):
    observed, clean = halves
    whole, tiled, single = (
        ered_onnx.restore(
            observed, "deblur", denoiser=plain, noise=1, tone_curve="none", **more
        ).image
        for more in ({"kernel": GRID}, {"kernel": GRID, "tile": 16}, {"kernel": LINES[0]})
    )
    for side in (np.s_[8:-8, 8:60], np.s_[8:-8, 100:-8]):
        before = ered_onnx.psnr(observed[side], clean[side])
        assert ered_onnx.psnr(whole[side], clean[side]) > before + 3
    assert ered_onnx.psnr(single[side], clean[side]) < before
    assert ered_onnx.psnr(tiled, whole) > 40


def test_settings_keep_the_grid_and_show_one_psf_to_older_programs():
    settings = pickle.loads(pickle.dumps(ered_onnx.Settings(task="deblur", kernel=GRID)))
    assert np.allclose(settings.kernel.grid, GRID)
    assert isinstance(settings.kernel, np.ndarray)
    assert np.allclose(settings.kernel, GRID[0, 1])
    assert not hasattr(ered_onnx.Settings(task="deblur", kernel=settings.kernel.T).kernel, "grid")


def test_the_command_reads_saves_and_reports_a_grid(run, tmp_path, monkeypatch, halves):
    monkeypatch.chdir(tmp_path)
    Image.fromarray((255 * halves[0][:40]).astype(np.uint8)).save("in.png")
    np.savez("given.npz", format_version=1, kernels=7 * GRID)
    command = ("restore", "in.png", "--task", "deblur", "--psf", "given.npz", "--quality", "draft")
    more = ("--save-kernel", "saved.npz", "--report", "run.json", "--plot", "plot.png")
    assert run(*command, "-o", "out.png", *more).status == 0
    assert np.load("saved.npz")["format_version"] == 1
    assert np.allclose(np.load("saved.npz")["kernels"], GRID)
    (reported,) = json.loads((tmp_path / "run.json").read_text())["runs"]
    assert np.allclose(reported["settings"]["kernel_grid"], GRID)
    assert "middle PSF alone" in run(*command, "-o", "b.png", "--save-kernel", "one.npy").out


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        ({"psf": LINES[0]}, "must hold format_version"),
        ({"format_version": 2, "kernels": GRID}, "upgrade"),
        ({"format_version": 1}, "no array called kernels"),
        ({"format_version": 1, "kernels": GRID[0]}, "rows×columns"),
        ({"format_version": 1, "kernels": np.ones((17, 1, 3, 3))}, "1 to 16"),
        ({"format_version": 1, "kernels": 0 * GRID}, "sums to zero"),
        ({"format_version": 1, "kernels": np.array([None])}, "cannot read"),
    ],
)
def test_a_bad_grid_is_refused(tmp_path, stored, cause):
    np.savez(tmp_path / "grid.npz", **stored)
    with pytest.raises(InputError, match=cause):
        ered_onnx.restore(
            np.zeros((20, 20)), "deblur", denoiser=plain, kernel=tmp_path / "grid.npz"
        )


def test_what_takes_one_psf_refuses_a_grid(tmp_path):
    image = np.zeros((20, 20))
    for attempt in (
        lambda: ered_onnx.restore(image, "sr", denoiser=plain, kernel=GRID),
        lambda: ered_onnx.restore(
            image, "deblur", denoiser=plain, kernel=GRID, boundary="periodic"
        ),
        lambda: ered_onnx.degrade(image, "deblur", kernel=GRID),
        lambda: ered_onnx.bundle(tmp_path / "bundle.onnx", "deblur", kernel=GRID),
    ):
        with pytest.raises(InputError, match="grid of"):
            attempt()
