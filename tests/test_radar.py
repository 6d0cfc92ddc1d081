"""Despeckling keeps a scene's measurements, and its holes."""

import json

import numpy as np
import pytest
import rasterio
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine
from scipy import ndimage, stats

from ered_onnx import Denoiser, InputError, degrade, psnr, restore, restore_file
from ered_onnx._physics.speckle import log_threshold
from ered_onnx._tasks.radar import rules

SPECKLES = [(1, 0), (4, 0), (1, 0.46), (4, 0.6)]


def decibels(ratio):
    return 10 * np.log10(ratio)


def speckled(scene, looks, correlation=0):
    speckle = {"looks": looks, "correlation": correlation}
    return degrade(np.float32(scene), "despeckle", sar="intensity", **speckle)


def despeckled(observed, **settings):
    return restore(observed, "despeckle", sar="intensity", **settings).image


def looks_of(area):
    return area.mean() ** 2 / area.var()


@pytest.fixture(scope="module")
def fields():
    """Intensities of polygonal fields."""
    rng = np.random.default_rng(1)
    seeds = np.where(rng.random((128, 160)) < 0.001, rng.uniform(0.2, 2, (128, 160)), 0)
    nearest = ndimage.distance_transform_edt(
        seeds == 0, return_distances=False, return_indices=True
    )
    return seeds[tuple(nearest)]


@pytest.mark.parametrize("model", [None, "ffdnet-color"])
@pytest.mark.parametrize(("looks", "correlation"), [*SPECKLES, (2.5, 0), (100, 0)])
def test_it_beats_the_best_box_filter_with_nothing_given(fields, model, looks, correlation):
    observed = speckled(fields, looks, correlation)
    result = despeckled(observed, denoiser=Denoiser(model))
    boxes = [ndimage.uniform_filter(observed, side) for side in (3, 5, 7, 9, 11, 15)]
    best = max(psnr(box**0.5, fields**0.5, 2) for box in boxes)
    assert psnr(result**0.5, fields**0.5, 2) > best + (0 if model else 1)
    assert abs(decibels(result.mean() / observed.mean())) < 0.1


@pytest.mark.parametrize("factor", [1e-12, 3.7, 1e15])
def test_a_constant_factor_passes_through(fields, factor):
    observed = speckled(fields, 2)
    np.testing.assert_allclose(despeckled(observed * factor) / factor, despeckled(observed), 2e-4)


def test_the_units_agree(fields):
    observed = speckled(fields, 4)
    expected = despeckled(observed)
    phases = np.exp(1j * np.random.default_rng(0).uniform(0, 7, observed.shape))
    amplitude = restore(observed**0.5, "despeckle", sar="amplitude").image
    np.testing.assert_allclose(amplitude**2, expected, 1e-3)
    np.testing.assert_allclose(restore(observed**0.5 * phases, "despeckle").image, amplitude, 1e-3)
    in_db = restore(decibels(observed), "despeckle", sar="db").image
    np.testing.assert_allclose(in_db, decibels(expected), atol=0.01)
    with pytest.raises(InputError, match="--sar db"):
        despeckled(decibels(observed) - 20)
    town = decibels(observed) - 20
    town[:40, :40] += 25
    with pytest.raises(InputError, match="--sar db"):
        despeckled(town, looks=4)


@pytest.mark.parametrize(("looks", "correlation"), SPECKLES)
def test_ships_keep_their_level_and_the_sea_beside_a_city_is_smoothed(looks, correlation):
    scene = np.ones((160, 192))
    scene[:, 120:] = 10**3.5
    observed = speckled(scene, looks, correlation)
    ships = np.zeros(scene.shape, bool)
    ships[20, 30] = ships[30:32, 70:72] = ships[50, 50] = True
    observed[ships] = 1e4
    result = despeckled(observed)
    assert abs(decibels(result[ships] / 1e4)).max() < 0.1
    around = ndimage.binary_dilation(ships, iterations=3) & ~ships
    assert abs(decibels(result[around].mean())) < 0.7
    assert abs(decibels(result[around])).max() < 3
    sea = np.s_[70:, :112]
    assert looks_of(result[sea]) > 30 * looks
    assert abs(decibels(result[sea].mean() / observed[sea].mean())) < 0.1


@settings(max_examples=6, deadline=None, derandomize=True, phases=["explicit", "generate"])
@given(st.sampled_from(SPECKLES), st.integers(1, 8), st.integers(0, 40))
@example((1, 0), 6, 20)
def test_a_bright_object_changes_nothing_far_away_and_the_mean_is_kept(fields, speckle, side, top):
    plain = speckled(fields[:64], *speckle)
    bright = plain.copy()
    bright[top : top + side, 10 : 10 + side] *= 100 * fields.max() / fields[top, 10]
    before, after = (despeckled(x, quality="draft") for x in (plain, bright))
    assert abs(decibels(after / before)[:, 80:]).max() < 0.2
    assert abs(decibels(after.mean() / bright.mean())) < 0.1


