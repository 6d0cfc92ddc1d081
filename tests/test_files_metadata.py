"""What a file says of itself is still true after a real restoration, or a note says it is gone."""

import re
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin
from scipy.ndimage import gaussian_filter

from ered_onnx import restore_file

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_600_000)}
TASKS = {
    "denoise": {"noise": 5},
    "deblur": {"kernel": "gaussian:0.7", "noise": 2},
    "sr": {"scale": 2, "noise": 2},
    "despeckle": {"sar": "amplitude", "looks": 4, "correlation": 0},
}
XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description dc:title="Zoë" tiff:Orientation="{}" '
    'tiff:ImageWidth="{}"><exif:PixelYDimension>{}</exif:PixelYDimension></rdf:Description>'
    "</x:xmpmeta>"
)
every_task = pytest.mark.parametrize("task", TASKS)


def scene(*leading):
    return np.random.default_rng(0).integers(90, 200, (*leading, 24, 32), np.uint8)


def restore(source, target, task, **more):
    """Restore with a cheap denoiser, and return the notes."""
    runs = restore_file(
        source,
        target,
        task,
        denoiser=lambda x, sigma: gaussian_filter(x, 0.6, axes=(0, 1)),
        iterations=2,
        **{**TASKS[task], **more},
    )
    return " ".join(next(iter(runs.values())).notes)


@pytest.mark.parametrize(
    ("task", "source", "target"),
    [
        ("sr", "jpg", "png"),
        ("sr", "png", "tif"),
        ("sr", "tif", "webp"),
        ("deblur", "webp", "jpg"),
        ("denoise", "avif", "png"),
        ("despeckle", "png", "png"),
    ],
)
def test_xmp_is_kept_and_true(tmp_path, task, source, target):
    source, target = tmp_path / f"in.{source}", tmp_path / f"out.{target}"
    packet, text, exif = XMP.format(6, 32, 24), PngImagePlugin.PngInfo(), Image.Exif()
    text.add_itxt("XML:com.adobe.xmp", packet)
    exif[274] = 6
    tags = {274: 6, 700: packet.encode()}
    Image.fromarray(scene()).save(source, xmp=tags[700], pnginfo=text, tiffinfo=tags, exif=exif)
    assert "not kept" not in restore(source, target, task)
    scale = TASKS[task].get("scale", 1)
    with Image.open(target) as image:
        assert image.size == (24 * scale, 32 * scale)
        assert image.info["xmp"].decode() == XMP.format(1, *image.size)
    assert "XMP" in restore(source, tmp_path / "out.bmp", task)


@every_task
@pytest.mark.parametrize("window", [None, (4, 6, 16, 20)])
def test_an_ome_stack_keeps_its_axes_names_and_sizes(tmp_path, task, window):
    planes = {"PositionX": [1.0] * 6, "PositionXUnit": ["mm"] * 6}
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "Plane": planes}
    metadata["Channel"] = {"Name": ["DAPI", "α-tubulin"]}
    stack = scene(3, 2) // 8 * 6 + np.arange(0, 90, 15, np.uint8).reshape(3, 2, 1, 1)
    source, target = tmp_path / "in.ome.tif", tmp_path / "out.ome.tif"
    tifffile.imwrite(source, stack, metadata=metadata)
    assert "not kept" not in restore(source, target, task, window=window)
    scale, (_, left, height, width) = TASKS[task].get("scale", 1), window or (0, 0, 24, 32)
    with tifffile.TiffFile(target) as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZCYX")
        assert tiff.series[0].shape == (3, 2, height * scale, width * scale)
        assert (np.diff(tiff.asarray().mean((2, 3)).ravel()) > 0).all()
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "α-tubulin"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeY"]) == (0.1 / scale, 0.2 / scale)
    assert pixels["Plane"][5]["PositionX"] == pytest.approx(1 + left * 1e-4, abs=1e-9)


@pytest.mark.parametrize("others", [False, True])
def test_ome_never_points_back_at_the_inputs(tmp_path, others):
    names = ["in.ome.tif", "next.ome.tif" if others else "in.ome.tif"]
    parts = [
        f'<TiffData FirstZ="{z}" IFD="{z}"><UUID FileName="{name}">urn:uuid:1</UUID></TiffData>'
        for z, name in enumerate(names)
    ]
    xml = tifffile.OmeXml()
    xml.addimage(np.uint8, (2, 24, 32), (2, 1, 1, 24, 32, 1), axes="ZYX")
    text = re.sub("<TiffData[^>]*>", "".join(parts), xml.tostring())
    tifffile.imwrite(tmp_path / names[0], scene(2), description=text, metadata=None)
    notes = restore(tmp_path / names[0], tmp_path / "out.tif", "denoise")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert ".ome.tif" not in tiff.pages[0].description
        assert ("OME" in notes) == others != tiff.is_ome


