"""Noise that is not white is found and removed with nothing given, and its record is replayed."""

import hashlib
import json

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from ered_onnx import InputError, degrade, psnr, restore
from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._measures.noise_spectrum import MODEL, estimate_spectrum, measure_spectrum
from ered_onnx._measures.sample import draw_sample
from ered_onnx._physics.spectrum import ACROSS, DOWN, SHARES

SCENE = np.float32(data.camera()[40:168, 150:278] / 255)
ROWS, COLS = np.indices(SCENE.shape)
DISK = np.float32(0.3 + 0.3 * (np.hypot(ROWS - 80, COLS - 80) < 30))


def grain(level, widths, shape=SCENE.shape, seed=0):
    """White noise through a Gaussian filter."""
    white = np.random.default_rng(seed).standard_normal(shape)
    noise = ndimage.gaussian_filter(white, widths, mode="wrap", axes=(0, 1))
    return np.float32(level / 255 * noise / noise.std())


def gain(noisy, result, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((result - clean) ** 2))


def unchanged(image, sigma):
    return image


def decided(image, task="denoise", **settings):
    """The record's values, at no cost for a denoiser."""
    run = restore(image, task, denoiser=unchanged, **settings)
    return {name: entry["value"] for name, entry in run.decisions.items()}


def test_the_card_has_the_models_hash():
    path = shipped_file(MODEL)
    assert hashlib.sha256(path.read_bytes()).hexdigest() in path.with_suffix(".md").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("widths", [(1, 1), (0, 2), (1.5, 0.6)])
@pytest.mark.parametrize("blank", [False, True])
def test_the_spectrum_is_the_filters(widths, blank):
    taps = [ndimage.gaussian_filter(np.eye(32)[0], width, mode="wrap") for width in widths]
    true = abs(np.fft.rfft2(np.outer(*taps)))
    true *= 12 / 255 / np.sqrt((SHARES * true**2).sum())
    if blank:
        found = measure_spectrum(grain(12, widths) + ROWS / 300)
    else:
        found = estimate_spectrum(draw_sample(SCENE + grain(12, widths)).patches).spectrum
    assert np.sqrt((SHARES * (found.levels[0] - true) ** 2).sum()) < 0.25 * 12 / 255


NOISES = {
    "blurred": (grain(12, (1, 1)), 3.5),
    "smeared": (grain(15, (0, 2)), 6),
    "hum": (0.08 * np.cos(0.9 * ROWS + 1.3 * COLS), 14),
    "stripes": (grain(12, 0, (128, 1)) + grain(12, 0, (1, 128), 1) + grain(3, 0), 7),
}


@pytest.mark.parametrize("name", NOISES)
def test_it_is_removed_with_nothing_given(name):
    noise, least = NOISES[name]
    result = restore(SCENE + noise, "denoise")
    assert gain(SCENE + noise, result.image, SCENE) > least
    assert ("stripes" if name == "stripes" else "noise-spectrum") in result.note_codes


@pytest.mark.parametrize("channels", [1, 3])
def test_colour_noise_may_be_shared_by_the_channels_or_not(photo, channels):
    clean = photo[40:168, 160:288]
    noisy = clean + grain(14, (0, 2), (128, 128, channels))
    assert gain(noisy, restore(noisy, "denoise").image, clean) > 5


def test_it_works_after_the_photon_transform():
    light = 20 + 2000 * ndimage.gaussian_filter(
        np.float32(np.kron(SCENE[::8, ::8], np.ones((12, 12)))), 3
    )
    counts = np.random.default_rng(0).poisson(light)
    noisy = light + 3 * ndimage.gaussian_filter(counts - light, 0.8)
    result = restore(noisy, "denoise")
    assert result.settings.gain and result.decisions["noise_spectrum"]["value"]
    assert gain(noisy, result.image, light) > 4
    assert result.image.mean() == pytest.approx(noisy.mean(), rel=1e-3)


@pytest.mark.parametrize("task", ["deblur", "sr"])
def test_the_other_tasks_use_it(task):
    clean = np.kron(DISK, np.ones((2, 2), np.float32)) if task == "sr" else SCENE
    how = {"kernel": "bicubic" if task == "sr" else "shake:9,1", "tone_curve": "none"}
    seen = degrade(clean, task, kernel=how["kernel"]) + grain(8, (0, 2))
    ours = restore(seen, task, quality="draft", **how)
    white = restore(seen, task, quality="draft", noise=ours.settings.noise, **how)
    assert psnr(ours.image, clean) > psnr(white.image, clean) + 2


@pytest.mark.parametrize("noise", [0, 3, 25])
@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "camera", "page", "chelsea"])
def test_texture_and_white_noise_get_no_spectrum(name, noise):
    found = decided(degrade(getattr(data, name)()[:192, :256] / 255, "denoise", noise=noise))
    assert (found["noise_model"], found["stripes"], found["impulses"]) == ("white", "none", None)


@pytest.mark.parametrize(("size", "paper"), [(7, 0), (7, 250), (9, 0)])
def test_dense_small_type_gets_no_spectrum(size, paper):
    page, rng = Image.new("L", (256, 256), paper), np.random.default_rng(0)
    for top in range(0, 256, size + 2):
        line = "".join(rng.choice(list("abcdeeghiklmnoprstuw  "), 120))
        ImageDraw.Draw(page).text((0, top), line, 255 - paper, ImageFont.load_default(size))
    scan = (np.asarray(page) / 255 + grain(3, 0, (256, 256))).clip(0, 1)
    assert decided(scan)["noise_spectrum"] is None