@pytest.mark.parametrize(("looks", "correlation"), SPECKLES)
def test_holes_and_zero_borders_stay_and_do_not_bleed(looks, correlation):
    observed = speckled(np.ones((192, 192)), looks, correlation)
    rows, cols = np.indices(observed.shape)
    observed[60:130, 70:140] = np.nan
    observed[(cols < 10 + rows / 8) | (rows == 191)] = 0
    observed[20, 100] = np.inf
    holes = ~np.isfinite(observed) | (observed == 0)
    result = despeckled(observed)
    np.testing.assert_array_equal(result[holes], observed[holes])
    shore = ndimage.binary_dilation(holes, iterations=3) & ~holes
    assert abs(decibels(result[shore].mean())) < 0.3


@pytest.mark.parametrize("least", [-np.inf, 0])
def test_what_noise_removal_leaves_does_no_harm(least):
    observed = np.maximum(speckled(np.ones((128, 128)), 4) - 0.45, least)
    result = despeckled(observed)
    assert result.min() > 0 and looks_of(result) > 50
    assert abs(decibels(result.mean() / observed.mean())) < 0.1


def test_tiles_leave_no_seam_and_blank_ones_cost_nothing(fields):
    observed = np.pad(speckled(np.tile(fields[:48], (1, 3)), 4), [(0, 0), (0, 480)])
    whole, tiled = (restore(observed, "despeckle", sar="intensity", tile=t) for t in (None, 160))
    assert tiled.calls < tiled.tiles * whole.calls
    assert abs(decibels(tiled.image[:, :480] / whole.image[:, :480])).max() < 0.1
    assert not tiled.image[:, 480:].any()


@pytest.mark.parametrize("series", [False, True])
def test_a_scene_with_no_valid_pixel_is_refused(series):
    with pytest.raises(InputError, match="no valid pixel"):
        despeckled(np.full((2, 9, 9) if series else (9, 9), np.nan), series=series)


@pytest.mark.parametrize("scene", [np.zeros((40, 40)), np.full((1, 1), 3.0)])
def test_a_blank_scene_comes_back_as_it_is(scene):
    np.testing.assert_array_equal(despeckled(scene), scene)


def test_a_geotiff_goes_through_the_command(run, tmp_path, fields):
    source, target = tmp_path / "in.tif", tmp_path / "out.tif"
    bands = np.stack([speckled(fields * level, 4) ** 0.5 for level in (4e4, 4e3)]).astype("uint16")
    bands[:, 40:60, 40:60] = 65535
    place = {"crs": "EPSG:32631", "transform": Affine(10, 0, 6e5, 0, -10, 58e5), "nodata": 65535}
    with rasterio.open(source, "w", "GTiff", 160, 128, 2, dtype="uint16", **place) as raster:
        raster.write(bands)
        raster.descriptions = ("VV", "VH")
    command = ("restore", source, "-o", target, "--task", "despeckle")
    assert run(*command).refused("--sar")
    extras = ("--report", tmp_path / "r.json", "--plot", tmp_path / "p.png")
    outcome = run(*command, "--sar", "amplitude", "--window", "16,32,100,120", *extras)
    assert "[VH]: estimated looks" in outcome.out and "correlation" in outcome.out
    with rasterio.open(target) as raster:
        assert (raster.crs, raster.descriptions) == (place["crs"], ("VV", "VH"))
        assert raster.transform == Affine(10, 0, 6e5 + 320, 0, -10, 58e5 - 160)
        np.testing.assert_array_equal(raster.read() == 65535, bands[:, 16:116, 32:152] == 65535)
    for band in json.loads((tmp_path / "r.json").read_text())["runs"]:
        assert band["speckle"]["ratio_mean"] == pytest.approx(1, abs=0.04)
        assert band["speckle"]["looks_before"] == pytest.approx(4, rel=0.15)
        assert band["speckle"]["looks_after"] > 50


