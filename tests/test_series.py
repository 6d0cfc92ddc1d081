"""Dates despeckled together gain from each other, and keep what is their own."""

import json

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from scipy import ndimage

import ered_onnx
from ered_onnx import Denoiser, InputError, psnr, restore

QUICK = {"sar": "intensity", "quality": "draft"}
COMMAND = ("--task", "despeckle", "--sar", "intensity", "--quality", "draft", "--series")


def decibels(ratio):
    return 10 * np.log10(ratio)


def ground(seed=0, shape=(96, 112)):
    """Intensities of small fields."""
    rng = np.random.default_rng(seed)
    seeds = np.where(rng.random(shape) < 0.012, rng.uniform(0.2, 2, shape), 0)
    nearest = ndimage.distance_transform_edt(
        seeds == 0, return_distances=False, return_indices=True
    )
    return seeds[tuple(nearest)]


def speckled(clean, looks=1):
    return (clean * np.random.default_rng(5).gamma(looks, 1 / looks, clean.shape)).astype("f4")


def dates(count, shape=(96, 112)):
    return np.repeat(ground(0, shape)[None], count, 0)


def together(stack, **more):
    return restore(stack, "despeckle", series=True, **QUICK | more)


def gains(observed, clean, **more):
    """Of the series over each date alone, in dB, and the series."""
    series = together(observed, **more).image
    alone = [restore(date, "despeckle", **QUICK | more).image for date in observed]
    true = np.where(observed > 0, clean, np.nan) ** 0.5
    before, after = (
        np.array([psnr(x**0.5, y, 2 * np.nanmedian(y)) for x, y in zip(found, true, strict=True)])
        for found in (alone, series)
    )
    return after - before, series


def save(path, bands, row=0, col=0, names=None, **more):
    bands = np.reshape(bands, (-1, *bands.shape[-2:]))
    place = {"crs": "EPSG:32631", "transform": Affine(10, 0, 6e5 + 10 * col, 0, -10, -10 * row)}
    path.parent.mkdir(parents=True, exist_ok=True)
    size = *bands.shape[:0:-1], len(bands)
    with rasterio.open(path, "w", "GTiff", *size, dtype=bands.dtype, **place | more) as raster:
        raster.write(bands)
        raster.descriptions = names or [""] * len(bands)


def load(path):
    with rasterio.open(path) as raster:
        return raster.read()


@pytest.mark.parametrize(("count", "least"), [(2, 0.3), (8, 3)])
def test_a_flood_and_a_ship_stay_on_their_dates(count, least):
    clean, flood, ship = dates(count), np.s_[10:50, 60:100], np.s_[70:73, 20:23]
    clean[0][flood] /= 9
    clean[1][ship] *= 160
    gain, result = gains(speckled(clean), clean)
    assert gain.min() > least
    for place, most in ((flood, 0.5), (ship, 3)):
        error = decibels(result[:, *place].mean((1, 2)) / clean[:, *place].mean((1, 2)))
        assert abs(error).max() < most


def test_a_ship_that_is_there_on_most_dates_leaves_no_ghost_on_the_rest():
    clean, ship = dates(6), np.s_[70:73, 20:23]
    clean[2:, *ship] *= 160
    result = together(speckled(clean)).image
    assert abs(decibels(result[:2, *ship] / clean[:2, *ship])).max() < 3


def test_dates_that_share_nothing_lose_nothing():
    clean = np.stack([ground(seed) for seed in range(3)])
    assert gains(speckled(clean), clean)[0].min() > -0.02


def test_dates_may_differ_in_gain_looks_and_holes():
    clean = dates(4) * np.array([1, 1e-6, 300, 1])[:, None, None]
    observed = np.concatenate([speckled(clean[:3]), speckled(clean[3:], 4)])
    observed[0, :, :40], observed[1, 60:], observed[3, :, 80:] = np.nan, 0, np.nan
    gain, result = gains(observed, clean)
    holes = ~(observed > 0)
    np.testing.assert_array_equal(result[holes], observed[holes])
    assert gain[:3].min() > 1.5 and gain[3] > 0
    assert abs(decibels(np.nanmean(result, (1, 2)) / np.nanmean(observed, (1, 2)))).max() < 0.15


def test_a_repeated_date_brings_no_looks():
    clean = dates(3, (64, 64))
    observed = speckled(clean)
    assert gains(np.repeat(observed[:1], 3, 0), clean)[0].min() > -0.01
    result = together(np.stack([observed[0], 3 * observed[0], observed[1]]))
    assert result.notes == ("date 1 repeats an earlier date",)
    assert abs(decibels(result.image[::2] / together(observed[:2]).image)).mean() < 0.05


