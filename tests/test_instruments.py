"""Photon noise, any range, channels, mosaics and stars."""

import json

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, stats

from ered_onnx import InputError, degrade, estimate_kernel, restore
from ered_onnx._measures.noise_curve import estimate_noise_curve
from ered_onnx._physics import kernels, light
from ered_onnx._physics.stabiliser import Anscombe

BLUR = "gaussian:1.3"
TASKS = {"denoise": {}, "deblur": {"kernel": BLUR}, "sr": {"kernel": BLUR}}


def rms(error):
    return float(np.sqrt(np.mean(np.square(error, dtype=float))))


def blobs(seed=0, side=96):
    """A smooth scene from 0.05 to 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 5)
    return 0.05 + 0.95 * ((field - field.min()) / np.ptp(field)) ** 2


def star_field(side=128):
    """The stars' places and fluxes, and their scene on a sky of 200."""
    rng = np.random.default_rng(0)
    places = np.mgrid[14:side:25, 14:side:25].reshape(2, -1) + rng.integers(-2, 3, (2, 25))
    fluxes, scene = rng.permutation(np.geomspace(4e3, 1e6, 25)), np.full((side, side), 200.0)
    scene[tuple(places)] += fluxes
    return places, fluxes, scene


@pytest.mark.parametrize("photons", [0.3, 1, 3, 30])
def test_the_unbiased_inverse_undoes_the_mean_of_the_transform(photons):
    curve, counts = Anscombe.of(0.5, 0.0, 40), np.arange(200)
    mean = stats.poisson.pmf(counts, photons) @ curve.encode(0.5 * counts)
    assert curve.mean_light(mean) == pytest.approx(0.5 * photons, rel=0.02)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(0.01, 50), st.floats(-100, 1000), st.sampled_from([5, 50, 2000]), st.integers(0, 9)
)
def test_the_noise_curve_is_found_at_any_scale(gain, offset, photons, seed):
    mean = offset + gain * photons * blobs(seed, 192)
    noisy = degrade(mean, "denoise", gain=gain, offset=offset, read_noise=gain, seed=seed)
    curve = estimate_noise_curve(noisy[None].astype(np.float32))
    assert curve.grows and curve.slope == pytest.approx(gain, rel=0.2)
    white = mean + gain * np.random.default_rng(seed).normal(0, photons**0.5, mean.shape)
    curve = estimate_noise_curve(white[None].astype(np.float32))
    assert curve.flat and not curve.grows


@pytest.mark.parametrize("method", ["fast", "ered"])
@pytest.mark.parametrize("task", TASKS)
def test_photon_noise_is_found_and_removed_in_every_task(task, method):
    scene = 100 + 120 * blobs()
    noisy = degrade(scene, task, **TASKS[task], gain=2, offset=100, read_noise=1.5)
    how = {"method": "ered", "iterations": 15, "transform": "none"} if method == "ered" else {}
    if task == "sr":  # whose observation is too small for a close estimate
        how["gain"] = 2
    result = restore(noisy, task, **TASKS[task], **how)
    assert result.settings.noise_model == "photon" and "offset" in result.estimated
    assert result.settings.gain == pytest.approx(2, rel=0.15)
    assert result.settings.tone_curve in (None, "none")
    assert rms(result.image - scene) < 0.6 * np.sqrt(2 * (scene - 100).mean())
    assert (result.image - 100).mean() == pytest.approx((noisy - 100).mean(), rel=0.01)


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_local_means_are_unbiased_at_one_photon(task, dtype):
    scene = np.repeat([0.7, 1.4, 4.0], 48) * np.ones((96, 1))
    counts = np.random.default_rng(0).poisson(scene).astype(dtype)
    result = restore(counts, task, **TASKS[task])
    assert not [note for note in result.notes if "hot or dead" in note]
    for band in (np.s_[:, 8:40], np.s_[:, 56:88], np.s_[:, 104:136]):
        assert result.image[band].mean() == pytest.approx(counts[band].mean(), rel=0.03)
    assert rms(result.image - scene) < 0.45 * rms(counts - scene)


