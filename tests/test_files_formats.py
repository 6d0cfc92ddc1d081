"""Formats that are only read come in at their full depth, as other libraries wrote them."""

import base64
import gzip
import struct
import zlib
from io import BytesIO

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from ered_onnx._files.images import check_output, open_image, read_array
from ered_onnx._files.kernels.loading import read_kernel
from ered_onnx._files.metadata.png_chunks import chunk
from ered_onnx._jobs.listing import pair_up, passed_over_line
from ered_onnx.errors import InputError, MissingExtraError

pytestmark = pytest.mark.filterwarnings("error")
RAMPS = np.dstack([np.add.outer(np.arange(32) * 3, np.arange(48) * k) for k in (1, 2, 3)])
RAMPS = RAMPS.astype(np.uint8)
# 96×64 in 10 bits: red is 300 + 4·column, green 300 + 4·row and blue 500, to be turned clockwise.
HEIC = base64.b64decode(
    "AAAAHGZ0eXBoZWl4AAAAAG1pZjFoZWl4bWlhZgAAAehtZXRhAAAAAAAAACFoZGxyAAAAAAAAAABwaWN0AAAAAAAAAAAA"
    "AAAAAAAAAEZpbG9jAAAAAERAAAMAAQAAAAACDAABAAAAAAAAANsAAgAAAAAC5wABAAAAAAAAADYAAwAAAAADHQABAAAA"
    "AAAAACUAAABiaWluZgAAAAAAAwAAABVpbmZlAgAAAAABAABodmMxAAAAABVpbmZlAgAAAQACAABFeGlmAAAAACppbmZl"
    "AgAAAQADAABtaW1lAGFwcGxpY2F0aW9uL3JkZit4bWwAAAAAAA5waXRtAAAAAAABAAAA3WlwcnAAAAC9aXBjbwAAAHVo"
    "dmNDAQQIAAAAnbgAAAAAHvAA/P36+gAADwNgAAEAF0ABDAH//wQIAAADAJ24AAADAAAeugJAYQABAClCAQEECAAAAwCd"
    "uAAAAwAAHqAwgQTZbqSSmubgIaDAgAAADIAAAAMAhGIAAQAHRAHBcrAiQAAAABNjb2xybmNseAABAA0ABoAAAAAUaXNw"
    "ZQAAAAAAAABgAAAAQAAAABBwaXhpAAAAAAMKCgoAAAAJaXJvdAMAAAAYaXBtYQAAAAAAAAABAAEFgQIDBIUAAAAoaXJl"
    "ZgAAAAAAAAAOY2RzYwACAAEAAQAAAA5jZHNjAAMAAQABAAABPm1kYXQAAADXKAGvBPjlx/992ue45vK0aPdut/p2LPk6"
    "XwG7+X3Ety8zKuU/dGOMffItTeGyVpD3Mq6MsZHqBLvIQzsYQpwREHFYVZd4g/Ymjo4DQ+2lvlevFfCTCrL7ubz4+cuy"
    "uRBqgGxy7UXfFNkoxtB3nN4Bwdyy6wI0LYEDBmzCFuBaIZAFHfc57gxYyTK6aqi+3AayasujRGGb/YsYyN9FxynHsotP"
    "ekW3bd2KmaX1uLXZ9AVMUTewzlDBvCoPqjFhhVakc05+v8d/Gv0nLqpXmXuZDE80zWjvcYAAAAAGRXhpZgAATU0AKgAA"
    "AAgAAgEPAAIAAAAFAAAAJgESAAMAAAABAAYAAAAAAABBY21lAAA8eDp4bXBtZXRhIHhtbG5zOng9ImFkb2JlOm5zOm1l"
    "dGEvIi8+"
)


def counts(bits, *channels):
    return np.random.default_rng(0).integers(0, 2**bits, (20, 30, *channels), np.uint16)


def notes(path):
    with open_image(path) as image:
        return " ".join(check_output(path.with_name("out.tif"), image))