def textured(count, looks, correlation, deviation, width):
    """Dates of unchanged ground whose texture has this deviation in dB, and that ground."""
    texture = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((64, 128)), width)
    clean = ground(0, texture.shape) * 10 ** (deviation / 10 * texture / texture.std())
    speckle = {"looks": looks, "correlation": correlation, "sar": "intensity"}
    observed = [ered_onnx.degrade(clean, "despeckle", seed=n + 2, **speckle) for n in range(count)]
    return np.float32(observed), clean


@pytest.mark.parametrize(
    "case", [(2, 1, 0, 4, 0), (4, 8, 0.5, 2, 0), (3, 50, 0, 3, 1), (6, 1, 0, 7, 0)]
)
def test_shared_texture_is_kept_and_not_counted_as_speckle(case):
    observed, clean = textured(*case)
    result = together(observed)
    assert result.settings.looks == pytest.approx(case[1], rel=0.2)
    assert result.settings.correlation == pytest.approx([case[2]] * 2, abs=0.1)
    errors = np.log(result.image / clean).var((1, 2))
    assert errors.max() < np.log(observed.mean(0) / clean).var()
    assert abs(decibels(result.image.mean() / observed.mean())) < 0.1


def test_targets_that_stay_are_averaged_and_one_that_flares_is_not():
    clean, targets = np.ones((6, 48, 64)), np.s_[8::16, 8::16]
    clean[:, *targets] = 1000
    clean[0, 8, 8] *= 10
    observed = speckled(clean, 4)
    result = together(observed).image
    assert result[0, 8, 8] == pytest.approx(observed[0, 8, 8], rel=0.15)
    assert result[1:, 8, 8] == pytest.approx(observed[1:, 8, 8].mean(), rel=0.2)
    found, plain = (np.log(x[..., *targets] / 1000) for x in (result[1:], observed.mean(0)))
    assert found[:, 1:].var() < 1.2 * plain[1:].var()


def test_a_bright_object_on_one_date_changes_nothing_far_away():
    plain = speckled(dates(3, (48, 160)), 4)
    bright = plain.copy()
    bright[0, 20:26, 10:16] *= 100
    before, after = together(plain).image, together(bright).image
    assert abs(decibels(after / before)[..., 100:]).max() < 0.1
    assert abs(decibels(after.mean((1, 2)) / bright.mean((1, 2)))).max() < 0.15


def test_events_stay_on_their_dates_over_texture():
    observed, clean = textured(4, 8, 0.3, 2, 0)
    clean, flood, ship = np.stack([clean] * 4), np.s_[0, 10:40, 60:100], np.s_[1, 50:53, 20:23]
    for stack in (observed, clean):
        stack[flood] /= 9
        stack[ship] *= 30
    error = decibels(together(observed).image / clean)
    assert abs(error[:, *flood[1:]].mean((1, 2))).max() < 0.3
    assert abs(error[:, *ship[1:]].mean((1, 2))).max() < 1.5


def test_a_blank_date_comes_back_and_leaves_the_other_as_if_alone():
    observed = speckled(dates(2))
    observed[1] = np.nan
    result = together(observed).image
    np.testing.assert_allclose(result[0], restore(observed[0], "despeckle", **QUICK).image, 1e-4)
    assert np.isnan(result[1]).all()


def test_tiles_leave_no_seam():
    observed = speckled(dates(3, (48, 400)), 4)
    whole, tiled = together(observed), together(observed, tile=128, host_threads=2)
    assert tiled.tiles == 2 and abs(decibels(tiled.image / whole.image)).max() < 0.2


def test_the_library_takes_masks_lists_references_and_other_models():
    clean, shapes = dates(3, (40, 48)), []
    masked = [np.ma.array(date, mask=np.eye(40, 48)) for date in speckled(clean, 4)]
    result = together(
        masked,
        reference=clean,
        denoiser=Denoiser("ffdnet-color"),
        callback=lambda step: shapes.append(step.image.shape),
    )
    np.testing.assert_array_equal(result.image.mask, np.ma.stack(masked).mask)
    assert shapes == [clean.shape] * 2 and result.settings.series
    expected = psnr(clean**0.5, result.image.filled(np.nan) ** 0.5, clean.max() ** 0.5)
    assert result.psnr == pytest.approx(expected, abs=0.01) and expected > 22


@pytest.mark.parametrize(
    ("shape", "more", "cause"),
    [
        ((40, 40), {}, "dates×H×W"),
        ((40, 40, 5), {}, "dates×H×W"),
        ((1, 40, 40), {}, "2 to 250 dates"),
        ((2, 40, 40), {"method": "ered", "quality": None}, "fast method"),
        ((2, 40, 40), {"reference": np.ones((3, 40, 40))}, "reference"),
    ],
)
def test_what_is_no_series_is_refused(shape, more, cause):
    with pytest.raises(InputError, match=cause):
        together(speckled(np.ones(shape)), **more)


