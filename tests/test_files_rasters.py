"""Radar rasters keep their units, holes and place on the ground, as GDAL reads them back."""

from unittest.mock import Mock

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from ered_onnx._files.images import check_output, create_image, open_image, read_array
from ered_onnx._grid import Grid
from ered_onnx.errors import InputError, MissingExtraError, OutputError

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 1, 500_000, 2, -10, 5_800_000)}


def speckle(bands=1, dtype="float32"):
    return (np.random.default_rng(0).gamma(4, 25, (bands, 40, 300)) + 1).astype(dtype)


def create(path, values, **options):
    """An open GeoTIFF that holds `values`."""
    count, height, width = values.shape
    options = {"dtype": values.dtype, **options}
    dataset = rasterio.open(path, "w", "GTiff", width, height, count, **options)
    dataset.write(values)
    return dataset


def copy(source, target, change=lambda x: x, window=None, scale=1, radar=True):
    with open_image(source, radar=radar) as image:
        part = image.crop(*window) if window else image
        with create_image(target, part, Grid.enlarged(scale)) as writer:
            for page in part.pages:
                for band in np.array_split(change(page[:, :]).repeat(scale, 0).repeat(scale, 1), 3):
                    writer.write(band)


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize(("dtype", "nodata"), [("uint16", 0), ("float32", -9999), ("f8", np.nan)])
def test_a_geotiff_comes_back_with_all_that_it_said(tmp_path, capfd, interleave, dtype, nodata):
    values = speckle(2, dtype)
    values[0, :5], values[1, 9, 9] = nodata, nodata
    with create(tmp_path / "in.tif", values, nodata=nodata, interleave=interleave, **PLACE) as made:
        made.descriptions, made.units = ("VV", "VH"), ("intensity", "intensity")
        made.update_tags(PLACE="Zürich <&>", AREA_OR_POINT="Point", TIFFTAG_ARTIST="ESA")
        made.update_tags(ns="ORBIT", PASS="ascending")
        made.update_tags(2, POLARISATION="VH", STATISTICS_MEAN="3")
        made.build_overviews([2])
    with open_image(tmp_path / "in.tif", radar=True) as image:
        assert (image.names, image.units) == (["VV", "VH"], "intensity")
        (note,) = check_output(tmp_path / "out.tif", image)
        assert note.endswith(": its previews and overviews")
        assert "georeferencing" in check_output(tmp_path / "out.npy", image)[0]
        assert np.isnan(image.pages[0][:, :]).sum() == 5 * 300
    copy(tmp_path / "in.tif", tmp_path / "out.tif", lambda x: np.nan_to_num(x, nan=7) * 2)
    with rasterio.open(tmp_path / "in.tif") as old, rasterio.open(tmp_path / "out.tif") as new:
        for name in ("crs", "transform", "dtypes", "descriptions", "units", "interleaving"):
            assert getattr(new, name) == getattr(old, name)
        np.testing.assert_equal(new.nodata, nodata)
        assert new.tags().items() >= old.tags().items()
        assert (new.tags(ns="ORBIT"), new.tags(2)) == (
            {"PASS": "ascending"},
            {"POLARISATION": "VH"},
        )
        assert new.compression and new.block_shapes[0] == (256, 256)
        np.testing.assert_allclose(new.read(), np.where(values == nodata, nodata, values * 2), 1e-6)
    assert capfd.readouterr() == ("", "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "out.tif"]


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("uint16", 0), ("uint16", 65535), ("float32", 0), ("float32", -9999)]
)
def test_data_never_becomes_no_data(tmp_path, dtype, nodata):
    create(tmp_path / "in.tif", speckle(1, dtype), nodata=nodata, **PLACE).close()
    copy(tmp_path / "in.tif", tmp_path / "out.tif", lambda x: np.full_like(x, nodata))
    with rasterio.open(tmp_path / "out.tif") as new:
        assert new.read_masks().all()
        np.testing.assert_allclose(new.read(), nodata, atol=1)


