"""Holes, ranges, defects and greyness, for every task, in arrays, files and tiles."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from ered_onnx import InputError, Settings, degrade, psnr, restore, restore_file, ssim
from ered_onnx._measures.defects import DefectTest
from ered_onnx._measures.sample import draw_sample, without_holes

PROBLEMS = {
    "denoise": ({}, 8),
    "deblur": ({"kernel": "gaussian:1.6"}, 1),
    "sr": ({}, 1),
}
every_task = pytest.mark.parametrize("task", PROBLEMS)


def smooth(image, sigma):
    """A denoiser that commutes with gains and offsets."""
    return ndimage.gaussian_filter(image, 0.8, axes=(0, 1))


@pytest.fixture(scope="module")
def scene(photo):
    return np.ascontiguousarray(0.05 + 0.9 * photo[70:150, 170:266, 1])


@pytest.fixture(scope="module")
def plain(scene):
    """For each task: its settings, an observation, and the result of that."""
    cases = {}
    for task, (settings, noise) in PROBLEMS.items():
        observed = degrade(scene, task, noise=noise, **settings)
        cases[task] = settings, observed, restore(observed, task, **settings).image
    return cases


def holes_for(shape):
    """A slanted border, a disc and single pixels."""
    rows, cols = np.indices(shape[:2]) / np.reshape(shape[:2], (2, 1, 1))
    single = np.random.default_rng(0).random(shape[:2]) < 0.003
    return (cols < 0.3 - 0.25 * rows) | (np.hypot(rows - 0.6, cols - 0.7) < 0.12) | single


def enlarged(mask, like):
    scale = len(like) // len(mask)
    return mask.repeat(scale, 0).repeat(scale, 1)


@given(
    task=st.sampled_from([*PROBLEMS, "despeckle"]),
    method=st.sampled_from(["fast", "ered"]),
    gain=st.floats(-6, 6).map(lambda x: 10**x),
    offset=st.floats(3, 300) | st.floats(-300, -3),
    corner=st.tuples(st.integers(0, 30), st.integers(0, 40)),
    size=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    hidden=st.sampled_from([np.nan, np.inf, -9999.0, 0.0]),
    tile=st.sampled_from([None, 16]),
)
def test_a_gain_an_offset_and_a_hole_come_out_as_they_went_in(
    scene, task, method, gain, offset, corner, size, hidden, tile
):
    settings = {"method": method, "iterations": 2, "denoiser": smooth, "tile": tile}
    if task == "despeckle":
        # Speckle multiplies: in decibels a gain is an offset, and there is no other.
        settings, gain = settings | {"sar": "db"}, 1
        observed = degrade(20 * np.log10(scene[:40, :48], dtype=float), task, looks=4, sar="db")
    else:
        settings |= PROBLEMS[task][0]
        observed = degrade(scene[:40, :48].astype(float), task, noise=3, **PROBLEMS[task][0]) - 3
    hole = np.zeros(observed.shape, bool)
    top, left = corner[0] % len(hole), corner[1] % hole.shape[1]
    hole[top : top + size[0], left : left + size[1]] = True
    shift = gain * (3 + 2 * offset)
    moved = np.ma.array(np.where(hole, hidden, gain * observed + shift), mask=hole)

    first = restore(np.where(hole, np.nan, observed), task, **settings).image
    second = restore(moved, task, **settings).image
    hole = enlarged(hole, first)
    np.testing.assert_array_equal(np.isnan(first), hole)
    np.testing.assert_array_equal(second.mask, hole)
    np.testing.assert_array_equal(second.data[hole], hidden)
    np.testing.assert_allclose((second.data[~hole] - shift) / gain, first[~hole], atol=2e-3)


@every_task
@pytest.mark.parametrize("method", ["fast", "ered"])
def test_valid_pixels_score_as_without_holes(scene, plain, task, method):
    settings, observed, whole = plain[task]
    if method == "ered":
        settings = settings | {"method": method, "iterations": 8}
        whole = restore(observed, task, **settings).image
    holes = holes_for(observed.shape)
    result = restore(np.where(holes, np.nan, observed), task, reference=scene, **settings)
    valid = ~enlarged(holes, scene)
    assert result.psnr == pytest.approx(psnr(result.image[valid], scene[valid]), abs=1e-3)
    assert result.psnr > psnr(whole[valid], scene[valid]) - 1


@pytest.mark.parametrize("share", [0.01, 0.1, 0.4])
def test_scattered_holes_do_not_bias_the_noise(share):
    rng = np.random.default_rng(0)
    image = np.where(rng.random((128, 128)) < share, np.nan, rng.normal(0.5, 0.04, (128, 128)))
    assert np.isfinite(without_holes(draw_sample(image).patches)).all()
    noise = restore(image, "denoise", denoiser=smooth).settings.noise
    assert noise == pytest.approx(0.04 * 255, rel=0.15)


@pytest.mark.parametrize("task", ["denoise", "deblur"])
@pytest.mark.parametrize(
    ("gain", "offset", "dtype"),
    [(2000, -1000, "i2"), (2, 0, "f4"), (20, 280, "f4"), (600, 29000, "u2"), (25, -30, "f8")],
)
def test_any_range_scores_as_the_plain_scene(scene, plain, task, gain, offset, dtype):
    settings, observed, usual = plain[task]
    stored = gain * observed.astype(float) + offset
    result = restore((stored if "f" in dtype else stored.round()).astype(dtype), task, **settings)
    assert result.image.dtype == dtype and "--white" in result.notes[0]
    assert psnr((result.image - float(offset)) / gain, scene) > psnr(usual, scene) - 0.3


def test_black_and_white_can_be_given_and_noise_refers_to_them(plain):
    settings, observed, _ = plain["deblur"]
    settings = settings | {"noise": 2, "denoiser": smooth, "tone_curve": "none"}
    result = restore(20 * observed - 25, "deblur", black=-25, white=-5, **settings)
    usual = restore(observed, "deblur", **settings)
    np.testing.assert_allclose((result.image + 25) / 20, usual.image, atol=1e-4)
    assert not result.notes and (usual.settings.black, usual.settings.white) == (0, 1)
    with pytest.raises(InputError, match="above --black"):
        Settings(task="denoise", black=3, white=3)


def test_strong_noise_does_not_move_the_range_of_nominal_floats(scene):
    result = restore(degrade(scene, "denoise", noise=75), "denoise", denoiser=smooth)
    assert (result.settings.black, result.settings.white, result.notes) == (0, 1, ())


def test_an_undeclared_mark_is_no_data(scene, plain):
    settings, observed, usual = plain["deblur"]
    holes = holes_for(observed.shape)
    result = restore(np.where(holes, np.float32(-9999), observed), "deblur", **settings)
    assert "-9999 as nodata" in result.notes[0] and (result.image[holes] == -9999).all()
    assert psnr(result.image[~holes], scene[~holes]) > psnr(usual[~holes], scene[~holes]) - 1


@every_task
def test_hot_and_dead_pixels_spoil_nothing_and_are_counted(scene, plain, task):
    settings, observed, usual = plain[task]
    stored = (2000 + 1000 * observed).round().astype(np.uint16)
    defects = np.zeros(stored.shape, bool)
    for place, value in {(5, 9): 65535, (30, 23): 0, (0, 20): 65535}.items():
        stored[place], defects[place] = value, True
    result = restore(stored, task, **settings)
    assert any(note.startswith("3 isolated hot or dead") for note in result.notes)
    defects = enlarged(defects, scene)
    assert set(result.image[defects].tolist()) == {0, 65535}
    restored = (result.image[~defects] - 2000.0) / 1000
    assert psnr(restored, scene[~defects]) > psnr(usual[~defects], scene[~defects]) - 0.4


def test_lines_edges_stars_and_noise_are_no_defects(photo):
    drawn = np.zeros((64, 64), np.float32)
    drawn[10, 5:40] = drawn[20:60, 50] = 1
    drawn[np.arange(20, 40), np.arange(5, 25)] = 1
    drawn[44:64, :20] = np.tri(20)
    drawn[48:57, 28:37] = 30 * ndimage.gaussian_filter(np.pad([[1.0]], 4), 0.55)
    noise = np.random.default_rng(0).normal(0.5, 0.1, (512, 512))
    for image, test in ((drawn, (0.1, 0)), (noise, (0.1, 0.1)), (photo, (0.4, 0))):
        assert not DefectTest(*test).find(image[None]).any()


@every_task
def test_grey_stored_as_rgb_is_grey(plain, task):
    settings, observed, usual = plain[task]
    result = restore(np.dstack([observed] * 3), task, **settings)
    np.testing.assert_array_equal(result.image, np.dstack([usual] * 3))


def test_a_function_is_still_shown_the_channels_that_were_passed(plain):
    shapes = []
    observed = np.dstack([plain["denoise"][1]] * 3)
    restore(observed, "denoise", denoiser=lambda x, sigma: shapes.append(x.shape) or x)
    assert shapes == [observed.shape]


@pytest.mark.parametrize("method", ["fast", "ered"])
def test_saturated_graphics_change_by_about_the_noise(method):
    colours = np.array([[255, 0, 0], [0, 0, 255], [0, 255, 0], [255, 255, 255], [255, 0, 255]])
    chart = colours[np.add.outer(np.arange(40) // 20, np.arange(48) // 2) % 5].astype(np.uint8)
    steps = {"iterations": 6} if method == "ered" else {}
    change = restore(chart, "denoise", noise=1, method=method, **steps).image - chart.astype(float)
    assert change.std() < 1.5 and abs(change).max() <= 6


def test_the_colours_under_a_cut_out_have_no_effect(face, tmp_path):
    pixels = (face[:40, :48] * 255).astype(np.uint8)
    hidden = holes_for(pixels.shape)
    results = []
    for colour in (0, 255):
        pixels[hidden] = colour
        Image.fromarray(np.dstack([pixels, ~hidden * np.uint8(255)])).save(tmp_path / "in.png")
        restore_file(tmp_path / "in.png", tmp_path / "out.png", "sr", denoiser=smooth)
        results.append(np.asarray(Image.open(tmp_path / "out.png")))
    visible = results[0][..., 3] > 0
    np.testing.assert_array_equal(results[0][visible], results[1][visible])


@pytest.mark.parametrize("kernel", [None, "gaussian:1.2", [[0, 0, 0], [0, 1, 1], [0, 0, 0]]])
def test_super_resolution_keeps_things_where_they_are_on_the_map(tmp_path, kernel):
    rasterio = pytest.importorskip("rasterio")
    rows, cols = np.indices((32, 32))
    blob = np.exp(-((rows - 14.3) ** 2 + (cols - 17.6) ** 2) / 12).astype(np.float32)
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", 32, 32, 1, dtype="float32", **place
    ) as file:
        file.write(blob, 1)
    restore_file(
        tmp_path / "in.tif", tmp_path / "out.tif", "sr", scale=3, kernel=kernel, denoiser=smooth
    )
    centres = []
    for name in ("in.tif", "out.tif"):
        with rasterio.open(tmp_path / name) as file:
            row, col = ndimage.center_of_mass((file.read(1) - 0.2).clip(0))
            at = file.transform
            centres.append((at.c + at.a * (col + 0.5), at.f + at.e * (row + 0.5)))
    np.testing.assert_allclose(*centres, rtol=0, atol=0.3)


def test_bands_of_different_ranges_and_an_empty_page_are_each_restored(plain, tmp_path):
    _, observed, usual = plain["denoise"]
    stack = np.stack([5000 * observed, 10 * observed + 20, observed * np.nan])
    tifffile.imwrite(tmp_path / "in.tif", stack, photometric="minisblack")
    restore_file(tmp_path / "in.tif", tmp_path / "out.tif", "denoise")
    large, small, empty = tifffile.imread(tmp_path / "out.tif")
    assert min(psnr(large / 5000, usual), psnr((small - 20) / 10, usual)) > 42
    assert np.isnan(empty).all()


def test_settings_open_no_file_until_the_kernel_is_needed(tmp_path):
    settings = Settings(task="deblur", kernel=tmp_path / "later.npy")
    np.save(tmp_path / "later.npy", np.ones((3, 5)))
    assert settings.kernel.shape == (3, 5)
    np.testing.assert_allclose(settings.kernel * 15, 1)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
def test_scores_take_integers(face, dtype):
    white = np.iinfo(dtype).max
    whole = (face * white).round().astype(dtype)
    for score in (psnr, ssim):
        expected = score(1 - face, face)
        assert score(white - whole, whole) == pytest.approx(expected, abs=1e-3)
        assert score(1 - face, whole) == pytest.approx(expected, abs=1e-3)
        assert score(white - whole, whole, white) == pytest.approx(expected, abs=1e-3)
    with pytest.raises(InputError, match="peak"):
        psnr(white * (1 - face), white * face)


@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_a_star_far_above_white_keeps_its_light_and_spoils_nothing(scene, plain, task):
    settings, observed, usual = plain[task]
    star = np.zeros_like(scene)
    star[15, 80] = 400
    star = ndimage.gaussian_filter(star, 3)
    observed = observed + degrade(star, task, noise=0, **settings)
    result = restore(observed, task, white=1, **settings).image
    near = star > 0.01
    assert result[near].sum() == pytest.approx((scene + star)[near].sum(), rel=0.01)
    assert psnr(result[~near], scene[~near]) > psnr(usual[~near], scene[~near]) - 0.3


def test_a_folder_run_counts_what_it_passed_over(run, scene, tmp_path):
    np.save(tmp_path / "a.npy", scene[:16, :16])
    for name in ("notes.txt", "more.txt", "shot.cr2"):
        (tmp_path / name).write_text("x")
    outcome = run("restore", tmp_path, "-o", tmp_path / "out", "--task", "denoise")
    assert outcome.out.splitlines()[-1] == "passed over 3 files: 2 .txt, 1 .cr2"
