"""Images come in as a viewer shows them and go out as they came, by other libraries' account."""

import re
import struct
import subprocess
import sys
import tracemalloc

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps
from PIL.ExifTags import GPS, IFD, Base

from ered_onnx import restore_file
from ered_onnx._files.images import (
    check_output,
    create_image,
    open_image,
    read_array,
    write_array,
)
from ered_onnx._grid import Grid
from ered_onnx.errors import DivergenceError, InputError, OutputError

pytestmark = pytest.mark.filterwarnings("error")
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(shape, dtype=np.uint8):
    random = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return random.normal(0.5, 1, shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def write_image(path, pages, like, scale=1):
    with create_image(path, like, Grid.enlarged(scale)) as writer:
        for bands in pages:
            for band in bands:
                writer.write(band)


def copy(source, target, scale=1, rows=7, change=lambda x: x):
    """Pass a file through the reader and the writer, and return the notes."""

    def bands(page):
        large = change(page[:, :]).repeat(scale, 0).repeat(scale, 1)
        return (large[top : top + rows] for top in range(0, len(large), rows))

    with open_image(source) as image:
        write_image(target, map(bands, image.pages), image, scale)
        return " ".join(check_output(target, image, scale))


def visible(pixels, white):
    """What a page gives for grey, RGB or RGBA pixels."""
    if pixels.shape[2:] != (4,):
        return pixels / white
    return np.where(pixels[..., 3:] > 0, pixels[..., :3] / white, np.nan)


def pillow(path, mode=None):
    with Image.open(path) as image:
        return np.asarray(image.convert(mode) if mode else image)


@given(
    size=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    channels=st.sampled_from([(), (3,), (4,)]),
    dtype=st.sampled_from(["u1", "u2", "i2", "f2", "f4"]),
    layout=st.sampled_from([{}, {"rowsperstrip": 3}, {"tile": (16, 32)}, {"bigtiff": True}]),
    compression=st.sampled_from([None, "lzw", "zlib", "packbits"]),
    byteorder=st.sampled_from("<>"),
    planar=st.booleans(),
    rows=st.integers(1, 50),
    window=st.tuples(st.slices(40), st.slices(40)),
)
def test_any_tiff_reads_by_windows_and_comes_back(
    tmp_path_factory, size, channels, dtype, layout, compression, byteorder, planar, rows, window
):
    folder = tmp_path_factory.mktemp("tiff")
    pixels = noise(size + channels, dtype)
    stored = np.moveaxis(pixels, 2, 0) if planar and channels else pixels
    tifffile.imwrite(
        folder / "in.tif",
        stored,
        photometric="rgb" if channels else "minisblack",
        planarconfig=None if not channels else "separate" if planar else "contig",
        compression=compression,
        byteorder=byteorder,
        **layout,
    )
    white = 1 if dtype[0] == "f" else np.iinfo(dtype).max
    with open_image(folder / "in.tif") as image:
        seen = image.pages[0][window]
    assert seen.dtype == np.float32
    expected = visible(pixels, white)[window]
    np.testing.assert_allclose(seen, expected, rtol=1e-6)
    copy(folder / "in.tif", folder / "out.tif", rows=rows)
    np.testing.assert_array_equal(tifffile.imread(folder / "out.tif"), stored, strict=True)


@given(
    size=st.tuples(st.integers(1, 20), st.integers(1, 20)),
    channels=st.sampled_from([(), (1,), (3,), (4,)]),
    dtype=st.sampled_from(["u1", "<u2", ">u2", "f4", ">f8"]),
    order=st.sampled_from("CF"),
)
def test_any_array_comes_back_unclipped(tmp_path_factory, size, channels, dtype, order):
    folder = tmp_path_factory.mktemp("npy")
    pixels = noise(size + channels, np.dtype(dtype).newbyteorder("="))
    np.save(folder / "in.npy", pixels.astype(dtype, order=order))
    assert not copy(folder / "in.npy", folder / "out.npy")
    np.testing.assert_array_equal(np.load(folder / "out.npy"), pixels, strict=True)


@pytest.mark.parametrize("channels", [(), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_depth_and_alpha_survive(tmp_path, channels, dtype, suffix):
    pixels = noise((20, 30, *channels), dtype)
    cv2.imwrite(tmp_path / "in.png", pixels)
    expected = visible(pixels, np.iinfo(dtype).max)[..., :: -1 if channels else 1]
    np.testing.assert_allclose(read_array(tmp_path / "in.png"), expected, rtol=1e-6)
    assert not copy(tmp_path / "in.png", tmp_path / f"out.{suffix}")
    out = tmp_path / f"out.{suffix}"
    if suffix == "tif" and channels == (4,):  # OpenCV multiplies a TIFF's colours by its alpha
        written = tifffile.imread(out)[..., [2, 1, 0, 3]]
    else:
        written = cv2.imread(out, cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(written, pixels, strict=True)


@pytest.mark.parametrize("suffix", ["png", "TIFF", "webp", "bmp"])
@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "keyed"])
def test_modes_look_the_same_afterwards(tmp_path, mode, suffix):
    image = Image.fromarray(noise((20, 30, 4)))
    options = {"transparency": 3} if mode == "keyed" else {}
    image = image.convert("RGB").quantize(16) if mode in ("P", "keyed") else image.convert(mode)
    source, target = tmp_path / "снимок 写真.jpg", tmp_path / f"снимок 写真.{suffix}"
    image.save(source, "PNG", **options)
    copy(source, target)
    np.testing.assert_array_equal(pillow(target, "RGBA"), pillow(source, "RGBA"))
    np.testing.assert_allclose(
        np.atleast_3d(read_array(target))[..., 0],
        visible(pillow(source, "RGBA"), 255)[..., 0],
        rtol=1e-6,
    )


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
@pytest.mark.parametrize("grey", [True, False])
def test_palettes_are_looked_up(tmp_path, suffix, grey):
    indices, table = noise((9, 11)), noise((256, 1)).repeat(3, 1) if grey else noise((256, 3))
    image = Image.fromarray(indices)
    image.putpalette(table.tobytes())
    image.save(tmp_path / f"in.{suffix}")
    expected = table[indices, 0] if grey else table[indices]
    np.testing.assert_allclose(read_array(tmp_path / f"in.{suffix}"), expected / 255, rtol=1e-6)


def camera_exif(orientation):
    exif = Image.Exif()
    exif.update({Base.Orientation: orientation, Base.Make: "Acme", Base.Artist: "Zoë".encode()})
    exif[IFD.Exif] = {Base.ISOSpeedRatings: 800, Base.ExposureTime: 0.25, Base.MakerNote: b"\1\2"}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSLatitude: (52.0, 30.0, 1.5)}
    return exif


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    source, target = tmp_path / f"in.{suffix}", tmp_path / "out.png"
    Image.fromarray(noise((20, 30, 3))).save(source, exif=camera_exif(orientation).tobytes())
    with Image.open(source) as image:
        shown = np.asarray(ImageOps.exif_transpose(image))
    with open_image(source) as opened:
        np.testing.assert_allclose(opened.pages[0][3:9, 2:15], shown[3:9, 2:15] / 255, rtol=1e-6)
    copy(source, target)
    with Image.open(target) as image:
        np.testing.assert_array_equal(ImageOps.exif_transpose(image), shown)


@pytest.mark.parametrize("source", ["in.png", "in.tif", "in.jpg"])
@pytest.mark.parametrize("target", ["out.png", "out.tif", "out.jpg", "out.webp"])
def test_metadata_survives(tmp_path, source, target):
    # Given as EXIF, a TIFF's text would lose its accents already in Pillow.
    tags = {"tiffinfo": dict(camera_exif(6))} if source == "in.tif" else {"exif": camera_exif(6)}
    options = {**tags, "icc_profile": SRGB, "dpi": (300, 150)}
    Image.fromarray(noise((20, 30, 3))).save(tmp_path / source, **options)
    assert "not kept" not in copy(tmp_path / source, tmp_path / target, scale=2)
    with Image.open(tmp_path / target) as image:
        exif = image.getexif()
        assert image.size == (40, 60)
        assert image.info["icc_profile"] == SRGB
        dpi = image.info.get("dpi") or (exif[Base.XResolution], exif[Base.YResolution])
        assert tuple(map(float, dpi)) == pytest.approx((300, 600), abs=0.1)
        assert exif.get(Base.Orientation, 1) == 1
        assert (exif[Base.Make], exif[Base.Artist].encode("latin-1").decode()) == ("Acme", "Zoë")
        assert exif.get_ifd(IFD.Exif) == camera_exif(1)[IFD.Exif]
        assert exif.get_ifd(IFD.GPSInfo)[GPS.GPSLatitude] == (52, 30, 1.5)


def test_bigtiff_keeps_exif(tmp_path, monkeypatch):
    monkeypatch.setattr("ered_onnx._files.tiff.writer._BIGTIFF_THRESHOLD", 0)
    Image.fromarray(noise((20, 30, 3))).save(tmp_path / "in.jpg", exif=camera_exif(1))
    copy(tmp_path / "in.jpg", tmp_path / "big.tif")
    copy(tmp_path / "big.tif", tmp_path / "again.tif")
    with tifffile.TiffFile(tmp_path / "again.tif") as tiff:
        assert tiff.is_bigtiff
        assert tiff.pages[0].tags["ExifTag"].value["ISOSpeedRatings"] == 800


def test_broken_exif_does_not_cost_the_image(tmp_path):
    block = camera_exif(6).tobytes()
    for length in range(8, len(block), 9):
        Image.fromarray(noise((8, 8))).save(tmp_path / "in.jpg", exif=block[:length])
        for target in ("out.jpg", "out.tif"):
            copy(tmp_path / "in.jpg", tmp_path / target, scale=2)
        with Image.open(tmp_path / "out.tif") as image:
            written = np.asarray(image)[::2, ::2] / 255
        # The orientation is applied if enough of the block is left, and else it is not.
        stored = cv2.imread(tmp_path / "in.jpg", cv2.IMREAD_UNCHANGED) / 255
        assert any(np.allclose(written, np.rot90(stored, k), atol=0.01) for k in (0, -1))
        assert pillow(tmp_path / "out.jpg").shape == (16, 16)


def test_jpeg_states_its_table_and_a_phone_extra_is_ignored(tmp_path):
    main, extra = Image.fromarray(noise((16, 24, 3))), Image.new("RGB", (8, 8))
    main.save(tmp_path / "in.jpg", "MPO", save_all=True, append_images=[extra], quality=50)
    with open_image(tmp_path / "in.jpg") as image:
        assert [page.shape for page in image.pages] == [(16, 24, 3)]
        assert image.lossy
        # Table K.1 of the JPEG standard.
        assert image.quantisation[0].tolist() == [16, 11, 10, 16, 24, 40, 51, 61]


@pytest.mark.parametrize(
    ("name", "options", "lossy"),
    [
        ("a.webp", {}, True),
        ("a.webp", {"lossless": True}, False),
        ("a.tif", {"compression": "jpeg"}, True),
        ("a.tif", {"compression": "tiff_lzw"}, False),
    ],
)
def test_lossy_compression_is_noticed(tmp_path, name, options, lossy):
    Image.fromarray(noise((20, 30, 3))).save(tmp_path / name, icc_profile=SRGB, **options)
    with open_image(tmp_path / name) as image:
        assert image.lossy == lossy
        np.testing.assert_allclose(image.pages[0][:, :], pillow(tmp_path / name) / 255, atol=0.02)


def test_cmyk_comes_back_as_cmyk(tmp_path):
    inks = np.add.outer(np.arange(20), np.arange(30))[..., None] + [0, 50, 100, 150]
    image = Image.frombytes("CMYK", (30, 20), inks.astype(np.uint8).tobytes())
    image.save(tmp_path / "in.tif")
    assert not copy(tmp_path / "in.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(pillow(tmp_path / "out.tif"), inks)
    copy(tmp_path / "in.tif", tmp_path / "out.jpg")
    copy(tmp_path / "out.jpg", tmp_path / "again.jpg")
    np.testing.assert_allclose(pillow(tmp_path / "again.jpg"), inks, atol=3)
    assert "CMYK" in copy(tmp_path / "in.tif", tmp_path / "out.png")
    np.testing.assert_allclose(
        pillow(tmp_path / "out.png"), pillow(tmp_path / "in.tif", "RGB"), atol=1
    )


def test_white_zero_and_odd_depths(tmp_path):
    pixels = noise((9, 11))
    tifffile.imwrite(tmp_path / "white.tif", pixels, photometric="miniswhite")
    np.testing.assert_allclose(read_array(tmp_path / "white.tif"), 1 - pixels / 255, atol=1e-6)
    for target in ("out.tif", "out.png"):
        copy(tmp_path / "white.tif", tmp_path / target)
        np.testing.assert_array_equal(pillow(tmp_path / target), 255 - pixels)
    Image.fromarray(pixels > 99).save(tmp_path / "fax.tif", compression="group4")
    np.testing.assert_array_equal(read_array(tmp_path / "fax.tif"), pixels > 99)


def test_every_page_but_no_thumbnail(tmp_path):
    pages = [noise((20, 30)), noise((9, 8, 3), np.uint16), noise((5, 6), np.float32)]
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for page in pages:
            writer.write(page)
            writer.write(page[::4, ::4], subfiletype=1)
    copy(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        for written, page in zip(tiff.pages, pages, strict=True):
            np.testing.assert_array_equal(written.asarray(), page, strict=True)
    with pytest.raises(OutputError, match="has 3"):
        copy(tmp_path / "in.tif", tmp_path / "out.png")
    with pytest.raises(InputError, match="3 pages"):
        read_array(tmp_path / "in.tif")


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}]
)
@pytest.mark.parametrize("scale", [1, 2])
def test_a_microscope_stack_keeps_its_images(tmp_path, options, scale):
    stack = noise((2, 5, 9, 11), np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", stack, **options)
    copy(tmp_path / "in.tif", tmp_path / "out.tif", scale)
    written = tifffile.imread(tmp_path / "out.tif")[..., ::scale, ::scale]
    np.testing.assert_array_equal(written if scale == 1 else written.reshape(stack.shape), stack)


def test_alpha_is_enlarged_like_an_ordinary_upscale(tmp_path):
    pixels = noise((20, 30, 4))
    Image.fromarray(pixels).save(tmp_path / "in.png")
    copy(tmp_path / "in.png", tmp_path / "out.png", scale=3, rows=4)
    expected = Image.fromarray(pixels[..., 3]).resize((90, 60), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(pillow(tmp_path / "out.png")[..., 3], expected, atol=1)


def test_integers_are_clipped_and_losses_are_named(tmp_path):
    cv2.imwrite(tmp_path / "in.png", noise((9, 11, 4), np.uint16))
    notes = copy(tmp_path / "in.png", tmp_path / "out.jpg")
    assert "8 bits" in notes and "alpha" in notes
    for value, stored in ((-3, 0), (3, 65535)):
        copy(tmp_path / "in.png", tmp_path / "out.tif", change=lambda x, v=value: x * 0 + v)
        assert (tifffile.imread(tmp_path / "out.tif")[..., :3] == stored).all()
    copy(tmp_path / "in.png", tmp_path / "out.npy", change=lambda x: x + 2)
    np.testing.assert_array_equal(
        np.load(tmp_path / "out.npy"), read_array(tmp_path / "in.png") + 2
    )


def test_outputs_that_cannot_be(tmp_path):
    write_array(tmp_path / "wide.png", np.zeros((1, 9000)))
    with pytest.raises(OutputError, match="must end in"):
        check_output(tmp_path / "out.gif", None)
    with open_image(tmp_path / "wide.png") as image:
        with pytest.raises(OutputError, match="too many for WebP"):
            check_output(tmp_path / "out.webp", image, 2)
        with pytest.raises(InputError, match="not inside"):
            image.crop(0, 8999, 1, 2)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "npy"])
