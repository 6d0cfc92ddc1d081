"""FITS is read and written as astropy understands it, and a star keeps its place on the sky."""

import gzip

import numpy as np
import pytest
from PIL import Image

from ered_onnx import restore_file, restore_files
from ered_onnx._files.images import check_output, create_image, open_image, read_array
from ered_onnx._files.kernels.loading import read_kernel
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._grid import Grid
from ered_onnx._jobs.file import observations_of
from ered_onnx.errors import InputError, MissingExtraError

fits = pytest.importorskip("astropy.io.fits")
WCS = pytest.importorskip("astropy.wcs").WCS
COUNTS = np.random.default_rng(0).integers(0, 2**16, (21, 30), np.uint16)
ORDERS = pytest.mark.parametrize("order", [{}, {"ROWORDER": "BOTTOM-UP"}, {"ROWORDER": "TOP-DOWN"}])
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.8, "CRVAL2": -5.4}
CENTRE = {"CRPIX1": 11.3, "CRPIX2": -4.0}
CD = {"CD1_1": -0.01, "CD1_2": 0.004, "CD2_1": 0.003, "CD2_2": 0.01}
SIP = {"A_ORDER": 3, "A_2_0": 2e-3, "A_1_2": 1e-4, "B_ORDER": 2, "B_1_1": -3e-3}
SYSTEMS = {
    "CD": SKY | CENTRE | CD,
    "PC": SKY | CENTRE | {"CDELT1": -0.01, "CDELT2": 0.02, "PC1_2": 0.3, "PC2_1": -0.2},
    "CROTA": SKY | CENTRE | {"CDELT1": -0.01, "CDELT2": 0.01, "CROTA2": 30.0},
    "SIP": SKY | CENTRE | CD | SIP | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"},
    "defaults": SKY,
    "CD001001": SKY | CENTRE | {f"CD00{key[2]}00{key[4]}": value for key, value in CD.items()},
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def save(path, data, **cards):
    fits.writeto(path, data, fits.Header(cards))
    return path


def copy(source, target):
    with open_image(source) as like, create_image(target, like, Grid()) as writer:
        for page in like.pages:
            writer.write(page[:, :])


def shown(data, order):
    return data if order.get("ROWORDER") == "TOP-DOWN" else data[::-1]


@ORDERS
def test_only_bottom_up_files_are_flipped_and_both_come_back(here, order):
    source = save(here / "in.fits", COUNTS, **order)
    np.testing.assert_allclose(read_array(source) * 65535, shown(COUNTS, order), atol=0.01)
    copy(source, here / "out.fits")
    data, header = fits.getdata("out.fits", header=True)
    np.testing.assert_array_equal(data, COUNTS)
    assert header.get("ROWORDER") == order.get("ROWORDER")


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_a_cube_keeps_its_type_axes_and_header(here, dtype):
    data = (COUNTS[:20].reshape(1, 2, 10, 30) % 200).astype(dtype)
    if data.dtype.kind == "f":
        data[0, 1, 2, 3] = np.nan
    cards = {"BUNIT": "MJy/sr", "OBJECT": "a long name, " * 9 + "M42", "EXPTIME": 30.5}
    fits.writeto("in.fits", data, fits.Header(cards), checksum=True)
    copy(here / "in.fits", here / "out.fits")
    with fits.open("out.fits") as units:
        units.verify("exception")
        assert units[0].data.dtype.newbyteorder("=") == data.dtype
        np.testing.assert_array_equal(units[0].data, data)
        assert {key: units[0].header[key] for key in cards} == cards
        assert "CHECKSUM" not in units[0].header


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    ("system", "order", "scale"),
    [
        *((name, {}, 2) for name in SYSTEMS),
        ("SIP", {"ROWORDER": "TOP-DOWN"}, 3),
        ("CD", {"ROWORDER": "TOP-DOWN"}, 1),
        ("CD", {}, 1),
    ],
)
def test_a_star_keeps_its_place_through_a_window_and_an_upscaling(here, system, order, scale):
    rows, cols = np.mgrid[:40, :48]
    star = np.exp(-((cols - 25.3) ** 2 + (rows - 17.6) ** 2) / 8).astype(np.float32)
    source = save(here / "in.fits", star, **SYSTEMS[system], **order)
    task = {"task": "sr", "scale": scale} if scale > 1 else {"task": "denoise"}
    how = {"denoiser": lambda x, sigma: x, "noise": 1, "iterations": 1, "window": (3, 8, 34, 35)}
    restore_file(source, "out.fits", **task, **how)
    data, header = fits.getdata("out.fits", header=True)
    light = (data - 0.1).clip(0)
    y, x = (np.average(index, weights=light) for index in np.indices(data.shape))
    found = WCS(header).all_pix2world(x, y, 0)
    back = WCS(fits.getheader(source)).all_world2pix(*found, 0)
    np.testing.assert_allclose(back, (25.3, 17.6), atol=0.03)


