"""Missed focus: simple PSFs, depth, and the map of radii. The observations are made with SciPy."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter
from test_blind import SHAKE, as_bytes, likeness
from test_kernel_grid import plain

import ered_onnx
from ered_onnx._physics import kernels
from ered_onnx._physics.radius_map import layers, map_kernel
from ered_onnx._psf import depth, search
from ered_onnx.errors import InputError


def disk(radius):
    return kernels.normalised(kernels.disk(radius))


def stored(light):
    noise = np.random.default_rng(0).normal(0, 1 / 255, light.shape)
    return as_bytes(light.clip(0) ** (1 / 2.2) + noise)


def gain(result, observed, clean, part=np.s_[:]):
    before, after = (ered_onnx.psnr(x[part] / 255, clean[part]) for x in (observed, result.image))
    return after - before


@pytest.fixture(scope="module")
def scene(photo):
    return photo[20:220, 120:340].mean(2)


@pytest.fixture(scope="module")
def gravel():
    field = gaussian_filter(np.random.default_rng(1).standard_normal((200, 220)), 0.8)
    return (0.45 + 0.1 * field / field.std()).clip(0, 1)


@pytest.fixture(scope="module")
def missed(scene, gravel):
    """A blurred scene above a floor that is in focus; and all of it sharp."""
    floor = np.arange(200)[:, None] >= 150
    light = np.where(floor, gravel**2.2, convolve(scene**2.2, disk(4)))
    return stored(light), np.where(floor, gravel, scene)


@pytest.fixture
def no_free_form(monkeypatch):
    monkeypatch.setattr(search, "free_form", lambda *_: pytest.fail("a free-form PSF was fitted"))


@pytest.mark.parametrize("radius", [2.5, 6])
def test_a_lens_with_a_bright_rim_gets_its_disk_with_no_fit(scene, radius, no_free_form):
    core = disk(0.75 * radius)
    rimmed = 1.15 * disk(radius) - 0.15 * np.pad(core, (len(disk(radius)) - len(core)) // 2)
    observed = stored(convolve(scene**2.2, rimmed))
    result = ered_onnx.restore(observed, "deblur")
    assert likeness(result.settings.kernel, disk(radius)) > 0.95
    assert gain(result, observed, scene) > 2.5


def test_a_wide_disk_is_found_in_a_reduced_image(photo, no_free_form):
    observed = stored(convolve(photo.mean(2) ** 2.2, disk(13)))
    assert likeness(ered_onnx.estimate_kernel(observed), disk(13)) > 0.95


def test_straight_motion_gets_its_line(scene):
    line = kernels.normalised(kernels.line(13, 30))
    assert likeness(ered_onnx.estimate_kernel(stored(convolve(scene**2.2, line))), line) > 0.95


def test_what_is_in_focus_stays_and_the_rest_gets_sharp(missed):
    observed, clean = missed
    result = ered_onnx.restore(observed, "deblur")
    assert "radius-map" in result.note_codes
    assert gain(result, observed, clean, np.s_[:130]) > 2.5
    assert np.array_equal(result.image[160:], observed[160:])
    again = ered_onnx.restore(observed, "deblur", from_report=result)
    assert np.array_equal(again.image, result.image)


@pytest.mark.parametrize("size", [16, 45])
def test_a_sharp_subject_keeps_its_soft_background_unless_asked(scene, gravel, size):
    distance = np.hypot(*(np.indices(scene.shape) - np.reshape([130, 80], (2, 1, 1))))
    observed = stored(np.where(distance < size, gravel**2.2, convolve(scene**2.2, disk(4))))
    result = ered_onnx.restore(observed, "deblur")
    assert result.note_codes == ("sharp-subject",)
    assert np.array_equal(result.image, observed)
    asked = ered_onnx.restore(observed, "deblur", blur="defocus")
    assert gain(asked, observed, scene, distance > size + 25) > 2
    assert np.array_equal(asked.image[distance < size - 6], observed[distance < size - 6])


def test_the_kind_of_blur_can_be_given(scene, monkeypatch):
    soft = stored(gaussian_filter(scene**2.2, 1.8))
    assert gain(ered_onnx.restore(soft, "deblur", blur="defocus"), soft, scene) > 1
    monkeypatch.setattr("ered_onnx._psf.estimate.best_round", lambda *_: pytest.fail("a disk"))
    shaken = stored(convolve(scene**2.2, SHAKE))
    assert likeness(ered_onnx.estimate_kernel(shaken, blur="shake"), SHAKE) > 0.8
    given = ered_onnx.restore(shaken[:40, :40], "deblur", kernel=SHAKE, blur="shake")
    assert any("--blur has no effect" in note for note in given.notes)
    with pytest.raises(InputError, match="defocus"):
        ered_onnx.restore(shaken, "deblur", blur="fog")


@pytest.mark.parametrize(
    ("sharp", "subject"),
    [(np.s_[5:8, 20:23], True), (np.s_[8:, 10:20], True), (np.s_[24:], False), (np.s_[:], False)],
)
def test_a_subject_stands_within_the_frame_and_a_floor_along_it(sharp, subject):
    mask = np.zeros((30, 30), bool)
    mask[sharp] = True
    assert depth.has_subject(mask) == subject


def test_a_map_is_saved_drawn_replayed_and_given(run, tmp_path, monkeypatch, missed):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(missed[0]).save("in.png")
    more = ("--save-kernel", "map.npz", "--plot", "plot.png", "--report", "run.json")
    assert "radius" in run("deblur", "in.png", "-o", "first.png", *more).out
    psf = json.loads((tmp_path / "run.json").read_text())["runs"][0]["decisions"]["psf"]["value"]
    assert psf["kind"] == "radius-map"
    assert np.array_equal(np.load("map.npz")["radii"], psf["values"])
    assert run("deblur", "in.png", "-o", "again.png", "--from-report", "run.json").status == 0
    assert np.array_equal(Image.open("again.png"), Image.open("first.png"))
    given = run("deblur", "in.png", "-o", "given.png", "--psf", "map.npz", "--save-kernel", "k.npy")
    assert "whole map" in given.out
    assert np.array_equal(np.array(Image.open("given.png"))[160:], missed[0][160:])
    assert likeness(np.load("k.npy"), disk(4)) > 0.95


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 9), st.integers(1, 40))
def test_the_shares_of_the_radii_sum_to_one(seed, rows, cols, height):
    rng = np.random.default_rng(seed)
    observed, total = rng.random((height, 50, 3), np.float32), np.zeros((height, 50))
    radii = rng.choice([0, 1.5, 2, 4], (rows, cols))
    for part in layers(radii, (60, 70), range(9, 9 + height), range(20, 70), observed):
        assert part.share.min() >= 0
        total[part.window] += part.share
    assert np.allclose(total, 1, atol=1e-5)


def test_a_border_between_radii_moves_to_the_nearest_edge():
    observed = np.tile(np.where(np.arange(64) < 34, 0.2, 0.8), (16, 1)).astype(np.float32)
    radii = np.repeat([[0, 3]], 4, 1)  # its border is at 32
    kept, _ = layers(radii, observed.shape, range(16), range(64), observed)
    assert kept.share[8, 33] > 0.7
    assert kept.share[8, 34] < 0.2


def test_tiles_agree_under_a_map_as_under_one_disk(missed):
    kernel = pickle.loads(pickle.dumps(map_kernel([[4, 3], [4, 4], [4, 4], [0, 0]])))
    how = {"kernel": kernel, "noise": 3, "denoiser": plain, "tone_curve": "none"}
    whole, tiled = (ered_onnx.restore(missed[0], "deblur", tile=n, **how) for n in (512, 96))
    how["kernel"] = disk(4)
    one, other = (ered_onnx.restore(missed[0], "deblur", tile=n, **how) for n in (512, 96))
    assert ered_onnx.psnr(tiled.image, whole.image) > ered_onnx.psnr(one.image, other.image)
    assert np.array_equal(tiled.image[185:], missed[0][185:])


@pytest.mark.parametrize(
    "radii", [[3, 4], [[0, 0]], [[-1, 2]], [[np.nan]], [[500]], [np.arange(12)], [["3"]]]
)
def test_a_bad_map_is_refused(run, tmp_path, radii):
    np.savez(tmp_path / "map.npz", format_version=2, radii=radii)
    Image.new("L", (64, 64)).save(source := tmp_path / "in.png")
    outcome = run("deblur", source, "-o", tmp_path / "out.png", "--psf", tmp_path / "map.npz")
    assert outcome.refused("a map of radii must")