@pytest.mark.parametrize("imagej", [False, True])
def test_other_stacks_keep_their_axes(tmp_path, imagej):
    metadata = {"axes": "TZYX", "unit": "um"}
    options = {"imagej": imagej, "metadata": metadata, "resolution": (5, 5)}
    tifffile.imwrite(tmp_path / "in.tif", scene(2, 2), photometric="minisblack", **options)
    restore(tmp_path / "in.tif", tmp_path / "out.tif", "sr")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.series[0].axes, tiff.series[0].shape) == ("TZYX", (2, 2, 48, 64))
        assert tiff.pages[0].resolution == (10, 10)


@pytest.mark.parametrize(
    ("task", "name", "sidecar"),
    [
        ("sr", "in.png", "in.pgw"),
        ("deblur", "in.jpg", "in.JGW"),
        ("denoise", "in.webp", "in.wld"),
        ("despeckle", "in.bmp", "in.bpw"),
        ("sr", "in.tif", "in.tfw"),
        ("sr", "in.jpg", "in.jpg.aux.xml"),
        ("despeckle", "in.png", "in.png.aux.xml"),
    ],
)
def test_sidecars_place_an_image(tmp_path, task, name, sidecar):
    Image.fromarray(scene()).save(tmp_path / name)
    wkt = rasterio.CRS.from_string(PLACE["crs"]).to_wkt()
    if sidecar.endswith("xml"):
        place = f"<SRS>{wkt}</SRS><GeoTransform>500000,10,0,4600000,0,-10</GeoTransform>"
        (tmp_path / sidecar).write_text(f"<PAMDataset>{place}</PAMDataset>")
    else:
        (tmp_path / sidecar).write_text("10\r\n0\r\n0\r\n-10\r\n500005\r\n4599995\r\n")
        (tmp_path / "in.prj").write_text(wkt)
    assert "not kept" not in restore(tmp_path / name, tmp_path / "out.tif", task)
    with rasterio.open(tmp_path / "out.tif") as new:
        assert (new.bounds, new.crs) == ((500_000, 4_599_760, 500_320, 4_600_000), PLACE["crs"])
    assert "georeferencing" in restore(tmp_path / name, tmp_path / "out.png", task)


def test_a_sidecar_that_is_not_used_costs_nothing(tmp_path, monkeypatch):
    Image.fromarray(scene()).save(tmp_path / "in.png")
    (tmp_path / "in.png.aux.xml").write_text('<PAMDataset><PAMRasterBand band="1"/></PAMDataset>')
    assert "not kept" not in restore(tmp_path / "in.png", tmp_path / "out.png", "denoise")
    monkeypatch.setattr("ered_onnx._files.images.find_spec", lambda name: None)
    assert "'sar' extra" in restore(tmp_path / "in.png", tmp_path / "out.png", "denoise")


@every_task
@pytest.mark.parametrize("points", [1, 4])
def test_pixel_is_point_stays_where_it_is(tmp_path, task, points):
    corners = [(0, 0), (30, 0), (0, 20), (30, 20)][:points]
    ties = [number for x, y in corners for number in (x, y, 0, 5 + x / 100, 52 - y / 100, 0)]
    keys = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326)
    tags = [(33922, "d", len(ties), ties), (34735, "H", len(keys), keys)]
    tags += [(33550, "d", 3, (0.01, 0.01, 0))] * (points == 1)
    tifffile.imwrite(tmp_path / "in.tif", scene(), extratags=tags)
    restore(tmp_path / "in.tif", tmp_path / "out.tif", task, window=(2, 4, 20, 24))
    scale = TASKS[task].get("scale", 1)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert tiff.geotiff_metadata["GTRasterTypeGeoKey"] == 2
        ties = np.reshape(tiff.pages[0].tags[33922].value, (points, 6))
    # Here whole numbers are the centres of pixels.
    cols, rows = ((ties[:, :2] + 0.5) / scale - 0.5 + [4, 2]).T
    np.testing.assert_allclose(ties[:, 3:5].T, [5 + cols / 100, 52 - rows / 100], atol=1e-9, rtol=0)


@pytest.mark.parametrize("place", [PLACE, {}])
@pytest.mark.parametrize(("units", "level"), [("db", 40), ("intensity", 1e4), ("amplitude", 100)])
def test_complex_data_is_labelled_with_the_units_written(tmp_path, place, units, level):
    shape = {"width": 32, "height": 24, "count": 1, "dtype": "complex64"}
    with rasterio.open(tmp_path / "in.tif", "w", **shape, **place) as made:
        made.write(np.exp(1j * scene(1).astype(float)) * scene(1) / 1.45)
        made.update_tags(**({"UNITS": "amplitude"} if place else {}))
    restore(tmp_path / "in.tif", tmp_path / "out.tif", "despeckle", sar=units)
    with rasterio.open(tmp_path / "out.tif") as new:
        labels = [new.units[0], new.tags()["UNITS"]] if place else new.tags().values()
        assert [text.lower() for text in labels].count(units) == 1 + bool(place)
        assert new.read().mean() == pytest.approx(level, rel=0.25)