MODES = {
    "RGB": "avif jp2 ppm tga pcx qoi sgi dds dib ico",
    "P": "gif tga blp",
    "L": "gif j2k pgm",
    "1": "pbm xbm msp",
}


@pytest.mark.parametrize(("suffix", "mode"), [(x, m) for m in MODES for x in MODES[m].split()])
def test_what_pillow_reads(tmp_path, capfd, suffix, mode):
    path = tmp_path / f"in.{suffix}"
    Image.fromarray(RAMPS).convert(mode).save(path)
    with Image.open(path) as image:
        expected = np.asarray(image.convert("L" if mode in "1L" else "RGB")) / 255
    np.testing.assert_allclose(read_array(path), expected, atol=1e-6)
    content = path.read_bytes()
    np.testing.assert_allclose(read_array(path.rename(tmp_path / "unnamed")), expected, atol=1e-6)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"\A.*\Z"):
        read_array(path)
    assert capfd.readouterr() == ("", "")


def sgi(pixels, runs):
    rows = np.moveaxis(pixels[::-1], 2, 0).reshape(-1, 30).astype(">u2")
    header = struct.pack(">HBBHHHH", 474, runs, 2, 3, 30, 20, 3).ljust(512, b"\0")
    if not runs:
        return header + rows.tobytes()
    packed = [b"\0\x9c" + r[:28].tobytes() + b"\0\2" + r[28:29].tobytes() + b"\0\0" for r in rows]
    starts = 512 + 8 * len(rows) + len(packed[0]) * np.arange(len(rows))
    tables = np.array([starts, [len(packed[0])] * len(rows)], ">u4")
    return header + tables.tobytes() + b"".join(packed)


@pytest.mark.parametrize(
    ("bits", "encode"),
    [
        (10, lambda x: imagecodecs.avif_encode(x, level=100, bitspersample=10, speed=10)),
        (12, lambda x: imagecodecs.avif_encode(x, level=100, bitspersample=12, speed=10)),
        (16, lambda x: imagecodecs.jpeg2k_encode(x, reversible=True)),
        (12, lambda x: imagecodecs.jpeg2k_encode(x, reversible=True, bitspersample=12)),
        (16, lambda x: cv2.imencode(".ppm", x[..., ::-1])[1]),
        (16, lambda x: cv2.imencode(".ppm", x[..., ::-1], [cv2.IMWRITE_PXM_BINARY, 0])[1]),
        (12, lambda x: b"P6\r\n# 12 bits\n30 20\n4095\n" + x.astype(">u2").tobytes()),
        (16, lambda x: cv2.imencode(".pfm", x[..., ::-1] / np.float32(65535))[1]),
        (16, lambda x: sgi(x, runs=False)),
        (16, lambda x: sgi(x, runs=True)),
    ],
)
def test_deep_colour_keeps_every_bit(tmp_path, bits, encode):
    pixels = counts(bits, 3)
    pixels[:, -1] = pixels[:, -2]
    (tmp_path / "in").write_bytes(bytes(encode(pixels)))
    np.testing.assert_allclose(read_array(tmp_path / "in") * (2**bits - 1), pixels, atol=0.01)
    assert ("white is" in notes(tmp_path / "in")) == (bits < 16)


def test_fits_counts_are_unsigned_and_every_plane_is_read(tmp_path):
    cube = np.moveaxis(counts(16, 2), 2, 0)
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": 3, "NAXIS1": 30, "NAXIS2": 20, "NAXIS3": 2}
    lines = [f"{key:8}= {value:>20}" for key, value in {**cards, "BZERO": 32768}.items()]
    header = "".join(line.ljust(80) for line in [*lines, "END"]).ljust(2880).encode()
    (tmp_path / "in.fits").write_bytes(header + (cube - 32768.0).astype(">i2").tobytes())
    with open_image(tmp_path / "in.fits") as image:
        seen = [page[:, :] * 65535 for page in image.pages]
    np.testing.assert_allclose(seen, cube[:, ::-1], atol=0.01)
    assert notes(tmp_path / "in.fits") == "not kept in TIFF: its FITS header"


