"""A radar product is restored as it was downloaded or saved, like the rasters inside it."""

import shutil
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

from ered_onnx import restore_file, restore_files
from ered_onnx._files.images import check_output, open_image
from ered_onnx.errors import InputError, OutputError

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
INTENSITY = np.random.default_rng(0).gamma(4, 0.05 / 4, (32, 40)).astype(np.float32)
SPECKLE = {"looks": 4, "correlation": 0, "iterations": 1}
FLAGS = ("--looks", 4, "--correlation", 0, "--iterations", 1)
POINTS = [rasterio.control.GroundControlPoint(r, c, 5 + c, 9 - r) for r in (0, 31) for c in (0, 39)]
SAFE = Path("S1A_IW_GRDH.SAFE")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def zipped():
    for folder in ("measurement", "preview"):
        (SAFE / folder).mkdir(parents=True)
    for name, gain in (("measurement/vv", 900), ("measurement/vh", 400), ("preview/look", 99)):
        place = {"gcps": POINTS, "crs": "EPSG:4326", "dtype": "uint16"}
        with rasterio.open(SAFE / f"{name}.tiff", "w", "GTiff", 40, 32, 1, **place) as raster:
            raster.write(gain * np.sqrt(INTENSITY), 1)
    return Path(shutil.make_archive("S1A_IW_GRDH", "zip", base_dir=SAFE))


def listed(folder):
    return sorted(x.relative_to(folder).as_posix() for x in Path(folder).rglob("*") if x.is_file())


def test_a_zipped_product_gives_what_its_folder_gives(zipped, run):
    restore_files(SAFE, "unpacked", "despeckle", **SPECKLE)
    assert run("despeckle", zipped, "-o", "calm", *FLAGS).status == 0
    assert listed("calm") == listed("unpacked") and len(listed("calm/measurement")) == 2
    for name in listed("calm/measurement"):
        results = (tifffile.imread(f"{x}/measurement/{name}") for x in ("calm", "unpacked"))
        np.testing.assert_array_equal(*results)
    assert "2 already done" in run("despeckle", zipped, "-o", "calm", *FLAGS).out
    restore_file(zipped / "measurement/vv.tiff", "vv.tif", "despeckle", **SPECKLE)
    with rasterio.open("vv.tif") as result:
        assert [(p.row, p.x) for p in result.gcps[0]] == [(p.row, p.x) for p in POINTS]
    assert Path("vv.tif").read_bytes() == Path("calm/measurement/vv.tiff").read_bytes()


def test_a_folder_of_downloads_gives_a_folder_for_each(zipped):
    Path("downloads").mkdir()
    shutil.copy(zipped, "downloads/second.SAFE.zip")
    for path in (zipped, SAFE):
        shutil.move(path, "downloads")
    outcomes = restore_files("downloads", "calm", "despeckle", **SPECKLE)
    assert [outcome.status for outcome in outcomes] == ["restored"] * 4
    assert {x.target.parts[1] for x in outcomes} == {SAFE.name, "second.SAFE"}


def test_a_misused_or_damaged_archive_gets_one_line(zipped, run):
    assert run("despeckle", zipped, "-o", "one.tif").refused("holds 2 rasters")
    assert run("despeckle", zipped, "--series", "-o", "calm").refused("co-registered")
    Path("cut.zip").write_bytes(zipped.read_bytes()[:-99])
    assert run("despeckle", "cut.zip").refused("zipped Sentinel-1 product")
    with zipfile.ZipFile("other.zip", "w") as archive:
        archive.writestr("notes.txt", "none")
    assert run("despeckle", "other.zip").refused("an archive")
    with zipfile.ZipFile("flipped.zip", "w") as archive:
        archive.write(SAFE / "measurement/vv.tiff")
    content = bytearray(Path("flipped.zip").read_bytes())
    content[1500] ^= 1
    Path("flipped.zip").write_bytes(content)
    assert run("despeckle", "flipped.zip", "-o", "one.tif").refused("CRC")
    assert not list(Path().glob(".ered*")) and not Path("one.tif").exists()


