"""A measured PSF gives the blur that it shows, and a kernel that is right stays as it is."""

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat
from scipy.ndimage import convolve, gaussian_filter
from scipy.special import j1

from ered_onnx import psnr, restore
from ered_onnx._files.kernels.loading import load_kernel
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._physics.kernels import bicubic, normalised, trace
from ered_onnx.errors import InputError, OutputError

pytestmark = pytest.mark.filterwarnings("error")


def radius(side, shift=0):
    x = np.arange(side) - side // 2
    return np.hypot(x[:, None], x - shift)


def spot(side, width=1.6, shift=0):
    return np.exp(-0.5 * (radius(side, shift) / width) ** 2)


def shake(seed):
    path = np.random.default_rng(seed).normal(0, 0.02, (2, 200)).cumsum(1).cumsum(1) / 3
    return trace(*(path - path.mean(1, keepdims=True)))


def distance(first, second):
    """The largest difference between what two kernels do to any frequency."""

    def response(kernel):
        pads = [(150 - n // 2, 150 - (n - 1) // 2) for n in kernel.shape]
        return np.fft.rfft2(np.pad(kernel / kernel.sum(), pads))

    return abs(response(first) - response(second)).max()


@pytest.mark.parametrize(
    ("side", "offset", "noise"), [(11, 100, 2), (33, 100, 0), (32, 4000, 5), (200, 100.4, 1.5)]
)
def test_a_camera_offset_is_taken_off(tmp_path, side, offset, noise):
    bead = spot(side, shift=side // 16)
    counts = np.random.default_rng(0).normal(offset + 2000 * bead, noise)
    tifffile.imwrite(tmp_path / "bead.tif", counts.round().astype(np.uint16))
    kernel, (note,) = load_kernel(tmp_path / "bead.tif")
    assert "background" in note and distance(kernel, bead) < 0.02
    again, notes = load_kernel(kernel)
    assert not notes and np.allclose(again, kernel)


@pytest.mark.parametrize("rim", [(1, 1), (10, 9)])
@pytest.mark.parametrize("truth", [spot(13), spot(5, 0.5), np.ones((1, 7)), shake(1), shake(2)])
def test_fft_order_is_centred(truth, rim):
    kernel, (note,) = load_kernel(np.fft.ifftshift(np.pad(truth, rim)))
    assert "FFT" in note and distance(kernel, truth) < 1e-8


RIGHT = [
    *(spot(side, width) for side in (3, 9, 15, 25) for width in (0.5, 1.6, 4, 30)),
    *(1 / (1 + radius(side) ** 2) ** power for side in (9, 15, 101) for power in (0.5, 1, 2.5)),
    *((j1(r := (radius(41) + 1e-9) * step) / r) ** 2 for step in (0.3, 1, 2)),
    *(np.roll(np.pad(spot(7), (0, 14)), shift, (0, 1)) for shift in (0, 3, 14)),
    *(shake(seed) for seed in range(20)),
    *(bicubic(scale) for scale in (2, 3, 4)),
    spot(21) + 0.01 * np.random.default_rng(0).random((21, 21)),
    np.random.default_rng(0).random((15, 15)),
    np.eye(15),
    np.eye(9)[::-1],
    np.diag([1.0, 0, 0, 0, 0, 0, 1]),
    np.diag([1.0, 0, 0, 0, 0]),
    abs(radius(21) - 9.5) < 1,
    (radius(31) < 15.5) * (1 + (radius(31) > 14)),
    np.pad([[9]], 2, constant_values=1),
]


def test_kernels_that_are_right_stay_exactly():
    for index, values in enumerate(RIGHT):
        kernel, notes = load_kernel(values)
        assert not notes, index
        np.testing.assert_array_equal(kernel, normalised(values))


@given(
    shape=st.sampled_from(["gaussian:{0}", "gaussian:{0},1,{1}", "disk:{0}", "line:{0},{1}"]),
    size=st.floats(0.3, 30),
    degrees=st.sampled_from([0, 20, 45, 90, 135]),
)
def test_a_specified_kernel_is_right_as_an_array(shape, size, degrees):
    assert not load_kernel(load_kernel(shape.format(size, degrees))[0])[1]


@pytest.mark.parametrize("tint", [(0, 1, 0), (1, 0, 0), (0, 1, 1), (1, 0.7, 0.5)])
def test_a_tinted_image_is_grey(tmp_path, tint):
    Image.fromarray(np.rint(spot(25)[..., None] * tint * 255).astype("u1")).save(tmp_path / "k.png")
    kernel, notes = load_kernel(tmp_path / "k.png")
    assert distance(kernel, spot(25)) < 0.01
    assert ["lit" in note for note in notes] == [True] * (0 in tint)


COLOUR = np.dstack([spot(25, 1, 1), spot(25, 1.5), spot(25, 3, -1)])


def test_a_colour_psf_keeps_its_channels(tmp_path):
    cv2.imwrite(tmp_path / "k.png", (500 + COLOUR[..., ::-1] * [9e3, 3e4, 2e4]).astype(np.uint16))
    savemat(tmp_path / "k.mat", {"psf": COLOUR})
    for source in (COLOUR, tmp_path / "k.png", tmp_path / "k.mat"):
        kernel, notes = load_kernel(source)
        assert "colour" in notes[-1]
        np.testing.assert_allclose(kernel.sum((0, 1)), 1)
        assert max(distance(kernel[..., i], COLOUR[..., i]) for i in range(3)) < 0.005
    assert distance(load_kernel(f"{tmp_path / 'k.mat'}:2")[0], COLOUR[..., 2]) < 1e-8
    with pytest.raises(InputError, match="two channels"):
        load_kernel(COLOUR * [1, 0, 1])


def test_a_colour_psf_deblurs_each_channel(tmp_path, face):
    write_kernel(tmp_path / "k.tif", np.fft.ifftshift(kernel := normalised(COLOUR), (0, 1)))
    seen = np.dstack([convolve(face[..., i], kernel[..., i]) for i in range(3)])

    def deblurred(image, kernel):
        def smooth(x, sigma):
            return gaussian_filter(x, 0.5, axes=(0, 1))

        return restore(image, "deblur", kernel=kernel, noise=1, denoiser=smooth, iterations=4)

    own, mean = deblurred(seen, tmp_path / "k.tif"), deblurred(seen, kernel.mean(2))
    assert psnr(own.image, face) > psnr(mean.image, face) + 3
    assert "FFT" in " ".join(own.notes)
    greys = [deblurred(seen[..., 1], each).image for each in (kernel, kernel.mean(2))]
    np.testing.assert_allclose(*greys, atol=1e-5)


@pytest.mark.parametrize("name", ["JET", "VIRIDIS", "HOT", "INFERNO"])
def test_a_colour_map_is_no_colour_psf(tmp_path, name):
    shades = (spot(25, 3) * 255).astype(np.uint8)
    cv2.imwrite(tmp_path / "k.png", cv2.applyColorMap(shades, getattr(cv2, f"COLORMAP_{name}")))
    with pytest.raises(InputError, match="colour map"):
        load_kernel(tmp_path / "k.png")


def test_a_kernel_drawn_on_a_transparent_ground(tmp_path):
    alpha = np.rint(spot(15) * 255).astype(np.uint8)
    Image.fromarray(np.dstack([np.full_like(alpha, 255), alpha])).save(tmp_path / "k.png")
    assert distance(load_kernel(tmp_path / "k.png")[0], alpha) < 1e-9


@pytest.mark.parametrize("suffix", ["npy", "txt", "csv", "mat", "TIF", "png"])
def test_a_saved_kernel_reads_back(tmp_path, suffix):
    path = tmp_path / f"k.{suffix}"
    colours = [] if suffix in ("txt", "csv") else [COLOUR, COLOUR[11:14, 11:14]]
    for values in (shake(3), np.ones((5, 1)), np.ones((1, 1)), spot(5), *colours):
        write_kernel(path, kernel := normalised(values))
        tolerance = {"png": 1e-5, "TIF": 1e-7}.get(suffix, 1e-14)
        np.testing.assert_allclose(load_kernel(path)[0], kernel, atol=tolerance, rtol=0)


def test_a_kernel_is_not_saved_in_a_form_that_changes_it(tmp_path):
    for name, kernel in (("k.png", bicubic(2)), ("k.txt", COLOUR), ("k.jpg", spot(5))):
        with pytest.raises(OutputError):
            write_kernel(tmp_path / name, kernel)
    assert not list(tmp_path.iterdir())