def test_photoshop_gives_its_merged_image(tmp_path):
    header = struct.pack(">4sH6xHIIHH14x", b"8BPS", 1, 3, 32, 48, 8, 3)
    (tmp_path / "in.psd").write_bytes(header + np.moveaxis(RAMPS, 2, 0).tobytes())
    np.testing.assert_allclose(read_array(tmp_path / "in.psd"), RAMPS / 255, atol=1e-6)
    assert "layers" in notes(tmp_path / "in.psd")


def test_heic_is_deep_and_turned_once(tmp_path, monkeypatch):
    pytest.importorskip("pi_heif")
    (tmp_path / "in.heic").write_bytes(HEIC)
    rows, cols = np.mgrid[:64, :96]
    stored = np.dstack([300 + 4 * cols, 300 + 4 * rows, np.full_like(rows, 500)])
    with open_image(tmp_path / "in.heic") as image:
        np.testing.assert_allclose(image.pages[0][:, :] * 1023, np.rot90(stored, -1), atol=10)
        assert image.lossy and image.tone.camera
    monkeypatch.setattr("ered_onnx._extras.find_spec", lambda name: None)
    with pytest.raises(MissingExtraError, match="'heic' extra"):
        open_image(tmp_path / "in.heic")


def test_a_gif_that_moves_is_refused_and_a_still_one_is_a_kernel(tmp_path):
    image = Image.fromarray(RAMPS[..., 0])
    image.save(tmp_path / "in.gif", save_all=True, append_images=[image.rotate(180)])
    with pytest.raises(InputError, match="2 frames"):
        open_image(tmp_path / "in.gif")
    for name in ("k.gif", "k.tga", "k.pgm"):
        image.save(tmp_path / name)
        np.testing.assert_allclose(read_kernel(str(tmp_path / name)), RAMPS[..., 0] / 255)


def one_strip(path, content, tags):
    content += bytes(len(content) % 2)
    tags = sorted({273: 8, 278: tags[257], 279: len(content), **tags}.items())
    table = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags)
    directory = struct.pack("<H", len(tags)) + table + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(content)) + content + directory)


def test_a_fax_reads_as_libtiff_has_it(tmp_path, capfd):
    # In T.4's codes: runs of 2 and 3, a pair of empty runs, and a row coded against that one.
    first = "001 0111 10  001 00110101 0000110111  001 0111 10  1"
    bits = (first + " 0001 1 1 1" + " 000000000001" * 2).replace(" ", "")
    content = np.packbits([int(bit) for bit in bits]).tobytes()
    one_strip(tmp_path / "in.tif", content, {256: 16, 257: 2, 258: 1, 259: 4, 262: 0})
    with Image.open(tmp_path / "in.tif") as image:
        np.testing.assert_array_equal(read_array(tmp_path / "in.tif"), np.asarray(image))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_every_page_of_a_fax(tmp_path, compression):
    pages = [Image.fromarray(plane) for plane in np.moveaxis(counts(1, 3) > 0, 2, 0)]
    options = {"compression": compression, "save_all": True, "append_images": pages[1:]}
    pages[0].save(tmp_path / "in.tif", **options)
    with open_image(tmp_path / "in.tif") as image:
        np.testing.assert_array_equal([page[:, :] for page in image.pages], pages)


@pytest.mark.parametrize("orientation", [1, 3, 6])
def test_old_style_jpeg_in_a_tiff(tmp_path, capfd, orientation):
    Image.fromarray(RAMPS).save(buffer := BytesIO(), "JPEG", quality=95)
    jpeg = buffer.getvalue()
    # As scanners wrote it: the strip is the bare scan, and the tables are apart from it.
    scan = jpeg.index(b"\xff\xda") + 14
    tags = {256: 48, 257: 32, 258: 8, 259: 6, 262: 6, 274: orientation, 277: 3, 512: 1}
    tags |= {513: 8, 514: scan, 273: 8 + scan, 279: len(jpeg) - scan}
    one_strip(tmp_path / "in.tif", jpeg, tags)
    shown = Image.fromarray(RAMPS)
    shown.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(shown))
    np.testing.assert_allclose(read_array(tmp_path / "in.tif") * 255, expected, atol=8)
    assert capfd.readouterr() == ("", "")