def snap(**bands):
    """A product laid out as SNAP saves it. A band of None is virtual."""
    Path("scene.data").mkdir()
    described = ""
    for name, values in bands.items():
        described += (
            f"<Spectral_Band_Info><BAND_NAME>{name}</BAND_NAME><NO_DATA_VALUE>0.0</NO_DATA_VALUE>"
            "<NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED>"
            f"{'<VIRTUAL_BAND>true</VIRTUAL_BAND>' * (values is None)}</Spectral_Band_Info>"
        )
        if values is not None:
            values.astype(">f4").tofile(f"scene.data/{name}.img")
            Path(f"scene.data/{name}.hdr").write_text(
                "ENVI\nsamples = 40\nlines = 32\nbands = 1\nheader offset = 0\ndata type = 4\n"
                f"interleave = bsq\nbyte order = 1\nband names = {{ {name} }}\n"
                "map info = {UTM,1.0,1.0,500000.0,4600000.0,10.0,10.0,31,North,WGS-84}\n"
            )
    Path("scene.dim").write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<Dimap_Document name="scene.dim">'
        "<Metadata_Id><METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE></Metadata_Id>"
        f"<Image_Interpretation>{described}</Image_Interpretation></Dimap_Document>"
    )
    return Path("scene.dim")


def test_each_band_of_a_dim_has_the_units_of_its_name():
    intensity = INTENSITY.copy()
    intensity[:4] = 0
    with np.errstate(divide="ignore"):
        decibels = np.nan_to_num(10 * np.log10(intensity), neginf=0)
    bands = {"Sigma0_VV": intensity, "Amplitude_VV": intensity**0.5, "Gamma0_VH_db": decibels}
    source = snap(**bands, Intensity_VV=None, elevation=INTENSITY)
    runs = restore_file(source, "calm.tif", "despeckle", **SPECKLE)
    assert [run.settings.sar for run in runs.values()] == ["intensity", "amplitude", "db"]
    assert "the band elevation" in " ".join(runs["Sigma0_VV"].notes)
    with rasterio.open("calm.tif") as result:
        assert result.descriptions == tuple(bands) and result.crs.to_epsg() == 32631
        assert result.units == ("intensity", "amplitude", "dB") and result.nodata == 0
        values = result.read()
    assert not values[:, :4].any() and values[0, 4:].std() < intensity[4:].std() / 2
    for other in (values[1, 4:] ** 2, 10 ** (values[2, 4:] / 10)):
        assert other.mean() == pytest.approx(values[0, 4:].mean(), rel=0.02)
    restore_file("scene.data/Sigma0_VV.img", "one.tif", "despeckle", **SPECKLE)
    np.testing.assert_allclose(tifffile.imread("one.tif"), values[0], rtol=1e-5)


def test_a_dim_is_copied_with_its_backscatter_replaced(run):
    intensity = INTENSITY * (np.arange(32) > 3)[:, None]
    amplitude = np.where(intensity, 900 * intensity**0.5, 7).astype(np.uint16)
    source = snap(Sigma0_VV=intensity, Amplitude_VH=amplitude, Intensity_VH=None, height=INTENSITY)
    # One band is of another type, byte order and nodata value.
    amplitude.astype("<u2").tofile("scene.data/Amplitude_VH.img")
    header = Path("scene.data/Amplitude_VH.hdr")
    header.write_text(header.read_text().replace("e = 4", "e = 12").replace("r = 1", "r = 0"))
    Path("scene.data/tie_point_grids").mkdir()
    Path("scene.data/tie_point_grids/latitude.img").write_bytes(b"grid")
    more = (
        '<DATA_FILE_PATH href="scene.data/Sigma0_VV.hdr" /><MDATTR name="orbit">\xb0 5</MDATTR>'
        '<TIE_POINT_GRID_FILE_PATH href="scene.data/tie_point_grids/latitude.hdr" />'
        "<Image_Display><Band_Statistics><STX_MAX>3</STX_MAX></Band_Statistics></Image_Display>"
    )
    text = source.read_text().replace(
        "VH</BAND_NAME><NO_DATA_VALUE>0", "VH</BAND_NAME><NO_DATA_VALUE>7"
    )
    source.write_text(text.replace("</Dimap", more + "</Dimap"), "latin-1")
    restore_file(source, "calm.tif", "despeckle", **SPECKLE)
    for _ in range(2):  # the second replaces the first
        outcome = run("despeckle", source, "-o", "out/r&\u5199.dim", *FLAGS)
        assert outcome.status == 0 and "not kept" not in outcome.out
    assert sorted(x.name for x in Path("out").iterdir()) == ["r&\u5199.data", "r&\u5199.dim"]
    folder = Path("out/r&\u5199.data")
    assert listed(folder) == listed("scene.data")
    for name in ("height.img", "height.hdr", "tie_point_grids/latitude.img"):
        assert (folder / name).read_bytes() == Path("scene.data", name).read_bytes()
    expected = tifffile.imread("calm.tif")
    found = np.fromfile(folder / "Sigma0_VV.img", ">f4").reshape(32, 40)
    np.testing.assert_array_equal(found, np.nan_to_num(expected[0]))
    with rasterio.open(folder / "Amplitude_VH.img") as band:
        assert band.dtypes == ("uint16",) and band.crs.to_epsg() == 32631
        np.testing.assert_allclose(band.read(1), np.nan_to_num(expected[1], nan=7), atol=0.51)
    tree = ElementTree.parse(folder.with_suffix(".dim"))
    addresses = [x.get("href") for x in tree.iter() if x.get("href")]
    assert addresses == [
        f"{folder.name}/{x}.hdr" for x in ("Sigma0_VV", "tie_point_grids/latitude")
    ]
    assert tree.findtext("MDATTR") == "\xb0 5" and tree.find(".//STX_MAX") is None
    assert run("despeckle", source, "--format", "dim", *FLAGS).status == 0
    with open_image(Path("scene-despeckled.dim"), radar=True) as image:
        assert image.names == ["Sigma0_VV", "Amplitude_VH"]