@pytest.mark.parametrize("photon", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_a_small_bright_object_changes_nothing_far_from_it(face, task, photon):
    scene = 1000 + 400 * np.vstack([face[::-1, :96, 1], face[:, :96, 1]]).astype(float)
    hot = scene.copy()
    hot[8:14, 20:26] = 1000 + 100 * 400
    results = []
    for each in (scene, hot):
        mean = degrade(each, task, **TASKS[task], noise=0)
        deviation = np.sqrt(0.5 * (mean - 1000)) if photon else 8
        noisy = mean + deviation * np.random.default_rng(0).normal(size=mean.shape)
        results.append(restore(noisy, task, **TASKS[task]).image)
        assert (results[-1] - 1000).mean() == pytest.approx((noisy - 1000).mean(), rel=0.01)
    errors = [rms((x - scene)[80:]) for x in results]
    assert errors[1] == pytest.approx(errors[0], rel=0.04)
    assert rms((results[0] - results[1])[80:]) < 0.25 * errors[0]


@pytest.mark.parametrize(
    ("task", "kernel"), [("denoise", None), ("deblur", BLUR), ("deblur", None)]
)
def test_stars_keep_their_flux_and_get_no_dark_rings(task, kernel):
    places, fluxes, scene = star_field()
    noisy = degrade(scene, "deblur", kernel=BLUR, gain=1, read_noise=3)
    result = restore(noisy, task, kernel=kernel).image
    found = 15**2 * ndimage.uniform_filter(result - 200, 15)[tuple(places)]
    seen = 15**2 * ndimage.uniform_filter(noisy - 200, 15)[tuple(places)]
    assert np.all(abs(found - seen) < 0.05 * fluxes + 300)
    assert result.sum() == pytest.approx(noisy.sum(), rel=0.002)
    assert result.min() > 200 - 1.5 * 14.5
    assert result.max() > (0.99 if task == "denoise" else 3) * noisy.max()


def test_stars_give_their_own_psf():
    psf = kernels.normalised(kernels.gaussian(2.0, 1.1, 30))
    found = estimate_kernel(degrade(star_field()[2], "deblur", kernel=psf, gain=1))
    found, psf = (np.pad(x, [[(41 - n) // 2] * 2 for n in x.shape]) for x in (found, psf))
    assert rms(found - psf) < 0.08 * rms(psf)


def test_a_star_that_passes_the_largest_whole_number_keeps_its_light():
    scene = np.full((64, 64), 200.0)
    scene[30, 30] = 5e5
    noisy = degrade(scene, "deblur", kernel=BLUR, gain=1).astype(np.uint16)
    result = restore(noisy, "deblur", kernel=BLUR).image
    assert result.max() > noisy.max() and result.sum() == pytest.approx(noisy.sum(), rel=0.01)


def test_dithering_keeps_local_means():
    ramp = np.linspace(0, 3, 200) * np.ones((60, 1))
    whole = light.dithered(ramp, range(7, 67), range(200))
    assert abs(ndimage.uniform_filter(whole - ramp, 12)).max() < 0.06  # rounding leaves 0.4


@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_stains_are_restored_as_they_are_alone(task):
    clean = np.dstack([blobs(1), blobs(2), np.zeros((96, 96))])
    noisy = (clean + np.random.default_rng(0).normal(size=clean.shape) * [0.08, 0.02, 0]).astype(
        "f4"
    )
    result = restore(noisy, task, **TASKS[task])
    assert result.settings.read_noise == pytest.approx((0.08, 0.02, 0), abs=0.008)
    for channel in range(2):
        alone = restore(noisy[..., channel], task, **TASKS[task]).image
        errors = [rms(x - clean[..., channel]) for x in (result.image[..., channel], alone)]
        assert errors[0] < 1.05 * errors[1]
    assert not result.image[..., 2].any()


def test_stains_share_the_tone_curve_that_is_reported():
    clean = np.dstack([blobs(1), blobs(2), np.zeros((96, 96))]).astype("f4")
    given = {"task": "deblur", "kernel": "shake:9,1"}
    observed = degrade(clean, noise=2, tone_curve="srgb", **given)
    result = restore(observed, **given)
    assert any("one by one" in note for note in result.notes)
    stated = restore(observed, tone_curve=result.settings.tone_curve, **given)
    np.testing.assert_array_equal(result.image, stated.image)


@pytest.mark.parametrize(
    ("size", "noise", "paper"), [(9, 0, 0), (11, 0, 0), (22, 3, 0), (9, 3, 250)]
)
def test_lettering_is_taken_for_no_kind_of_noise(size, noise, paper):
    page, rng = Image.new("L", (300, 300), paper), np.random.default_rng(0)
    for top in range(0, 300, size + 2):
        line = "".join(rng.choice(list("abcdeeghiklmnoprstuw  "), rng.integers(20, 120)))
        ImageDraw.Draw(page).text((4, top), line, 255 - paper, ImageFont.load_default(size))
    observed = rng.normal(np.asarray(page), noise).clip(0, 255).round().astype(np.uint8)
    result = restore(observed, "denoise")
    assert result.settings.noise_model != "photon"
    assert rms(result.image - np.asarray(page, float)) < noise + 1


def mosaic_of(face):
    rows, cols = np.indices((95, 111))
    colours = rows % 2 + cols % 2
    clean = 500 + 4000 * face[rows, cols, colours] * np.array([0.5, 1, 0.6])[colours]
    return clean, degrade(clean, "denoise", gain=30, offset=500).astype(np.uint16)


def test_a_mosaic_is_denoised_plane_by_plane_in_tiles_too(face):
    clean, raw = mosaic_of(face)
    whole = restore(raw, "denoise")
    assert whole.settings.mosaic and any("Bayer" in note for note in whole.notes)
    assert rms(whole.image - clean) < 0.7 * rms(raw - clean)
    how = {"denoiser": lambda x, sigma: ndimage.gaussian_filter(x, 1), "gain": 30}
    tall = np.tile(raw[:94], (9, 1))[:-1]
    results = [restore(tall, "denoise", **how, tile=tile) for tile in (None, 101)]
    assert results[1].tiles > 2 and rms(results[0].image.astype(int) - results[1].image) < 0.5


@pytest.mark.parametrize("task", ["deblur", "sr"])
def test_other_tasks_refuse_a_mosaic_and_name_the_override(face, task):
    raw, how = mosaic_of(face)[1], TASKS[task] | {"denoiser": lambda x, sigma: x}
    with pytest.raises(InputError, match=r"Bayer mosaic.*--no-mosaic"):
        restore(raw, task, **how)
    restore(raw, task, **how, mosaic=False)
    striped = raw[:, ::2].repeat(2, 1)  # as interlacing leaves it
    assert not restore(striped, task, **how).settings.mosaic


def test_tiles_agree_with_the_whole_under_photon_noise():
    noisy = degrade(50 * np.vstack([blobs(n, 64) for n in range(5)]), "deblur", kernel=BLUR, gain=1)
    whole, tiled = (restore(noisy, "deblur", kernel=BLUR, tile=tile) for tile in (None, 128))
    assert tiled.tiles > 1 and rms(whole.image - tiled.image) < 0.03 * np.sqrt(noisy.mean())


def test_the_command_simulates_prints_and_reports_photon_noise(run, tmp_path):
    clean, seen, out, report = (tmp_path / x for x in ("a.tif", "b.tif", "c.tif", "r.json"))
    tifffile.imwrite(clean, (100 + 900 * blobs()).astype(np.float32))
    assert run("degrade", clean, "-o", seen, "--task", "denoise", "--gain", "3").status == 0
    outcome = run("denoise", seen, "-o", out, "--report", report, "--offset", "0")
    [found] = [each["settings"] for each in json.loads(report.read_text())["runs"]]
    assert found["gain"] == pytest.approx(3, rel=0.15) and found["offset"] == 0
    assert f"estimated gain {found['gain']:.4g}" in outcome.out + outcome.err


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"gain": -1}, "--gain must be"),
        ({"gain": (1, 2)}, "one for each channel"),
        ({"gain": (1, 2, 3)}, "one channel"),
        ({"gain": 1, "noise_model": "white"}, "does not apply"),
        ({"noise": 3, "noise_model": "camera"}, "is measured"),
        ({"noise_model": "photon"}, "too small or too plain"),
    ],
)
def test_noise_settings_that_cannot_hold_are_refused(how, words):
    with pytest.raises(InputError, match=words):
        restore(np.ones((20, 20)), "denoise", **how)