def test_whatever_else_is_dropped_is_named(tmp_path):
    image, text = Image.fromarray(scene()), PngImagePlugin.PngInfo()
    text.add_text("Title", "discs")
    text.add(b"gAMA", (100_000).to_bytes(4))
    image.save(tmp_path / "a.png", pnginfo=text)
    image.save(tmp_path / "b.jpg", "MPO", comment="mine", save_all=True, append_images=[image])
    tifffile.imwrite(tmp_path / "c.tif", scene(), extratags=[(33723, "B", 4, b"\x1c\2\0\0")])
    tifffile.imwrite(tmp_path / "d.tif", scene(), ome=True)
    for name, target, words in (
        ("a.png", "out.tif", "tone curve.*text"),
        ("b.jpg", "out.jpg", "comment.*further images"),
        ("c.tif", "out.tif", "IPTC"),
        ("d.tif", "out.png", "OME"),
    ):
        assert re.search(words, restore(tmp_path / name, tmp_path / target, "denoise"))
    assert "not kept" not in restore(tmp_path / "a.png", tmp_path / "out.png", "denoise")


def test_a_crs_that_geotiff_cannot_hold_goes_into_a_sidecar(tmp_path):
    pole = rasterio.CRS.from_proj4(
        "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371229"
    )
    for name, crs in (("pole", pole), ("plain", PLACE["crs"])):
        place = PLACE | {"crs": crs, "dtype": "uint8"}
        with rasterio.open(tmp_path / f"{name}.tif", "w", "GTiff", 32, 24, 1, **place) as made:
            made.write(scene(1))
    for name in ("pole", "plain"):  # the second must not inherit the first one's sidecar
        notes = restore(tmp_path / f"{name}.tif", tmp_path / "out.tif", "sr")
        with rasterio.open(tmp_path / f"{name}.tif") as a, rasterio.open(tmp_path / "out.tif") as b:
            assert a.crs and a.crs == b.crs and a.bounds == b.bounds
        assert ("keep out.tif.aux.xml" in notes) == (name == "pole")
    assert "not kept in TIFF: its CRS" in restore(tmp_path / "pole.tif", BytesIO(), "denoise")


def test_xmp_no_longer_lists_a_gain_map(tmp_path):
    packet = (
        '<rdf:Description xmlns:rdf="rdf" xmlns:dc="dc" dc:title="Zoë" hdrgm:Version="1.0" '
        'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" '
        'xmlns:Item="http://ns.google.com/photos/1.0/container/item/" '
        'xmlns:C="http://ns.google.com/photos/1.0/container/"><C:Directory><rdf:li>'
        '<C:Item Item:Semantic="GainMap"/></rdf:li></C:Directory><dc:rights>Mine</dc:rights>'
        "</rdf:Description>"
    )
    Image.fromarray(scene()).save(tmp_path / "in.jpg", xmp=packet.encode())
    restore(tmp_path / "in.jpg", tmp_path / "out.jpg", "denoise")
    with Image.open(tmp_path / "out.jpg") as result:
        root = ElementTree.fromstring(result.info["xmp"])
    assert root.attrib == {"{dc}title": "Zoë"} and [x.text for x in root] == ["Mine"]


def test_exif_too_large_for_jpeg_loses_only_the_tag_that_is_named(tmp_path):
    exif = Image.Exif()
    exif[0x010F], exif[0x8769] = "Acme", {0x927C: bytes(70_000), 0x8827: 800}
    Image.fromarray(scene()).save(tmp_path / "in.png", exif=exif)
    notes = restore(tmp_path / "in.png", tmp_path / "out.jpg", "denoise")
    assert "not kept in JPEG: the EXIF tag MakerNote" in notes and notes.count("EXIF") == 1
    with Image.open(tmp_path / "out.jpg") as result:
        kept = result.getexif()
        assert kept[0x010F] == "Acme" and kept.get_ifd(0x8769) == {0x8827: 800}


def test_ome_states_the_results_byte_order(tmp_path):
    tifffile.imwrite(tmp_path / "in.ome.tif", scene(2) * np.uint16(256), byteorder=">")
    text = tifffile.tiffcomment(tmp_path / "in.ome.tif")
    tifffile.tiffcomment(
        tmp_path / "in.ome.tif", text.replace("<Pixels", '<Pixels BigEndian="true"')
    )
    restore(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif", "denoise")
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as result:
        assert result.byteorder == "<" and 'BigEndian="false"' in result.ome_metadata
