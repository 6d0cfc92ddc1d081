"""Restoring Z×Y×X arrays."""

import hashlib
import json

import numpy as np
import pytest
from volumes import PSF, gain, gaussian, observed

import ered_onnx
from ered_onnx import Denoiser, InputError
from ered_onnx._engine import volume_net
from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._jobs.report import run_as_json
from ered_onnx._physics.volume.convolution import grid_shape
from ered_onnx._physics.volume.psf import VolumePsf
from ered_onnx._records.decisions import Decisions
from ered_onnx._volumes import tiling

COUNTS, BLURRED, TRUTH = observed()
PHOTONS = {"gain": 1, "offset": 0, "read_noise": 0}
OPTICS = {"microscope": "confocal", "na": 1.3, "immersion": 1.515, "wavelength": 520}


def restore(stack=COUNTS, task="deblur", **settings):
    usual = {"kernel": PSF} if task == "deblur" else {}
    return ered_onnx.restore(stack, task, volume=True, **usual | settings)


@pytest.fixture(scope="module")
def result():
    return restore(reference=TRUTH)


def test_the_models_card_gives_its_hash(result):
    path = shipped_file("volume-net")
    assert hashlib.sha256(path.read_bytes()).hexdigest() == result.model_sha256
    assert result.model_sha256 in path.with_suffix(".md").read_text("utf-8")


def test_deconvolution_gains_keeps_the_light_and_has_none_negative(result):
    assert gain(result.image, COUNTS, TRUTH) > 5 and result.outcome == "restored"
    assert result.image.sum() == pytest.approx(TRUTH.sum(), rel=0.02) and result.image.min() >= 0
    error = np.mean((result.image - TRUTH) ** 2)
    assert result.psnr == pytest.approx(10 * np.log10(TRUTH.max() ** 2 / error), abs=0.01)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("end", [0, -1])
def test_each_border_is_open(axis, end):
    """A bright face must stay bright, and must not wrap round to the dark one opposite."""
    ramp = np.linspace(5, 500, 16)[:: 1 if end else -1].reshape(np.roll([-1, 1, 1], axis))
    light = ramp * np.ones((16, 16, 16))
    image = restore(np.random.default_rng(0).poisson(light), **PHOTONS).image
    assert image.take(end, axis).mean() == pytest.approx(500, rel=0.06)
    assert image.take(-1 - end, axis).mean() < 25


def test_a_cameras_units_change_nothing(result):
    image = restore(3.5 * COUNTS + 100, gain=3.5, offset=100, read_noise=0).image
    np.testing.assert_allclose((image - 100) / 3.5, restore(**PHOTONS).image, rtol=1e-3, atol=0.02)
    assert gain((restore(3.5 * COUNTS + 100).image - 100) / 3.5, COUNTS, TRUTH) > 5


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "ered", "iterations": 30},
        {"method": "snore", "iterations": 30},
        {"denoiser": Denoiser("ffdnet-color")},
        {"quality": "draft", "transform": "flip"},
        {"quality": "best"},
    ],
)
def test_every_method_and_prior_gains(settings):
    assert gain(restore(**settings).image, COUNTS, TRUTH) > 3


def test_neighbouring_planes_help_denoising():
    planes = [ered_onnx.restore(x.astype("f4"), "denoise", **PHOTONS).image for x in COUNTS]
    image = restore(task="denoise").image
    assert gain(image, np.array(planes), BLURRED) > 1.5
    assert image.sum() == pytest.approx(COUNTS.sum(), rel=0.005)


@pytest.mark.parametrize("task", ["deblur", "denoise"])
def test_the_change_grows_with_the_strength(task):
    runs = [restore(task=task, strength=strength) for strength in (0, 0.5, 1, 1.5, 2)]
    changes = [np.std(run.image - COUNTS) for run in runs]
    assert changes[0] == 0 and (np.diff(changes) > 0).all() and runs[0].outcome == "unchanged"


def test_tiles_leave_no_seam():
    counts, _, truth = observed((8, 24, 150))
    whole, tiled = restore(counts), restore(counts, tile=50)
    difference = abs(whole.image - tiled.image)
    assert tiled.tiles == 3 and difference.max() < 0.01 * truth.max()


