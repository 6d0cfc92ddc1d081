"""Tiles cover an image once, and give what the whole would."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from ered_onnx import Denoiser, degrade, psnr, restore
from ered_onnx._engine.network import Network
from ered_onnx._pipeline import tiling
from ered_onnx._pipeline.tiling import spans
from ered_onnx._tasks.optical import blur


@given(
    length=st.integers(1, 5000),
    side=st.integers(1, 1500),
    margin=st.integers(0, 200),
    multiple=st.sampled_from([1, 2, 8]),
    wrap=st.booleans(),
    balanced=st.booleans(),
)
def test_cores_cover_the_axis_once_with_context_and_phase(
    length, side, margin, multiple, wrap, balanced
):
    cut = spans(length, side, margin, multiple, wrap, balanced)
    found = tiling._equalised(cut)
    assert len({len(span.window) for span in found}) == 1
    assert wrap or (found[0].window.start, found[-1].window.stop) == (0, length)
    assert [pixel for span in found for pixel in span.core] == list(range(length))
    for span in found:
        wanted = span.core.start - margin, span.core.stop + margin
        first, last = wanted if wrap else (max(wanted[0], 0), min(wanted[1], length))
        assert span.window.start <= first and span.window.stop >= last
        assert span.window.start % multiple == (length - span.window.stop) % multiple == 0


@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(5, 260), st.integers(5, 260)),
    tile=st.integers(70, 200),
    boundary=st.sampled_from(["open", "periodic"]),
    task=st.sampled_from(["deblur", "sr"]),
)
def test_any_tiling_gives_the_whole_images_result(shape, tile, boundary, task):
    def smooth(image, sigma):
        return ndimage.gaussian_filter(
            image, 1, mode="wrap" if boundary == "periodic" else "mirror"
        )

    observed = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 2, mode="wrap")
    problem = {"kernel": "disk:2", "noise": 5, "boundary": boundary, "denoiser": smooth}
    whole, tiled = (restore(observed, task, tile=t, **problem).image for t in (None, tile))
    np.testing.assert_allclose(tiled, whole, atol=2 / 255)


@pytest.mark.parametrize(
    ("task", "problem"),
    [
        ("deblur", {"kernel": "line:11,20", "noise": 2}),
        ("sr", {"noise": 1}),
        ("denoise", {"noise": 20}),
    ],
)
def test_no_seam_shows_with_the_network(photo, task, problem):
    clean = photo[60:180, 80:400]
    observed = degrade(clean, task, **problem)
    whole, tiled = (
        restore(observed, task, tile=t, reference=clean, **problem) for t in (None, 100)
    )
    assert tiled.tiles > whole.tiles == 1
    assert tiled.psnr == pytest.approx(whole.psnr, abs=0.05)
    assert abs(tiled.image - whole.image).mean((0, 2))[8:-8].max() < 1 / 255


def test_stopping_in_one_tile_stops_all_at_that_step(photo):
    problem = {"kernel": "disk:2", "noise": 5, "tile": 100}
    observed = degrade(photo[:24, :400], "deblur", kernel="disk:2", noise=5)
    result = restore(observed, "deblur", callback=lambda step: step.number == 2, **problem)
    assert result.tiles > 1 and result.calls == 2 * result.tiles


def smooth(image, sigma):
    return ndimage.gaussian_filter(image, 0.7, axes=(0, 1))


@pytest.mark.parametrize("stop", [lambda step: step.tile >= 3, lambda step: step.tile == 1])
def test_a_stopped_run_has_its_true_score(photo, stop):
    clean, problem = photo[:24], {"kernel": "disk:2", "noise": 5}
    observed = degrade(clean, "deblur", **problem)
    how = {"tile": 64, "denoiser": smooth, "reference": clean, "callback": stop}
    result = restore(observed, "deblur", **problem, **how)
    assert result.tiles > 3 and len(result.steps) == 4
    assert result.psnr == pytest.approx(psnr(result.image, clean), abs=1e-3)
    assert result.steps[-1].psnr == pytest.approx(result.psnr, abs=1e-3)


def test_a_flat_tile_does_not_stop_the_others(photo):
    observed = np.hstack([np.full((24, 400, 3), 0.5, np.float32), photo[:24, :300]])
    problem = {"kernel": "disk:2", "noise": 5, "tile": 64, "denoiser": smooth}
    whole = restore(observed, "deblur", **problem)
    early = restore(observed, "deblur", callback=lambda step: step.residual < 1e-5, **problem)
    assert early.calls < whole.calls
    np.testing.assert_allclose(early.image, whole.image, atol=1e-3)


def test_rows_that_are_cut_for_memory_overlap_however_large_the_tile(monkeypatch):
    image = np.random.default_rng(0).random((400, 50))
    monkeypatch.setattr(tiling, "_BAND", 50 * 100)
    result = restore(image, "denoise", noise=5, tile=1000, denoiser=smooth)
    assert result.tiles > 1
    np.testing.assert_allclose(result.image, smooth(image, 0), atol=1e-12)


@pytest.mark.parametrize("transform", ["flip", "rotation"])
def test_the_last_call_skips_the_overlap_and_changes_no_pixel(photo, monkeypatch, transform):

    how = {"kernel": "line:15,0", "noise": 2}
    seen, sizes, denoise = degrade(photo[100:141, :331], "deblur", **how), [], Network.denoise
    how |= {"tile": 90, "quality": "draft", "transform": transform, "strength": 1.5}
    how |= {"denoiser": Denoiser(precision="full"), "host_threads": 1, "tone_curve": "none"}
    monkeypatch.setattr(Network, "denoise", lambda *x: sizes.append(x[1].size) or denoise(*x))
    cut = restore(seen, "deblur", **how)
    assert cut.tiles > 1 and sum(sizes[1::2]) < 0.9 * sum(sizes[::2])
    monkeypatch.setattr(blur, "_needed_last", lambda *_: ())
    np.testing.assert_allclose(cut.image, restore(seen, "deblur", **how).image, atol=1e-5)