@pytest.mark.parametrize(("looks", "correlation"), SPECKLES[2:])
def test_a_large_scene_takes_one_call_in_int8_and_loses_little(monkeypatch, looks, correlation):
    rows, cols = np.indices((160, 192))
    scene = np.random.default_rng(2).uniform(0.2, 2, (20, 20))[(rows + cols) // 23, cols // 17]
    scene[:, 150:] /= 100
    observed = speckled(scene, looks, correlation)

    def restored(values=observed, precision="auto", **settings):
        denoiser = Denoiser(device="cpu", precision=precision)
        return restore(values, "despeckle", sar="intensity", denoiser=denoiser, **settings)

    small = restored()
    monkeypatch.setattr(rules, "LARGE_SCENE", scene.size)
    large, full = restored(), restored(precision="full", iterations=1)
    assert (small.calls, large.calls, restored(precision="full").calls) == (2, 1, 2)
    assert 0.005 < decibels(large.image / full.image).std() < 0.15
    rough, exact = (psnr(x.image**0.5, scene**0.5, 2) for x in (large, full))
    assert rough > exact - 0.25
    white = speckled(scene[:40, :40], looks)
    monkeypatch.setattr(rules, "LARGE_SCENE", white.size)
    assert restored(white).calls == 5


@pytest.mark.parametrize("depth", [60, 200])
def test_a_very_deep_fade_leaves_no_spot(depth):
    observed = speckled(np.ones((64, 64)), 1, 0.46)
    faded = observed.copy()
    faded[31, 32] = 10 ** (-depth / 10)
    assert abs(decibels(despeckled(faded) / despeckled(observed))).max() < 1


GRD = {"TIFFTAG_IMAGEDESCRIPTION": "Sentinel-1A IW GRD HR L1"}
OPERA = "OPERA_L2_RTC-S1_T009-019294-IW2_20240123T084748Z_20240123T162136Z_S1A_30_v1.0_VH.tif"


@pytest.mark.parametrize(
    ("name", "tags", "dtype", "shown", "taken", "warned"),
    [
        ("a.tif", GRD, "uint16", 4, 4.4, False),
        ("a.tif", GRD, "uint16", 2, 4.4, True),
        ("a.tif", GRD, "uint16", 20, None, False),
        ("S1A_IW_GRDH_Cal.data/a.tif", {}, "float32", 2, 4.4, True),
        ("S1A_IW_GRDH_and_others/a.tif", {}, "float32", 2, None, False),
        ("S1A_EW_GRDM_1SDH.SAFE/measurement/a.tiff", {}, "uint16", 10, 10.7, False),
        ("a.tif", {"ENL": "6.5"}, "float32", 6, 6.5, False),
        ("a.tif", {"ENL": "nan", "EQUIVALENT_NUMBER_OF_LOOKS": "many"}, "float32", 2, None, False),
        ("a.tif", {}, "complex64", 1, 1, False),
        (OPERA, {}, "float32", 3, 8.2, True),
        (OPERA, {}, "float32", 8, None, False),
        ("S1B_IW_20200101T010101_DVP_RTC30_G_gpuned_AB12_VV.tif", {}, "float32", 3, 8.2, True),
    ],
)
def test_a_product_gives_its_looks(tmp_path, name, tags, dtype, shown, taken, warned):
    source = tmp_path / name
    source.parent.mkdir(parents=True, exist_ok=True)
    place = {"crs": "EPSG:32631", "transform": Affine(30, 0, 6e5, 0, -30, 58e5)}
    with rasterio.open(source, "w", "GTiff", 64, 64, 1, dtype=dtype, **place) as raster:
        raster.write((speckled(np.full((64, 64), 1e5), shown) ** 0.5).astype(dtype), 1)
        raster.update_tags(**tags)
    how = {"sar": "amplitude", "quality": "draft"}
    run = restore_file(source, tmp_path / "out.tif", "despeckle", **how)[""]
    assert run.settings.looks == (taken or pytest.approx(shown, rel=0.15))
    assert ("looks" in run.estimated) == (taken is None)
    warnings = [note for note in run.notes if "texture" in note]
    assert ["--looks" in note and "--series" in note for note in warnings] == [True] * warned
    if warned:
        given = restore_file(source, tmp_path / "out.tif", "despeckle", looks=3, **how)[""]
        assert given.settings.looks == 3 and not given.notes


def test_the_models_do_not_follow_the_default_for_images(fields):
    observed = speckled(fields[:40, :40], 4)
    problem = {"sar": "intensity", "correlation": 0, "denoiser": Denoiser(device="cpu")}
    fast = restore(observed, "despeckle", **problem)
    slow = restore(observed, "despeckle", method="ered", iterations=2, **problem)
    assert fast.second_model == slow.model == "ffdnet-color.onnx"


@pytest.mark.parametrize("looks", [1, 4.4, 50])
@pytest.mark.parametrize("rate", [1e-5, 1e-7])
def test_the_threshold_of_a_target_has_its_false_alarm_rate(looks, rate):
    exact = stats.gamma.isf(rate, looks) / looks
    assert 0 <= decibels(np.exp(log_threshold(looks, rate)) / exact) < 0.5


@pytest.mark.parametrize(("looks", "level"), [(1, 16), (4, 9), (20, 5)])
def test_a_boat_that_speckle_could_not_make_is_kept(looks, level):
    observed = speckled(np.ones((96, 96)), looks)
    boats = np.s_[12::24, 12::24]
    observed[boats] = 10 ** (level / 10)
    result = despeckled(observed, quality="draft")
    assert decibels(result[boats]).min() > level - 1
    near = np.zeros(result.shape, bool)
    near[boats] = True
    assert decibels(result[~ndimage.binary_dilation(near, iterations=4)]).max() < 3


def test_dark_water_that_is_clipped_to_zero_is_not_nodata():
    observed = 50 * speckled(np.ones((128, 128)), 1)
    observed[64:] = (observed[64:] / 50 - 1.4).clip(0)
    observed[:50, :12] = 0
    result = despeckled(observed, quality="draft")
    assert not result[:50, :12].any() and result[64:].min() > 0
    assert abs(decibels(result[90:].mean() / observed[90:].mean())) < 0.5