def test_an_upscaled_image_keeps_its_flux_in_janskys_and_states_its_size(here):
    cards = {"PIXAR_SR": 2.3e-14, "PIXAR_A2": 9.6e-4, "IMAGEW": 30, "IMAGEH": 21}
    source = save(here / "in.fits", np.full((21, 30), 0.5, "f4"), BUNIT="MJy/sr", **cards)
    restore_file(source, "out.fits", "sr", scale=3, denoiser=lambda x, sigma: x, noise=1)
    data, header = fits.getdata("out.fits", header=True)
    for area in ("PIXAR_SR", "PIXAR_A2"):
        assert data.sum() * header[area] / cards[area] == pytest.approx(21 * 30 * 0.5, rel=1e-3)
    assert (header["IMAGEH"], header["IMAGEW"]) == data.shape == (63, 90)


def test_an_extension_that_does_not_inherit_stays_apart_from_the_primary_header(here):
    first = fits.PrimaryHDU(header=fits.Header({"EXPTIME": 30, "ROWORDER": "TOP-DOWN"}))
    fits.HDUList([first, fits.ImageHDU(COUNTS, fits.Header({"INHERIT": False}))]).writeto("in.fits")
    np.testing.assert_allclose(read_array(here / "in.fits") * 65535, COUNTS[::-1], atol=0.01)
    copy(here / "in.fits", here / "out.fits")
    with fits.open("out.fits") as units:
        units.verify("exception")
        assert units[0].header["EXPTIME"] == 30 and "EXPTIME" not in units[1].header
        assert units[1].header["INHERIT"] is False
        np.testing.assert_array_equal(units[1].data, COUNTS)


@pytest.mark.parametrize(("stored", "zero"), [("i4", 0.5), ("i2", 1e9), ("f8", 1e9)])
def test_scaled_values_are_not_rounded(here, stored, zero):
    data = (COUNTS % 999).astype(stored) + (2**30 if stored == "i4" else 0)
    unit = fits.PrimaryHDU(data)
    unit.header.update(BZERO=zero, BSCALE=0.25)
    unit.writeto("in.fits")
    copy(here / "in.fits", here / "out.fits")
    np.testing.assert_array_equal(fits.getdata("out.fits"), data * 0.25 + zero)


@ORDERS
@pytest.mark.parametrize("offsets", [(0, 0), (1, 0), (0, 1)])
@pytest.mark.parametrize("window", [(0, 0, 21, 30), (1, 2, 8, 9), (2, 3, 7, 8)])
def test_a_mosaics_pattern_names_the_colours_of_its_pixels(here, order, offsets, window):
    rows, cols = np.indices((21, 30)) + np.reshape(offsets, (2, 1, 1))
    colours = np.array([[1, 2], [0, 1]], np.float32)[rows % 2, cols % 2]  # red is 0, and blue 2
    cards = {"BAYERPAT": "GBRG", "YBAYROFF": offsets[0], "XBAYROFF": offsets[1]}

    def named(values):
        return "".join("RGB"[int(value)] for value in values[:2, :2].ravel())

    with open_image(save(here / "in.fits", colours, **cards, **order)) as image:
        image = image.crop(*window)
        [observation] = observations_of(image)
        assert observation.bayer == named(observation.values[:, :])
        assert observation.tone.curve == "linear"
        with create_image(here / "out.fits", image, Grid()) as writer:
            writer.write(observation.values[:, :])
    data, header = fits.getdata("out.fits", header=True)
    assert header["BAYERPAT"] == named(data) and "XBAYROFF" not in header