@pytest.mark.parametrize("internal", [True, False])
def test_masks_and_what_they_hide_stay(tmp_path, internal):
    values = speckle()
    values[0, 30, :3] = np.nan, np.inf, -np.inf
    valid = np.random.default_rng(1).random((40, 300)) > 0.2
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal),
        create(tmp_path / "in.tif", values, **PLACE) as made,
    ):
        made.write_mask(valid)
    data = valid & np.isfinite(values[0])
    np.testing.assert_array_equal(np.isnan(read_array(tmp_path / "in.tif", radar=True)), ~data)
    copy(tmp_path / "in.tif", tmp_path / "out.tif", np.ones_like)
    with rasterio.open(tmp_path / "out.tif") as new:
        np.testing.assert_array_equal(new.read_masks(1) > 0, valid)
        np.testing.assert_array_equal(new.read(), np.where(data, 1, values))


@pytest.mark.parametrize(("scale", "radar"), [(1, True), (2, False)])
@pytest.mark.parametrize("by", ["transform", "gcps", "rpcs"])
def test_a_window_stays_where_it_was_on_the_ground(tmp_path, scale, radar, by):
    corners = [(0, 0), (0, 300), (40, 0), (40, 300)]
    points = [rasterio.control.GroundControlPoint(r, c, c / 100, 50 - r / 90) for r, c in corners]
    one, east, north = np.eye(20)[:3].tolist()
    rpcs = rasterio.rpc.RPC(0, 100, 50, 1, one, north, 20, 20, 5, 1, one, east, 150, 150)
    place = {
        "transform": PLACE,
        "gcps": {"gcps": points, "crs": "EPSG:4326"},
        "rpcs": {"rpcs": rpcs},
    }
    values = speckle(1, "uint16")
    create(tmp_path / "in.tif", values, **place[by]).close()
    copy(
        tmp_path / "in.tif", tmp_path / "out.tif", window=(5, 70, 20, 30), scale=scale, radar=radar
    )

    def ground(dataset, row, col):
        model = dataset.gcps[0] if by == "gcps" else getattr(dataset, by)
        return rasterio.transform.xy(model, row, col, offset="ul")

    with rasterio.open(tmp_path / "in.tif") as old, rasterio.open(tmp_path / "out.tif") as new:
        assert (new.crs, new.gcps[1]) == (old.crs, old.gcps[1])
        assert ground(new, 10 * scale, 4 * scale) == pytest.approx(ground(old, 15, 74), abs=1e-6)
        np.testing.assert_array_equal(new.read(1)[::scale, ::scale], values[0, 5:25, 70:100])


def test_a_run_of_empty_tiles_is_compressed_once(tmp_path, monkeypatch):
    values = np.zeros((1, 768, 1024), np.uint16)
    values[0, 300:340, 300:340] = 7
    create(tmp_path / "in.tif", values, nodata=0, **PLACE).close()
    encode = Mock(wraps=imagecodecs.deflate_encode)
    monkeypatch.setattr(imagecodecs, "deflate_encode", encode)
    copy(tmp_path / "in.tif", tmp_path / "out.tif")
    assert encode.call_count == 3
    with rasterio.open(tmp_path / "out.tif") as written:
        np.testing.assert_array_equal(written.read(), values)