def test_a_truncated_file_is_one_line_at_open(tmp_path, capfd, suffix):
    path = tmp_path / f"cut.{suffix}"
    write_array(path, noise((20, 30, 3)) / 255)
    content = path.read_bytes()
    for length in (0, 3, 9, 20, 40, 100, len(content) // 2, len(content) - 40):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=rf"\A.*cut\.{suffix}.*\Z"):
            open_image(path)
    assert capfd.readouterr() == ("", "")


def test_a_stack_that_lost_its_later_pages_is_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for _ in range(3):
            writer.write(noise((20, 30)), metadata=None)
    with tifffile.TiffFile(tmp_path / "in.tif") as tiff:
        end = tiff.pages[2].offset
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:end])
    with pytest.raises(InputError, match="truncated"):
        open_image(tmp_path / "in.tif")


def test_files_that_are_not_one_image(tmp_path):
    (tmp_path / "text.png").write_text("BMW and other cars, a list")
    np.save(tmp_path / "line.npy", np.zeros(5))
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    np.save(tmp_path / "complex.npy", np.zeros((5, 5), complex))
    np.save(tmp_path / "long.npy", np.zeros((5, 5), np.int64))
    frames = [Image.new("RGB", (8, 8), colour) for colour in ("red", "blue")]
    for name in ("moving.png", "moving.webp"):
        frames[0].save(tmp_path / name, save_all=True, append_images=frames[1:])
    for name, cause in {
        "text.png": "not a PNG",
        "line.npy": "shape",
        "objects.npy": "not numbers",
        "complex.npy": "complex",
        "long.npy": "int64",
        "moving.png": "2 frames",
        "moving.webp": "2 frames",
        "absent.png": "No such file",
        ".": "folder",
    }.items():
        with pytest.raises(InputError, match=cause):
            open_image(tmp_path / name)