@pytest.mark.parametrize("given", [{"noise": 5}, {"noise_model": "white"}])
def test_what_the_user_states_rules_out_the_rest(given):
    found = decided(SCENE + grain(12, (0, 2)) + grain(12, 0, (128, 1)), **given)
    assert (found["noise_spectrum"], found["stripes"]) == (None, "none")


def test_tiles_agree_with_the_whole_and_holes_stay():
    noisy = np.tile(DISK[32:], (1, 3)) + grain(10, (1.5, 0.5), (96, 384)) + grain(8, 0, (1, 384))
    noisy[30:50, 180:200] = np.nan
    whole, tiled = (restore(noisy, "denoise", tile=side) for side in (None, 192))
    assert tiled.tiles > 1 and {"stripes", "noise-spectrum"} <= {*tiled.note_codes}
    np.testing.assert_allclose(tiled.image, whole.image, atol=1 / 255)
    np.testing.assert_array_equal(np.isnan(whole.image), np.isnan(noisy))


def test_a_report_replays_it_and_carries_it_to_an_image_that_hides_it(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gravel = np.float32(data.gravel()[:64, :64] / 255)
    np.save("disk.npy", DISK + grain(20, (0, 2)) + grain(9, 0, (1, 128)))
    np.save("gravel.npy", gravel + grain(20, (0, 2), gravel.shape))
    first = run("denoise", "disk.npy", "-o", "a.npy", "--report", "a.json", "--plot", "a.png")
    again = run("denoise", "disk.npy", "-o", "b.npy", "--from-report", "a.json")
    other = run("denoise", "gravel.npy", "-o", "c.npy", "--from-report", "a.json")
    assert (first.status, again.status, other.status) == (0, 0, 0)
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    assert decided(np.load("gravel.npy"))["noise_spectrum"] is None
    assert gain(np.load("gravel.npy"), np.load("c.npy"), gravel) > 1.5
    # The third panel is bright along the frequencies that vary slowly across.
    panel = np.asarray(Image.open("a.png").convert("L"))[40:340, -320:-10]
    assert panel[:, 150:165].mean() > panel[:, :40].mean() + 100

    report = json.loads((tmp_path / "a.json").read_text())
    del report["runs"][0]["decisions"]["noise_spectrum"]["value"]["luma"][3]
    (tmp_path / "a.json").write_text(json.dumps(report))
    assert run("denoise", "disk.npy", "--from-report", "a.json").refused("noise_spectrum")


def test_a_region_shows_the_noise_that_texture_hides():
    clean = np.float32(data.gravel()[:96, :128] / 255)
    clean[8:56, 72:] = 0.5
    noisy = clean + grain(15, (0, 1.5), clean.shape)
    result = restore(noisy, "denoise", noise_region=(72, 8, 56, 48))
    levels = np.array(result.decisions["noise_spectrum"]["value"]["luma"])
    assert levels[ACROSS < 0.1].mean() > 5 * levels[(ACROSS > 0.3) & (DOWN != 0)].mean()
    assert gain(noisy, result.image, clean) > 2


@pytest.mark.parametrize("side", [32, 48, 100])
def test_a_region_of_white_noise_keeps_the_single_call(side):
    result = restore(
        0.5 + grain(10, 0), "denoise", noise_region=f"3,5,{side},{side}", denoiser=unchanged
    )
    assert (result.calls, result.settings.noise) == (1, pytest.approx(10, rel=0.15))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"noise_region": "100,0,40,40"}, "reaches beyond"),
        ({"noise_region": "0,0,40,40"}, "not all alike"),
        ({"noise_region": "0,0,8,8"}, "from 32 up"),
        ({"noise_region": (-1, 0, 40, 40)}, "X,Y,W,H"),
        ({"noise_region": "top left"}, "X,Y,W,H"),
        ({"noise_region": 7}, "X,Y,W,H"),
        ({"noise_region": "0,0,40,40", "noise": 3}, "either"),
        ({"noise_model": "spectrum"}, "too plain"),
    ],
)
def test_what_cannot_be_measured_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        restore(np.float32(ROWS > 120), "denoise", **given)


def test_impulses_are_filled_unless_they_are_to_be_kept():
    rng = np.random.default_rng(0)
    hit = rng.random(SCENE.shape) < 0.05
    noisy = np.where(hit, rng.integers(0, 2, SCENE.shape), SCENE + grain(4, 0))
    filled, kept = (restore(noisy, "denoise", hot_pixels=how) for how in (None, "keep"))
    assert "impulses" in filled.note_codes and gain(noisy, filled.image, SCENE) > 16
    assert "impulses" not in kept.note_codes and gain(noisy, kept.image, SCENE) < 3


def test_an_empty_wedge_stays_empty_and_does_not_hide_the_noise():
    empty = ROWS < COLS / 5 - 4
    clean = np.where(empty, 0, 100 + 30 * DISK)
    noisy = np.where(empty, 0, clean + 255 * grain(5, (0.7, 0.7)))
    result = restore(noisy, "denoise")
    assert not result.image[empty].any()
    assert gain(noisy, result.image, clean) > 8