def test_a_world_file_is_taken_in(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", speckle()[0])
    (tmp_path / "in.tfw").write_text("10\n0\n0\n-10\n105\n195\n")
    copy(tmp_path / "in.tif", tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as new:
        assert new.transform == rasterio.Affine(10, 0, 100, 0, -10, 200)


@pytest.mark.parametrize("place", [PLACE, {}])
@pytest.mark.parametrize("dtype", ["complex_int16", "complex64"])
def test_complex_data_gives_its_modulus(tmp_path, dtype, place):
    values = (np.rint(speckle()) * (3 - 4j)).astype(np.complex64)
    create(tmp_path / "in.tif", values, dtype=dtype, **place).close()
    np.save(tmp_path / "in.npy", values[0])
    for name in ("in.tif", "in.npy"):
        with open_image(tmp_path / name, radar=True) as image:
            assert image.units == "amplitude"
        copy(tmp_path / name, tmp_path / "out.tif")
        with rasterio.open(tmp_path / "out.tif") as new:
            assert new.dtypes == ("float32",)
            np.testing.assert_allclose(new.read(), np.rint(speckle()) * 5, 1e-6)


def test_scale_and_offset_lead_to_the_units_and_back(tmp_path):
    values = speckle(1, "int16")
    with create(tmp_path / "in.tif", values, **PLACE) as made:
        made.scales, made.offsets = [0.01], [-30]
    np.testing.assert_allclose(
        read_array(tmp_path / "in.tif", radar=True), values[0] / 100 - 30, 1e-6
    )
    copy(tmp_path / "in.tif", tmp_path / "out.tif", lambda x: x + 1)
    with rasterio.open(tmp_path / "out.tif") as new:
        assert (new.scales, new.offsets) == ((0.01,), (-30,))
        np.testing.assert_array_equal(new.read(), values + 100)


@pytest.mark.parametrize(
    ("dtype", "name", "tags", "units"),
    [
        ("uint16", "", {}, None),
        ("float32", "Sigma0_VV", {}, None),
        ("float32", "Intensity_VV_db", {}, "db"),
        ("float32", "Amplitude_VH", {}, "amplitude"),
        ("float32", "", {"UNITS": "dB"}, "db"),
        ("float32", "", {"NOISE_FLOOR": "-22 dB"}, None),
        ("uint16", "", {"TIFFTAG_IMAGEDESCRIPTION": "Sentinel-1A IW GRD HR L1"}, "amplitude"),
        ("float32", "", {"TIFFTAG_IMAGEDESCRIPTION": "Sentinel-1A IW GRD HR L1"}, None),
    ],
)
def test_units_are_stated_or_unknown(tmp_path, dtype, name, tags, units):
    with create(tmp_path / "in.tif", speckle(1, dtype), **PLACE) as made:
        made.descriptions = [name]
        made.update_tags(**tags)
    copy(tmp_path / "in.tif", tmp_path / "out.tif")
    for path in tmp_path.iterdir():
        with open_image(path, radar=True) as image:
            assert image.units == units


def test_bands_of_other_formats(tmp_path):
    values = np.moveaxis(speckle(3, "float64"), 0, 2) * 1e-60
    np.save(tmp_path / "in.npy", values)
    with open_image(tmp_path / "in.npy", radar=True) as image:
        assert [page.shape for page in image.pages] == [(40, 300)] * 3
        with pytest.raises(OutputError, match="3 bands"):
            check_output(tmp_path / "out.png", image)
    copy(tmp_path / "in.npy", tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), values)

    grey = speckle(1, "uint16")[0].clip(0, 255).astype(np.uint8)
    Image.fromarray(grey).convert("RGB").save(tmp_path / "in.png")
    np.testing.assert_array_equal(read_array(tmp_path / "in.png", radar=True), grey)
    copy(tmp_path / "in.png", tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as new:
        np.testing.assert_array_equal(new, np.dstack([grey] * 3))


def test_packed_bits_fill_the_range(tmp_path):
    values = speckle(1, "uint16")
    create(tmp_path / "in.tif", values, nbits=12).close()
    np.testing.assert_allclose(read_array(tmp_path / "in.tif"), values[0] / 4095, 1e-6)


def test_only_georeferencing_needs_rasterio(tmp_path, monkeypatch):
    create(tmp_path / "geo.tif", speckle(), **PLACE).close()
    tifffile.imwrite(tmp_path / "plain.tif", speckle()[0])
    monkeypatch.setattr("ered_onnx._extras.find_spec", lambda name: None)
    copy(tmp_path / "plain.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), speckle()[0])
    with pytest.raises(MissingExtraError, match="'sar' extra"):
        open_image(tmp_path / "geo.tif")


def test_a_damaged_block_is_one_line(tmp_path, capfd):
    create(tmp_path / "in.tif", speckle(), compress="deflate", **PLACE).close()
    content = bytearray((tmp_path / "in.tif").read_bytes())
    content[-9000:-3000] = bytes(6000)
    (tmp_path / "in.tif").write_bytes(content)
    with pytest.raises(InputError, match=r"\A.*in\.tif.*damaged.*\Z"):
        copy(tmp_path / "in.tif", tmp_path / "out.tif")
    assert capfd.readouterr() == ("", "")