def test_the_network_is_the_same_in_bands(result, monkeypatch):
    counts = observed((4, 120, 16))[0]
    whole = restore(counts, "denoise").image
    monkeypatch.setattr(volume_net, "_AT_ONCE", counts.size // 3)
    np.testing.assert_allclose(restore(counts, "denoise").image, whole, rtol=0.01, atol=0.05)


@pytest.mark.parametrize(
    "shape", [(60, 2048, 2048), (900, 300, 300), (3, 9000, 50), (40, 512, 512)]
)
@pytest.mark.parametrize("psf", [(25, 41, 41), (81, 129, 129)])
def test_tiles_fit_in_memory_and_their_weights_add_up(shape, psf):
    tiles = tiling.layout(shape, Decisions(task="deblur", psf=VolumePsf(np.ones(psf))))
    sides = [tuple(len(span.weights) for span in spans) for spans in tiles]
    assert max(np.prod(grid_shape(x, psf)) for x in sides) <= tiling.MOST_VOXELS
    for axis, length in enumerate(shape):
        total = np.zeros(length)
        for span in {id(spans[axis]): spans[axis] for spans in tiles}.values():
            total[span.window] += span.weights
        np.testing.assert_allclose(total, 1, atol=1e-6)


@pytest.mark.parametrize("task", ["deblur", "denoise"])
def test_holes_come_back_and_harm_nothing(task):
    holed = COUNTS.astype(np.float32)
    holed[5], holed[:, :6, :6] = np.nan, np.nan
    image, known = restore(holed, task).image, np.isfinite(holed)
    truth = TRUTH if task == "deblur" else BLURRED
    assert (np.isfinite(image) == known).all() and gain(
        image[known], holed[known], truth[known]
    ) > 4


def test_saturated_voxels_count_as_a_lower_bound():
    counts, _, truth = observed(peak=900)
    clipped, plain = (restore(counts.clip(0, 255), clipping=x) for x in (None, False))
    assert "saturated" in clipped.note_codes and gain(clipped.image, plain.image, truth) > 2


def test_a_psf_may_be_larger_than_the_stack():
    counts, _, truth = observed((4, 10, 40))
    assert gain(restore(counts).image, counts, truth) > 3


def test_a_psf_that_is_far_too_wide_is_doubted():
    run = restore(observed(peak=2000)[0], kernel=gaussian((25, 31, 31), (4, 4, 4)))
    assert run.outcome == "doubtful" and "misfit" in run.note_codes


@pytest.mark.parametrize(
    "settings",
    [{}, {"task": "denoise"}, OPTICS | {"kernel": None, "voxel_size": (250, 100), "strength": 1.2}],
)
def test_a_run_is_repeated_exactly(settings):
    first = restore(**settings)
    report = json.loads(json.dumps({"format_version": 1, "runs": [run_as_json(first)]}))
    again = ered_onnx.restore(COUNTS, first.settings.task, from_report=report)
    assert np.array_equal(again.image, first.image) and not again.estimated
    assert np.array_equal(ered_onnx.restore(COUNTS, first.settings).image, first.image)
    other = ered_onnx.restore(COUNTS[2:], first.settings.task, from_report=report)
    assert other.settings.gain == first.settings.gain
    assert np.array_equal(other.settings.kernel, first.settings.kernel)
    assert other.decisions["signal"]["origin"] == "estimate"


def test_new_optics_replace_the_psf_of_a_report():
    first = restore(kernel=None, voxel_size=(250, 100), **OPTICS)
    second = ered_onnx.restore(COUNTS, "deblur", from_report=first, na=1.0)
    assert second.settings.kernel.max() < 0.7 * first.settings.kernel.max()


@pytest.mark.parametrize("value", [0, 7])
def test_an_even_stack_stays_even(value):
    even = np.full((4, 12, 12), value, np.uint8)
    np.testing.assert_allclose(restore(even).image, value, atol=0.05 + 0.05 * value)
    assert restore(even, "denoise").outcome == "unchanged"


@pytest.mark.parametrize(
    ("stack", "settings", "cause"),
    [
        (np.ones((32, 32, 3)), {}, "Z×Y×X"),
        (COUNTS[0], {}, "Z×Y×X"),
        (COUNTS * np.nan, {}, "no valid voxel"),
        (COUNTS, {"kernel": PSF[4]}, "Z×Y×X"),
        (COUNTS, {"kernel": "gaussian:2"}, "plane by plane"),
        (
            COUNTS,
            {"kernel": None},
            "--microscope .*--na .*--wavelength .*--immersion .*--voxel-size",
        ),
        (COUNTS, OPTICS | {"kernel": None, "voxel_size": (0.3, 0.1)}, "in nm"),
        (
            COUNTS,
            OPTICS | {"kernel": None, "voxel_size": (300, 99), "immersion": 1},
            "higher index",
        ),
        (COUNTS, {"gain": (1, 2)}, "2 channels"),
        (COUNTS, {"noise": 3}, "--noise does not apply"),
        (COUNTS, {"iterations": 50}, "--strength"),
    ],
)
def test_what_cannot_work_is_refused_by_its_cause(stack, settings, cause):
    with pytest.raises(InputError, match=cause):
        restore(stack, **settings)


def test_optics_are_not_ignored_on_an_image():
    with pytest.raises(InputError, match="volume=True"):
        ered_onnx.restore(COUNTS[0], "deblur", na=1.2)