def test_the_limit_is_ours_and_is_read_from_the_header(tmp_path, monkeypatch):
    write_array(tmp_path / "a.bmp", np.zeros((8, 8)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    assert read_array(tmp_path / "a.bmp").shape == (8, 8)
    header = bytearray((tmp_path / "a.bmp").read_bytes())
    struct.pack_into("<II", header, 18, 20_000, 20_000)
    (tmp_path / "a.bmp").write_bytes(header)
    with (tmp_path / "a.npy").open("wb") as file:
        fields = {"descr": "<f4", "fortran_order": False, "shape": (500_000, 500_000)}
        np.lib.format.write_array_header_1_0(file, fields)
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[name].overwrite(500_000)
    for name in ("a.bmp", "a.npy", "a.tif"):
        with pytest.raises(InputError, match="past the limit"):
            open_image(tmp_path / name)


@pytest.mark.parametrize("suffix", ["png", "tif", "npy"])
def test_a_failure_midway_leaves_nothing(tmp_path, suffix):
    def failing():
        yield np.zeros((4, 8))
        raise DivergenceError("ran away")

    write_array(tmp_path / "in.png", np.zeros((8, 8)))
    with open_image(tmp_path / "in.png") as image:
        with pytest.raises(DivergenceError):
            write_image(tmp_path / f"out.{suffix}", [failing()], image)
        with pytest.raises(OutputError, match="4 rows"):
            write_image(tmp_path / f"out.{suffix}", [[np.zeros((4, 8))]], image)
    assert [path.name for path in tmp_path.iterdir()] == ["in.png"]


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "npy"])
def test_a_full_disk_leaves_nothing(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    path, pixels = tmp_path / f"out.{suffix}", noise((60, 60, 3)) / 255
    write_array(path, pixels)
    size, before = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    for room in (100, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
        try:
            with pytest.raises(OutputError):
                write_array(path, pixels)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["plain.tif", "packed.tif", "array.npy"])
def test_large_files_stream(tmp_path, monkeypatch, name):
    monkeypatch.setattr("ered_onnx._files.tiff.segments._SPARE_BYTES", 1 << 20)
    pixels, source = np.zeros((8000, 1000), np.float32), tmp_path / name
    if name == "array.npy":
        np.save(source, pixels)
    else:
        tifffile.imwrite(source, pixels, compression="zlib" if name == "packed.tif" else None)
    copy_to = source.with_stem("out")
    write_array(copy_to, pixels[:1])  # so that imports are not counted
    tracemalloc.start()
    with open_image(source) as image:
        bands = (image.pages[0][top : top + 100, :] for top in range(0, 8000, 100))
        write_image(copy_to, [bands], image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < pixels.nbytes / 3


def test_a_photograph_loads_only_pillow(tmp_path):
    write_array(tmp_path / "a.png", np.ones((8, 8)))
    script = (
        "import sys, pathlib; from ered_onnx._files import kernels, images;"
        "images.read_array(pathlib.Path(sys.argv[1]));"
        "assert not {'tifffile', 'imagecodecs', 'rasterio', 'h5py', 'scipy.io'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.png"], check=True)


@pytest.mark.parametrize(("dtype", "offset", "span"), [("f8", 1e7, 1), ("i4", 2e9, 999)])
@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_values_on_a_large_offset_are_restored_as_those_without(
    tmp_path, face, dtype, offset, span, suffix
):
    clean = face[:48, :48, 1].astype(float) * span
    noisy = clean + np.random.default_rng(0).normal(0, 0.05 * span, clean.shape)
    save, load = (np.save, np.load) if suffix == ".npy" else (tifffile.imwrite, tifffile.imread)
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    errors = []
    for level in (10 * span, offset):
        save(source, (noisy + level).astype(dtype))
        [note] = restore_file(source, target, "denoise")[""].notes
        black, white = map(float, re.findall(r"(\S+) as ", note))
        assert white - black == pytest.approx(span, rel=0.3)
        errors.append(np.std(load(target) - level - clean) / span)
    assert errors[0] < 0.03 and errors[1] == pytest.approx(errors[0], rel=0.03)
