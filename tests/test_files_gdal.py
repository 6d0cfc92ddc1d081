"""GDAL's formats are read by windows, from this computer only, and the host's state is its own."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image

from ered_onnx._files.disk.sidecars import sidecars
from ered_onnx._files.images import create_image, open_image, read_array
from ered_onnx._files.quiet import quietly
from ered_onnx._grid import Grid
from ered_onnx.errors import InputError, MissingExtraError

rasterio = pytest.importorskip("rasterio")
gdal_session = pytest.importorskip("ered_onnx._files.gdal.session")
shutil = pytest.importorskip("rasterio.shutil")
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_600_000)}
VALUES = np.random.default_rng(0).integers(1, 4000, (2, 40, 30), np.uint16)


def geotiff(path, values=VALUES):
    with rasterio.open(
        path, "w", "GTiff", 30, 40, len(values), dtype=values.dtype, **PLACE
    ) as made:
        made.write(values)
    return path


def envi(path):
    """As SNAP writes it."""
    path.write_bytes(VALUES[0].astype(">f4").tobytes())
    path.with_suffix(".hdr").write_text(
        "ENVI\nsamples = 30\nlines = 40\nbands = 1\nheader offset = 0\ndata type = 4\n"
        "interleave = bsq\nbyte order = 1\nband names = { Intensity_VV }\n"
        "map info = {UTM,1.0,1.0,500000.0,4600000.0,10.0,10.0,31,North,WGS-84,units=Meters}\n"
    )
    return path


def vrt(path, *sources, extra=("", "")):
    bands = "".join(
        f'<VRTRasterBand dataType="Float32">{more}<SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand>"
        for source, more in zip(sources, extra, strict=False)
    )
    path.write_text(f'<VRTDataset rasterXSize="30" rasterYSize="40">{bands}</VRTDataset>')
    return path


def copy(source, target, radar=True):
    with open_image(source, radar=radar) as like, create_image(target, like, Grid()) as writer:
        for page in like.pages:
            writer.write(page[:, :])


@pytest.mark.parametrize(
    "kind", ["ENVI:img", "EHdr:bil", "HFA:img", "VRT:vrt", "netCDF:nc", "JP2OpenJPEG:jp2"]
)
def test_rasters_keep_their_values_and_place(tmp_path, capfd, kind):
    driver, suffix = kind.split(":")
    options = {"reversible": "YES", "quality": 100} if suffix == "jp2" else {}
    shutil.copy(geotiff(tmp_path / "a.tif"), path := tmp_path / f"in.{suffix}", driver, **options)
    with open_image(path, radar=True) as image:
        seen = [page[5:30, 7:20] for page in image.pages]
    np.testing.assert_array_equal(seen, VALUES[:, 5:30, 7:20])
    copy(path, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as new:
        assert (new.crs, new.transform) == tuple(PLACE.values())
        np.testing.assert_array_equal(new.read(1), VALUES[0], strict=True)
    assert capfd.readouterr() == ("", "")


def test_envi_from_snap(tmp_path, monkeypatch):
    path = envi(tmp_path / "Intensity_VV.img")
    with open_image(path, radar=True) as image:
        assert (image.units, image.names) == ("intensity", ["Intensity_VV"])
        np.testing.assert_array_equal(image.pages[0][:, :], VALUES[0])
    with pytest.raises(InputError, match="it is a header"):
        open_image(path.with_suffix(".hdr"))
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        open_image(path)
    monkeypatch.setattr("ered_onnx._extras.find_spec", lambda name: None)
    with pytest.raises(MissingExtraError, match="'sar' extra"):
        open_image(path)


def test_a_vrt_depends_on_all_that_it_leads_to(tmp_path):
    envi(tmp_path / "a.img")
    geotiff(tmp_path / "b.tif", VALUES[1:])
    (tmp_path / "b.tif.aux.xml").write_text("<PAMDataset/>")
    vrt(tmp_path / "inner.vrt", "a.img")
    marks = [f"<NoDataValue>{value}</NoDataValue>" for value in VALUES[:, 0, 0]]
    path = vrt(tmp_path / "outer.vrt", "inner.vrt", "b.tif", extra=marks)
    assert sidecars(path) == sorted(set(tmp_path.iterdir()) - {path})
    with open_image(path, radar=True) as image:
        expected = np.where(VALUES[:, :1, :1] == VALUES, np.nan, VALUES)
        np.testing.assert_array_equal([page[:, :] for page in image.pages], expected)
    (tmp_path / "a.img").unlink()
    with pytest.raises(InputError, match=r"a\.img is missing"):
        open_image(path)
    vrt(tmp_path / "inner.vrt", "outer.vrt")
    with pytest.raises(InputError, match="its own sources"):
        open_image(path)
    assert tmp_path / "inner.vrt" in sidecars(path)


@pytest.mark.parametrize(
    "name",
    [
        "https://example.invalid/a.tif",
        "/vsicurl/example.invalid/a.tif",
        "/vsis3/bucket/a.tif",
        'NETCDF:"https://example.invalid/a.nc":v',
        "PG:dbname=rasters",
        "//example.invalid/share/a.tif",
    ],
)
def test_a_vrt_that_names_a_server_never_reaches_gdal(tmp_path, monkeypatch, name):
    monkeypatch.setattr(gdal_session, "DatasetReader", opener := Mock())
    vrt(tmp_path / "inner.vrt", name)
    for path in (tmp_path / "inner.vrt", vrt(tmp_path / "outer.vrt", "inner.vrt")):
        with pytest.raises(InputError, match="only local files"):
            open_image(path)
        assert set(sidecars(path)) <= {tmp_path / "inner.vrt"}
    opener.assert_not_called()


def test_clients_of_services_are_never_offered_a_file(tmp_path, monkeypatch):
    seen = []

    def opener(name, driver):
        seen.append((driver, rasterio.env.get_gdal_config("CPL_VSIL_CURL_ALLOWED_FILENAME")))
        raise rasterio.errors.RasterioIOError("not recognized as a raster")

    monkeypatch.setattr(gdal_session, "DatasetReader", opener)
    (tmp_path / "service.xml").write_text("<GDAL_WMS></GDAL_WMS>")
    for path in (tmp_path / "service.xml", vrt(tmp_path / "in.vrt", "service.xml")):
        with pytest.raises(InputError):
            open_image(path)
    assert len(seen) == 2
    for drivers, allowed in seen:
        assert "ENVI" in drivers and not {"WMS", "WMTS", "HTTP", "GTI"} & set(drivers)
        assert allowed == "none"


def test_a_long_read_empties_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(gdal_session, "CACHE_BYTES", 1000)
    monkeypatch.setattr(gdal_session, "DatasetReader", Mock(wraps=gdal_session.DatasetReader))
    with open_image(envi(tmp_path / "in.img")) as image:
        bands = [image.pages[0][top : top + 10, :] for top in range(0, 40, 10)]
    np.testing.assert_array_equal(np.vstack(bands), VALUES[0])
    assert gdal_session.DatasetReader.call_count == 4


def test_gdal_options_are_not_the_hosts():
    options = ("GDAL_HTTP_PROXY", "GDAL_CACHEMAX")
    before = [rasterio.env.get_gdal_config(name) for name in options]
    with closing(gdal_session.Session()) as session, ThreadPoolExecutor(1) as host:
        inside = session.run(lambda: rasterio.env.get_gdal_config(options[0]))
        meanwhile = session.run(lambda: list(host.map(rasterio.env.get_gdal_config, options)))
    assert meanwhile == before and inside != before[0]


def test_threads_leave_the_hosts_warnings_and_logs_as_they_were(tmp_path, caplog, capfd):
    def state():
        loggers = map(logging.getLogger, ("", "tifffile", "PIL", "imagecodecs"))
        logs = [(x.level, list(x.handlers), list(x.filters)) for x in loggers]
        return list(warnings.filters), logs, Image.MAX_IMAGE_PIXELS

    exif = Image.Exif()
    exif[271] = "A maker's long name"
    Image.new("L", (8, 8)).save(tmp_path / "a.jpg", exif=exif.tobytes()[:-9])
    odd = [tmp_path / "a.jpg", vrt(tmp_path / "b.vrt", geotiff(tmp_path / "c.tif").name)]
    with warnings.catch_warnings(record=True, action="always") as heard:
        before = state()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda i: copy(odd[i % 2], tmp_path / f"{i}.tif"), range(16)))
        assert state() == before and not heard

        def speak(text):
            warnings.warn(text, stacklevel=1)
            logging.getLogger("tifffile").warning(text)

        caplog.clear()
        with quietly():
            speak("ours")
            (host := threading.Thread(target=speak, args=["the host's"])).start()
            host.join()
    assert [str(warning.message) for warning in heard] == caplog.messages == ["the host's"]
    assert read_array(tmp_path / "15.tif").shape == (40, 30)
    assert capfd.readouterr() == ("", "")