def test_a_tiff_in_ycbcr(tmp_path):
    stored = np.asarray(Image.fromarray(RAMPS).convert("YCbCr"))
    tifffile.imwrite(tmp_path / "in.tif", stored, photometric="ycbcr", subsampling=(1, 1))
    np.testing.assert_allclose(read_array(tmp_path / "in.tif") * 255, RAMPS, atol=3.1)


def test_a_folder_names_its_results_and_counts_the_rest(tmp_path):
    expected = {
        "a.jpg": "a.jpg",
        "b.AVIF": "b.png",
        "c.gif": "c.gif.png",
        "c.png": "c.png",
        "d.jp2": "d.tif",
        "e.img": "e.tif",
        "f.dat": "f.tif",
        "map.gif": "map.tif",
    }
    sidecars = ["a.jgw", "a.prj", "c.png.aux.xml", "e.hdr", "f.hdr", "map.gfw", ".DS_Store"]
    for name in [*expected, *sidecars, "x.txt", "y.TXT", "z.cr2", "lonely.hdr", "g.dat", "README"]:
        (tmp_path / name).write_text("?")
    pairs, passed_over = pair_up([tmp_path], tmp_path / "out", None)
    assert {source.name: target.name for source, target in pairs} == expected
    assert passed_over == {".txt": 2, ".cr2": 1, ".hdr": 1, ".dat": 1, "no suffix": 1}
    assert passed_over_line(passed_over).startswith("passed over 6 files: 2 .txt, 1 ")


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
@pytest.mark.parametrize("saved", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_cut_short_before_an_end_marker_gets_a_note(tmp_path, face, mode, saved):
    path, pixels = tmp_path / "in.jpg", (face * 255).astype(np.uint8)
    pixels[-32:, -32:] = 128  # as grey as missing blocks are
    Image.fromarray(pixels).convert(mode).save(path, **saved)
    assert "cut short" not in notes(path)
    content = path.read_bytes()
    for share in (0.5, 0.7, 0.9):
        path.write_bytes(content[: int(len(content) * share)] + b"\xff\xd9")
        try:
            assert "cut short" in notes(path)
        except InputError:
            assert saved.get("progressive")  # the cut fell in a table between two scans


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (bytes(128) + b"DICM", "a DICOM file"),
        (b"II*\0\xff\xff".ljust(128, b"\0") + b"DICM", "a DICOM file"),
        (b"\x08\0\x05\0CS\x0a\0ISO_IR 100", "a DICOM file"),
        (b"\x0e\x03\x13\x01", "an HDF4 file"),
        (b"II*\0\x10\0\0\0CR\x02", "a camera's raw file"),
        (b"<!DOCTYPE html>", "a web page"),
        (gzip.compress(b"text", mtime=0), "an archive"),
    ],
)
def test_a_refusal_names_what_the_file_is(tmp_path, start, kind):
    (tmp_path / "in").write_bytes(start + bytes(600))
    with pytest.raises(InputError, match=f"it is {kind}"):
        read_array(tmp_path / "in")


def test_a_png_that_lacks_rows_is_refused_and_a_black_row_is_not(tmp_path, capfd):
    path, pixels = tmp_path / "in.png", np.pad(RAMPS, [(0, 1), (0, 0), (0, 0)])
    Image.fromarray(pixels).save(path)
    np.testing.assert_allclose(read_array(path) * 255, pixels, atol=0.01)
    half = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels[:16]))
    path.write_bytes(path.read_bytes()[:33] + chunk(b"IDAT", half) + chunk(b"IEND", b""))
    with pytest.raises(InputError, match="Not enough image data"):
        read_array(path)
    assert capfd.readouterr() == ("", "")