def test_compressed_files_give_what_a_plain_one_gives(here):
    (here / "in").mkdir()
    plain = save(here / "in" / "plain.fits", COUNTS, OBJECT="M42")
    (here / "in" / "gzipped.fits.gz").write_bytes(gzip.compress(plain.read_bytes()))
    for kind in ("RICE_1", "GZIP_2"):
        tiled = fits.CompImageHDU(COUNTS, compression_type=kind, tile_shape=(8, 16))
        first = fits.PrimaryHDU(header=fits.Header({"OBJECT": "M42"}))
        fits.HDUList([first, tiled]).writeto(f"in/{kind}.fits.fz")
    outcomes = restore_files("in", "out", "denoise", noise=9, window=(2, 3, 16, 20))
    names = ["GZIP_2.fits", "RICE_1.fits", "gzipped.fits", "plain.fits"]
    assert [outcome.target.name for outcome in outcomes] == names
    for outcome in outcomes:
        data, header = fits.getdata(outcome.target, header=True)
        np.testing.assert_array_equal(data, fits.getdata("out/plain.fits"))
        assert header["OBJECT"] == "M42" and data.dtype == np.uint16


def test_a_photograph_is_written_bottom_up_as_three_planes(here):
    pixels = (COUNTS.reshape(21, 10, 3) >> 8).astype(np.uint8)
    Image.fromarray(pixels).save("in.png")
    copy(here / "in.png", here / "out.fits")
    np.testing.assert_array_equal(np.moveaxis(fits.getdata("out.fits"), 0, 2)[::-1], pixels)


def test_an_image_is_found_behind_a_table_and_the_rest_is_named(here):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=np.ones(999))])
    fits.HDUList([fits.PrimaryHDU(), table, fits.ImageHDU(COUNTS)]).writeto("in.fits")
    with open_image(here / "in.fits") as image:
        np.testing.assert_allclose(image.pages[0][::-1, :] * 65535, COUNTS, atol=0.01)
        assert "other FITS extensions" in check_output(here / "out.fits", image)[0]
    table.writeto("table.fits")
    with pytest.raises(InputError, match="a FITS file with a table, and no image"):
        open_image(here / "table.fits")
    with pytest.raises(InputError, match="a FITS file with a spectrum, and no image"):
        open_image(save(here / "spectrum.fits", COUNTS[0]))


@pytest.mark.parametrize("kind", ["plain", "gzipped", "tiled"])
def test_a_file_cut_short_is_refused(here, kind):
    data = np.tile(COUNTS, (8, 1))
    (fits.CompImageHDU if kind == "tiled" else fits.PrimaryHDU)(data).writeto("whole.fits")
    content = (here / "whole.fits").read_bytes()
    content = gzip.compress(content) if kind == "gzipped" else content
    (here / "in").write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(InputError, match=r"\A.*\Z"):
        read_array(here / "in")


def test_without_astropy_fits_is_read_and_becomes_tiff(here, monkeypatch):
    source = save(here / "in.fits", COUNTS)
    for module in ("_extras", "_files.registry"):
        monkeypatch.setattr(f"ered_onnx.{module}.find_spec", lambda name: None)
    assert restore_files(source, "out", "denoise", noise=9)[0].target.name == "in.tif"
    with pytest.raises(MissingExtraError, match="'fits' extra"):
        restore_file(source, "out.fits", "denoise")


@ORDERS
def test_a_psf_in_the_other_row_order_gets_a_note(here, order):
    comet = np.outer([6.0, 3, 1], [1, 2, 1]) / 40
    source = save(here / "in.fits", COUNTS, **order)
    write_kernel(here / "saved.fits", comet)
    np.testing.assert_allclose(read_kernel("saved.fits"), comet)
    save(here / "bare.fits", comet)
    np.save("comet.npy", comet)
    np.save("round.npy", comet + comet[::-1])

    def noted(kernel):
        how = {"kernel": kernel, "noise": 1, "iterations": 1, "denoiser": lambda x, sigma: x}
        return "flip a PSF" in str(restore_file(source, "out.fits", "deblur", **how)[""].notes)

    doubtful = "bare.fits" if order.get("ROWORDER") == "TOP-DOWN" else "comet.npy"
    kernels = ("saved.fits", "bare.fits", "comet.npy", "round.npy", "line:5,30")
    assert list(filter(noted, kernels)) == [doubtful]
