"""Tiles, pages and files that are worked on side by side."""

import itertools
import threading

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from ered_onnx import EquivariantDenoiser, InputError, restore, restore_file, restore_files
from ered_onnx._pipeline import threads

PROBLEMS = {
    "deblur": {"kernel": "disk:2"},
    "sr": {},
    "denoise": {},
    "despeckle": {"sar": "amplitude"},
}


def smooth(image, sigma):
    return ndimage.gaussian_filter(image, 0.8)


@pytest.fixture
def strip(photo):
    return photo[100:124, :, 0] + np.random.default_rng(0).random((24, 512), np.float32) / 9


@pytest.mark.parametrize("task", PROBLEMS)
def test_any_number_of_threads_gives_the_same_result(strip, task):
    how = PROBLEMS[task] | {"tile": 64, "denoiser": smooth}
    one, three = (restore(strip, task, host_threads=count, **how) for count in (1, 3))
    assert one.tiles > 3 and one.calls == three.calls
    np.testing.assert_array_equal(one.image, three.image)


def test_tiles_overlap_and_a_function_stays_in_its_callers_thread(strip, monkeypatch):
    together, callers, started = threading.Barrier(2, timeout=60), set(), itertools.count()

    def meeting(tile, *rest):
        if next(started) < 2:  # the first two cannot pass unless both are under way
            together.wait()
        return solve(tile, *rest)

    def denoise(image, sigma):
        callers.add(threading.get_ident())
        return image

    solve = threads.solve
    monkeypatch.setattr(threads, "solve", meeting)
    denoiser = EquivariantDenoiser(denoise, "flip")
    result = restore(strip, "denoise", tile=64, denoiser=denoiser, host_threads=2)
    assert callers == {threading.get_ident()} and result.calls == 4 * result.tiles


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failure_ends_every_thread(strip, error):
    calls, before = [], threading.active_count()

    def denoise(image, sigma):
        calls.append(sigma)
        if len(calls) == 3:
            raise error
        return image

    with pytest.raises(error):
        restore(strip, "sr", tile=64, denoiser=denoise, host_threads=3)
    assert len(calls) == 3 and threading.active_count() == before


def test_progress_is_reported_within_tiles_and_in_the_callers_thread(strip, tmp_path):
    reports = []

    def advance(share):
        reports.append((share, threading.get_ident()))

    tifffile.imwrite(tmp_path / "in.tif", strip)
    how = {"tile": 256, "denoiser": smooth, "advance": advance, "host_threads": 2}
    (run,) = restore_file(tmp_path / "in.tif", tmp_path / "out.tif", "sr", **how).values()
    shares, callers = zip(*reports, strict=True)
    assert set(callers) == {threading.get_ident()} and len(shares) > run.tiles > 1
    assert min(shares) >= 0 and sum(shares) == pytest.approx(1)


def test_pages_and_files_come_out_as_from_one_thread(strip, tmp_path):
    (tmp_path / "in").mkdir()
    stack = strip.reshape(24, 16, 32).swapaxes(0, 1)
    for number in range(3):
        tifffile.imwrite(tmp_path / f"in/{number}.tif", stack[number::5], photometric="minisblack")
    restore_files(tmp_path / "in", tmp_path / "out", "denoise", host_threads=2)
    for number, count in enumerate((1, 3, 1)):
        source = tmp_path / f"in/{number}.tif"
        restore_file(source, tmp_path / "alone.tif", "denoise", host_threads=count)
        alone = tifffile.imread(tmp_path / "alone.tif")
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"out/{number}.tif"), alone)
    with pytest.raises(InputError, match="--host-threads"):
        restore(strip, "denoise", host_threads=0)