def test_files_bands_pages_and_arrays_agree(run, tmp_path):
    observed = speckled(dates(3, (40, 48)))
    expected = together(observed).image
    for index, date in enumerate(observed):
        save(tmp_path / "in" / f"{index}.tif", date)
    save(tmp_path / "bands.tif", observed)
    tifffile.imwrite(tmp_path / "pages.tif", observed, photometric="minisblack")
    np.save(tmp_path / "first.npy", observed)
    np.save(tmp_path / "fortran.npy", np.asfortranarray(observed))
    np.save(tmp_path / "last.npy", np.moveaxis(observed, 0, 2))
    readers = {
        "in": lambda path: np.concatenate([load(path / f"{index}.tif") for index in range(3)]),
        "bands.tif": load,
        "pages.tif": tifffile.imread,
        "first.npy": np.load,
        "fortran.npy": np.load,
        "last.npy": lambda path: np.moveaxis(np.load(path), 2, 0),
    }
    for name, read in readers.items():
        assert run("restore", tmp_path / name, "-o", tmp_path / "out" / name, *COMMAND).status == 0
        np.testing.assert_allclose(read(tmp_path / "out" / name), expected, 1e-5)
    assert not list(tmp_path.rglob("*.series"))


def test_each_polarisation_is_its_own_series(run, tmp_path):
    vv, vh = (speckled(np.repeat(ground(seed, (40, 48))[None], 2, 0)) for seed in (1, 2))
    save(tmp_path / "in/a.tif", np.stack([vv[0], vh[0]]), names=["Sigma0_VV", "Sigma0_VH"])
    save(tmp_path / "in/b.tif", np.stack([vh[1], vv[1]]), names=["VH", "VV"])
    outcome = run("restore", tmp_path / "in", "-o", tmp_path / "out", *COMMAND)
    assert "one of 2 dates of VH" in outcome.out
    a, b = (load(tmp_path / "out" / name) for name in ("a.tif", "b.tif"))
    np.testing.assert_allclose([a[0], b[1]], together(vv).image, 1e-5)
    np.testing.assert_allclose([a[1], b[0]], together(vh).image, 1e-5)
    save(tmp_path / "in/c_HH.tif", vv[0])
    assert run("restore", tmp_path / "in", "-o", tmp_path / "out", *COMMAND).refused("c_HH.tif")


def test_shifted_dates_keep_their_own_extents(run, tmp_path):
    clean = dates(2, (56, 64))
    observed, parts = speckled(clean), {"a.tif": np.s_[0, 5:, :50], "b.tif": np.s_[1, :48, 9:]}
    padded = np.full_like(observed, np.nan)
    for name, part in parts.items():
        padded[part] = observed[part]
        for folder, stack in (("in", observed), ("clean", clean)):
            save(tmp_path / folder / name, stack[part], part[1].start or 0, part[2].start or 0)
    scored = ("--reference", tmp_path / "clean", "--report", tmp_path / "r.json")
    assert run("restore", tmp_path / "in", "-o", tmp_path / "out", *COMMAND, *scored).status == 0
    expected, report = together(padded).image, json.loads((tmp_path / "r.json").read_text())
    for (name, part), record in zip(parts.items(), report["runs"], strict=True):
        np.testing.assert_allclose(load(tmp_path / "out" / name)[0], expected[part], 1e-5)
        true = clean[part] ** 0.5
        assert record["psnr"] == pytest.approx(psnr(expected[part] ** 0.5, true, true.max()), 1e-4)
    window = ("--window", "0,0,32,40")
    assert run("restore", tmp_path / "in", "-o", tmp_path / "part", *COMMAND, *window).status == 0
    with rasterio.open(tmp_path / "part/b.tif") as raster:
        assert (raster.shape, raster.transform.c, raster.transform.f) == ((32, 31), 6e5 + 90, -50)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"col": 0.5}, "0.50 across"),
        ({"col": 500}, "overlaps no other"),
        ({"crs": "EPSG:32632"}, "coordinate system"),
        ({"transform": Affine(20, 0, 6e5, 0, -20, 0)}, "another size"),
        ({"transform": None, "gcps": [GroundControlPoint(0, 0, 1, 2)]}, "control points"),
    ],
)
def test_another_grid_is_refused_by_name(run, tmp_path, more, cause):
    observed = speckled(dates(2, (40, 48)))
    save(tmp_path / "in/a.tif", observed[0])
    save(tmp_path / "in/odd.tif", observed[1], **more)
    outcome = run("restore", tmp_path / "in", "-o", tmp_path / "out", *COMMAND)
    assert outcome.refused(cause) and "odd.tif" in outcome.err
    assert not list(tmp_path.glob("out/*"))