def test_a_dim_that_cannot_be_a_true_copy_is_refused_and_harms_nothing(run):
    source = snap(Sigma0_VV=INTENSITY)
    Path("other.data").mkdir()
    renamed = source.read_text().replace("</Dimap", '<x href="scene.data/a.hdr" /></Dimap')
    Path("renamed.dim").write_text(renamed)
    source.rename("kept.txt")
    before = sorted(Path().rglob("*"))
    for given, more, cause in (
        ("renamed.dim", ("-o", "scene.dim"), "part of the input"),
        ("renamed.dim", ("-o", "other.dim"), "other.data is in the way"),
        ("renamed.dim", ("-o", "a.dim", "--window", "0,0,16,16"), "window"),
        ("renamed.dim", ("-o", "-", "--format", "dim"), "needs a path"),
        ("scene.data/Sigma0_VV.img", ("-o", "a.dim"), "is not a .dim"),
    ):
        assert run("despeckle", given, *more, *FLAGS).refused(cause)

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restore_file("renamed.dim", "a.dim", "despeckle", advance=interrupt, **SPECKLE)
    assert sorted(Path().rglob("*")) == before


def test_a_dims_i_and_q_are_one_complex_band():
    source = snap(i_IW1_VV=3 * INTENSITY, q_IW1_VV=-4 * INTENSITY, Intensity_IW1_VV=None)
    with open_image(source, radar=True) as image:
        assert (image.names, image.units) == (["IW1_VV"], "amplitude")
        np.testing.assert_allclose(image.pages[0][:, :], 5 * INTENSITY, rtol=1e-6)
        assert "SNAP's metadata" in " ".join(check_output(Path("out.tif"), image))
        with pytest.raises(OutputError, match="calibrate in SNAP first"):
            check_output(Path("out.dim"), image)


def test_a_dim_is_restored_again_when_a_band_changes_and_refused_without_one():
    source = snap(Sigma0_VV=INTENSITY, Sigma0_VH=INTENSITY)

    def status():
        return restore_files(source, "calm", "despeckle", **SPECKLE)[0].status

    assert (status(), status()) == ("restored", "kept")
    (2 * INTENSITY).astype(">f4").tofile("scene.data/Sigma0_VH.img")
    assert status() == "restored"
    with pytest.raises(InputError, match="must come as a path"):
        restore_file(source.read_bytes(), "out.tif", "despeckle")
    for name, cause in (("VH", r"Sigma0_VH\.img is missing"), ("VV", r"scene\.data, is missing")):
        Path(f"scene.data/Sigma0_{name}.img").unlink()
        with pytest.raises(InputError, match=cause):
            open_image(source, radar=True)
