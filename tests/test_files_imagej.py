"""ImageJ's files keep their values and colours, and ImageJ itself reads what we write."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from test_examples import need

from ered_onnx._files.images import check_output, create_image, open_image
from ered_onnx._grid import Grid

JAR = Path("/usr/share/java/ij.jar")  # Debian's package imagej
RNG = np.random.default_rng(0)
RAMP = np.arange(256, dtype=np.uint8)
GREEN, MAGENTA = np.outer([0, 1, 0], RAMP).astype("u1"), np.outer([1, 0, 1], RAMP).astype("u1")
HEAT = (3 * np.arange(256) - np.c_[[0, 255, 510]]).clip(0, 255).astype("u1")
VALUES = RNG.integers(0, 256, (2, 2, 20, 24), np.uint8)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target, window=None):
    """Write the pages back unchanged, and return the notes."""
    with open_image(Path(source)) as image:
        like = image.crop(*window) if window else image
        with create_image(Path(target), like, Grid()) as writer:
            for page in like.pages:
                writer.write(page[:, :])
        return " ".join(check_output(Path(target), like))


def coloured(name, values, table, imagej=True, **more):
    tifffile.imwrite(name, values, imagej=imagej, colormap=table.astype("u2") << 8, **more)
    return name


def two_colours(name, dtype="u1"):
    extras = {"LUTs": [GREEN, MAGENTA], "Ranges": (0, 99, 5, 200), "Labels": list("abcd")}
    metadata = {"axes": "ZCYX", "mode": "composite", "ROI": b"Iout" + bytes(60), **extras}
    tifffile.imwrite(name, VALUES.astype(dtype), imagej=True, byteorder=">", metadata=metadata)
    return name


@pytest.mark.parametrize(
    ("table", "imagej", "dtype"),
    [(GREEN, True, "u1"), (HEAT, True, "u1"), (GREEN, False, "u1"), (HEAT, True, "u2")],
)
def test_a_lookup_table_leaves_the_values_grey_and_is_kept(table, imagej, dtype):
    values = VALUES[0, 0].astype(dtype)
    assert not copy(coloured("in.tif", values, table, imagej), "out.tif")
    with tifffile.TiffFile("out.tif") as result:
        np.testing.assert_array_equal(result.asarray(), values)
        np.testing.assert_array_equal(result.pages[0].colormap >> 8, table)
    assert "its lookup table" in copy("in.tif", "out.png")
    np.testing.assert_array_equal(Image.open("out.png"), values)


@pytest.mark.parametrize("colours", [16, 256])
def test_a_photograph_in_indexed_colour_is_still_looked_up(face, colours):
    indexed = Image.fromarray((face * 255).astype("u1")).quantize(colours)
    table = np.zeros((256, 3), "u1")
    table[:colours] = np.reshape(indexed.getpalette(), (-1, 3))[:colours]
    copy(coloured("in.tif", np.asarray(indexed), table.T), "out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), indexed.convert("RGB"))


def test_channels_keep_their_colours_and_a_selection_goes_with_the_size():
    assert not copy(two_colours("in.tif"), "out.tif")
    assert "selections" in copy("in.tif", "part.tif", (1, 2, 9, 9))
    with tifffile.TiffFile("out.tif") as whole, tifffile.TiffFile("part.tif") as part:
        np.testing.assert_array_equal(whole.asarray(), VALUES)
        assert "ROI" in whole.imagej_metadata and "ROI" not in part.imagej_metadata
        for kept in (whole.imagej_metadata, part.imagej_metadata):
            np.testing.assert_array_equal(kept["LUTs"], [GREEN, MAGENTA])
            assert (kept["Ranges"], kept["Labels"]) == ((0, 99, 5, 200), list("abcd"))


def test_imagej_sees_the_values_and_colours_of_every_kind_of_result():
    need(JAR.exists() and shutil.which("javac"), "Debian's imagej, and a JDK")
    expected = {}
    for dtype in ("u1", "u2", "i2", "f4"):
        # Several strips each, of which the last is short.
        planes = RNG.integers(0, 256 if dtype == "u1" else 30_000, (3, 530, 500)).astype(dtype)
        kinds = {"grey": (planes[0], {}), "stack": (planes, {"imagej": True})}
        if dtype[0] == "u":
            kinds["rgb"] = (np.moveaxis(planes, 0, 2), {"photometric": "rgb"})
            kinds["planar"] = (planes, {"photometric": "rgb", "planarconfig": "separate"})
            kinds["rgbs"] = (np.moveaxis([planes, planes[::-1]], 1, 3), {"photometric": "rgb"})
        for kind, (values, options) in kinds.items():
            tifffile.imwrite(name := f"{kind}-{dtype}.tif", values, **options)
            expected[name] = np.moveaxis(values, -1, -3) if "rgb" in kind else values
    colours = {}
    for dtype in ("u1", "u2"):
        green = coloured(f"green-{dtype}.tif", VALUES[0, 0].astype(dtype), GREEN)
        both = two_colours(f"two-{dtype}.tif", dtype)
        expected |= {green: VALUES[0, 0], both: VALUES}
        colours |= {green: ["00ff00"], both: ["00ff00", "ff00ff"]}
    for name in expected:
        copy(name, f"out/{name}")
    command = ["java", "-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1", "-cp", JAR]
    command += [Path(__file__).with_name("imagej.java"), *expected]
    ended = subprocess.run(command, cwd="out", capture_output=True, text=True, timeout=200)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    shown = {name: tables for name, *tables in map(str.split, ended.stdout.splitlines())}
    assert {name: shown[name] for name in colours} == colours
    for name, values in expected.items():
        np.testing.assert_array_equal(np.fromfile(f"out/{name}.seen", ">f4"), values.ravel(), name)
