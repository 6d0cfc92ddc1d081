"""Input and output that are not paths, and what a signal leaves behind."""

import gzip
import os
import signal
import subprocess
import sys
import tempfile
from io import BytesIO, StringIO
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ered_onnx import InputError, OutputError, restore_file
from ered_onnx._cli import restoring
from ered_onnx._files.limits import TooLargeError, pixel_limit

PIXELS = np.random.default_rng(0).integers(60, 200, (24, 32, 3), np.uint8)
QUICK = {"denoiser": lambda x, sigma: 0.9 * x + 0.05, "noise": 5}


def encoded(kind):
    Image.fromarray(PIXELS).save(content := BytesIO(), kind)
    return content.getvalue()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The system's temporary folder, which every test must leave empty."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.chdir(tmp_path)
    yield
    assert not [path for path in folder.iterdir() if "ered" in path.name]


@pytest.mark.parametrize(
    ("kind", "suffix", "expected"),
    [("JPEG", None, "jpg"), ("TIFF", None, "tif"), ("PPM", None, "png"), ("PNG", "npy", "npy")],
)
def test_bytes_and_file_objects_give_what_a_path_gives(kind, suffix, expected):
    Path("in").write_bytes(content := encoded(kind))
    restore_file("in", f"out.{expected}", "denoise", **QUICK)
    for source in (content, BytesIO(content)):
        restore_file(source, result := BytesIO(), "denoise", suffix=suffix, **QUICK)
        assert result.getvalue() == Path(f"out.{expected}").read_bytes()


@pytest.mark.parametrize(
    ("source", "more", "message"),
    [
        (b"", {}, "cannot read the input: it is empty"),
        (encoded("PNG")[:200], {}, "cannot read the input: "),
        (encoded("PNG"), {"reference": b"hello"}, "cannot read the reference: "),
        (encoded("PNG"), {"suffix": "/../x.png"}, "'/../x.png' is not a format's suffix"),
        (StringIO("text"), {}, "an input is a path, bytes or a binary file object"),
    ],
)
def test_an_error_names_no_temporary_file_and_writes_nothing(source, more, message):
    with pytest.raises(InputError) as refusal:
        restore_file(source, result := BytesIO(), "denoise", **QUICK, **more)
    assert str(refusal.value).startswith(message) and not result.getvalue()


@pytest.mark.parametrize(
    "how", [{"task": "denoise"}, {"task": "despeckle", "series": True, "sar": "amplitude"}]
)
def test_bytes_cannot_name_another_file(tmp_path, how):
    pytest.importorskip("rasterio")
    Image.fromarray(PIXELS).save(other := tmp_path / "other.png")
    source = f"<SimpleSource><SourceFilename>{other}</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Byte" band="1">{source}</VRTRasterBand>'
    vrt = f'<VRTDataset rasterXSize="32" rasterYSize="24">{band}</VRTDataset>'
    Path("in.vrt").write_text(vrt)
    assert restore_file("in.vrt", "out.tif", "denoise", **QUICK)
    with pytest.raises(InputError, match="must come as a path"):
        restore_file(vrt.encode(), BytesIO(), **how)


def test_a_geotiff_comes_as_bytes_unless_it_names_its_overviews():
    rasterio = pytest.importorskip("rasterio")
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine.scale(10, -10)}
    with rasterio.open("in.tif", "w", "GTiff", 32, 24, 1, dtype="uint8", **place) as raster:
        raster.write(PIXELS[..., 0], 1)
    restore_file(Path("in.tif").read_bytes(), "out.tif", "denoise", **QUICK)
    with rasterio.open("out.tif") as result, rasterio.open("in.tif", "r+") as raster:
        assert result.crs == raster.crs
        raster.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(Path("out.tif").absolute()))
    with pytest.raises(InputError, match="names another file"):
        restore_file(Path("in.tif").read_bytes(), BytesIO(), "denoise", **QUICK)


def test_a_pixel_limit_is_checked_from_the_header():
    with pixel_limit(24 * 32 - 1), pytest.raises(TooLargeError) as refusal:
        restore_file(encoded("PNG")[:200], BytesIO(), "denoise")
    assert refusal.value.pixels == 24 * 32


def test_a_file_that_appears_meanwhile_is_not_overwritten():
    def appear(share):
        Path("out.png").write_text("someone's")

    for advance in (appear, pytest.fail):
        with pytest.raises(OutputError, match="exists"):
            restore_file(
                encoded("PNG"), "out.png", "denoise", overwrite=False, advance=advance, **QUICK
            )
    assert Path("out.png").read_text() == "someone's"


def test_two_runs_at_once_choose_different_names(run, monkeypatch):
    Path("photos").mkdir()
    Path("photos/a.png").write_bytes(encoded("PNG"))
    arguments, check = ("denoise", "photos", "photos/a.png", "--noise", 5), restoring.check_outputs

    def run_another(*chosen):
        monkeypatch.setattr(restoring, "check_outputs", check)
        assert run(*arguments).status == 0

    monkeypatch.setattr(restoring, "check_outputs", run_another)
    assert run(*arguments).status == 0
    assert run(*arguments, "--report", "report.png").refused("writes JSON")
    found = {x.as_posix() for x in (*Path().glob("photos-*"), *Path("photos").iterdir())}
    names = ("photos-denoised{}", "photos/a-denoised{}.png", "photos/a.png")
    assert found == {name.format(number) for name in names for number in ("", "-2")}


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_closed_or_full_standard_output_is_named(run, monkeypatch):
    Path("in.png").write_bytes(encoded("PNG"))
    monkeypatch.setattr(sys, "stdout", None)
    assert run("denoise", "in.png", "-o", "-").refused("standard output: it is closed")
    with Path("/dev/full").open("w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert run("--version").refused("standard output: No space left")


@pytest.mark.parametrize("part", ["input", "output", "gzip"])
def test_a_temporary_folder_without_room_is_named(part):
    resource = pytest.importorskip("resource")
    Path("in.png").write_bytes(encoded("PNG"))
    cards = ("SIMPLE  = T", "BITPIX  = 8", "NAXIS   = 2", "NAXIS1  = 99", "NAXIS2  = 99", "END")
    header = "".join(card.ljust(80) for card in cards).ljust(2880)
    Path("in.gz").write_bytes(gzip.compress(header.encode() + bytes(99 * 99)))
    source = {"input": encoded("PNG"), "output": "in.png", "gzip": "in.gz"}[part]
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OutputError, match=r"temporary folder .*scratch \(TMPDIR"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, before[1]))
            restore_file(source, BytesIO(), "denoise", **QUICK)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


HOST = """
import os, signal, sys, threading, time, ered_onnx
def stop(share):
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(60)
def work(source):
    ered_onnx.restore_file(source, "out/a.tif", "denoise", denoiser=lambda x, s: x, advance=stop)
if sys.argv[1] == "thread":
    threading.Thread(target=work, args=["in.png"]).start()
    time.sleep(60)
else:
    vars(os).pop("O_TMPFILE", None)  # as on other systems
    work(open("in.png", "rb"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals and unnamed files")
@pytest.mark.parametrize("where", ["main", "thread"])
def test_sigterm_ends_a_host_program_and_leaves_no_file(where):
    Path("in.png").write_bytes(encoded("PNG"))
    ended = subprocess.run([sys.executable, "-c", HOST, where], capture_output=True, timeout=50)
    assert (ended.returncode, ended.stderr) == (-signal.SIGTERM, b"")
    assert not os.listdir("out")  # noqa: PTH208