def test_a_stopped_series_goes_on_from_its_tiles_and_a_new_date_remakes_all(tmp_path):
    observed = speckled(dates(3, (24, 400)), 4)
    for index in (0, 1):
        save(tmp_path / "in" / f"{index}.tif", observed[index])

    def restored(**more):
        folders = tmp_path / "in", tmp_path / "out"
        return ered_onnx.restore_files(*folders, "despeckle", series=True, tile=128, **QUICK | more)

    shares = []

    def stop(share):
        shares.append(share)
        if sum(shares) > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restored(advance=stop)
    assert not list(tmp_path.glob("out/*.tif"))
    shares.clear()
    outcomes, whole = restored(advance=shares.append), together(observed[:2], tile=128)
    assert sum(shares) == pytest.approx(1)
    assert sum(outcome.runs[""].calls for outcome in outcomes) == whole.calls / 2
    np.testing.assert_array_equal([load(x.target)[0] for x in outcomes], whole.image)
    assert [outcome.status for outcome in restored()] == ["kept"] * 2
    save(tmp_path / "in/2.tif", observed[2])
    assert [outcome.status for outcome in restored()] == ["restored"] * 3


def test_a_series_that_release_1_1_0_left_unfinished_goes_on_and_is_scored_whole(tmp_path):
    """The spool's name and header are as that release wrote them, after the first of two tiles."""
    source, target = tmp_path / "in", tmp_path / "out"
    source.mkdir(), target.mkdir()
    observed = np.float32([1 + (np.arange(24 * 400) * k) ** 2 % 251 for k in (3, 4)])
    for index, date in enumerate(observed):
        np.save(source / f"{index}.npy", date.reshape(24, 400))
    key = "8afbae6ce95398f6c85e381599c48fe9182b4810b1f36394a63ce2e4a822621a"
    header = json.dumps({"format_version": 1, "key": key, "tiles": 1}).ljust(512).encode()
    (target / ".ered-86de72f5092c.series").write_bytes(header + np.full_like(observed, 7).tobytes())
    how = {"series": True, "tile": 128, "references": source}
    for outcome in ered_onnx.restore_files(source, target, "despeckle", **QUICK | how):
        result, clean = np.load(outcome.target), np.load(outcome.source)
        assert (result[:, :200] == 7).all() and result[:, 200:].mean() > 100
        expected = psnr(result**0.5, clean**0.5, clean.max() ** 0.5)
        assert outcome.runs[""].psnr == pytest.approx(expected)
        assert "release 1.1.0" in outcome.runs[""].notes[-1]
    assert not list(target.glob("*.series"))


def test_a_safe_product_has_only_its_measurements_restored(run, tmp_path):
    product = tmp_path / "S1A_IW_GRDH.SAFE"
    numbers = (100 * speckled(dates(1, (40, 48)), 4)[0] ** 0.5).astype(np.uint16)
    save(product / "measurement/s1a-iw-grd-vv.tiff", numbers)
    (product / "preview/icons").mkdir(parents=True)
    for name in ("quick-look.png", "icons/logo.png"):
        Image.fromarray(numbers.astype(np.uint8)).save(product / "preview" / name)
    outcome = run("restore", product, "-o", tmp_path / "out", "--task", "despeckle")
    assert outcome.status == 0 and "1 restored" in outcome.out and "2 .png" in outcome.out
    expected = restore(numbers, "despeckle", sar="amplitude", looks=4.4).image
    np.testing.assert_array_equal(
        load(tmp_path / "out/measurement/s1a-iw-grd-vv.tiff")[0], expected
    )
    named = ("--task", "despeckle", "--sar", "amplitude", "--quality", "draft")
    assert "2 restored" in run("restore", product / "preview", "-o", tmp_path / "p", *named).out


def test_a_snap_stack_is_a_series_without_its_tie_points(run, tmp_path):
    observed, product = speckled(dates(2, (40, 48))), tmp_path / "stack.data"
    bands = dict(zip(("Sigma0_VV_mst_01Jan", "Sigma0_VV_slv1_13Jan"), observed, strict=True))
    (product / "tie_point_grids").mkdir(parents=True)
    for name, band in (bands | {"tie_point_grids/latitude": 50 + np.eye(10, 21)}).items():
        band.astype(">f4").tofile(product / f"{name}.img")
        size = "lines = {}\nsamples = {}".format(*band.shape)
        header = f"ENVI\n{size}\nbands = 1\ndata type = 4\ninterleave = bsq\nbyte order = 1\n"
        (product / f"{name}.hdr").write_text(header)
    assert "2 restored" in run("restore", product, "-o", tmp_path / "out", *COMMAND).out
    found = [tifffile.imread(tmp_path / "out" / f"{name}.tif") for name in bands]
    np.testing.assert_allclose(found, together(observed).image, 1e-5)
