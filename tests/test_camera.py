"""Tone curves, clipped highlights, and simulating them."""

import numpy as np
import pytest
from PIL import Image, PngImagePlugin
from scipy import ndimage
from skimage import color

from ered_onnx import InputError, Settings, degrade, psnr, restore, restore_file
from ered_onnx._physics import tone
from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.camera import highlights
from ered_onnx._physics.camera import problem as camera_module
from ered_onnx._physics.camera.exposure import Camera
from ered_onnx._physics.camera.problem import CameraProblem

SHAKE = Settings(task="deblur", kernel="shake:11,2").kernel
CURVES = [tone.SRGB, tone.named(2.2), tone.named(1.05), tone.NONE]


def shot(scene, curve=tone.NONE, noise=2):
    """Through SciPy's convolution, to 8 bits. `scene` is in stored values, and may exceed 1."""
    kernel = SHAKE.reshape(SHAKE.shape + (1,) * (scene.ndim - 2))
    blurred = curve.encode(ndimage.convolve(curve.decode(scene), kernel, mode="reflect"))
    noisy = 255 * blurred + noise * np.random.default_rng(0).standard_normal(scene.shape)
    return (noisy.clip(0, 255).round() / 255).astype(np.float32)


def unchanged(image, sigma):
    return image


def chosen(observed, **settings):
    result = restore(observed, "deblur", kernel=SHAKE, denoiser=unchanged, iterations=1, **settings)
    return result.settings.tone_curve


@pytest.mark.parametrize("curve", [tone.NONE, tone.SRGB], ids=lambda curve: curve.name)
def test_clipped_streaks_do_not_decide_the_curve(photo, curve):
    scene = 0.4 * photo[30:250, 120:340].mean(2)
    for row, col in np.random.default_rng(0).integers(20, 200, (8, 2)):
        scene[row : row + 3, col : col + 3] = curve.encode(np.array(30.0))
    assert chosen(shot(scene, curve)) == curve.name


def test_srgb_is_the_standards():
    stored = np.linspace(0, 1, 256)
    luminance = color.rgb2xyz(np.stack([stored] * 3, 1))[:, 1]
    np.testing.assert_allclose(tone.SRGB.decode(stored), luminance, atol=1e-6)


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: curve.name)
def test_a_curve_has_its_inverse_and_its_slope(curve):
    stored = np.linspace(-0.2, 3, 322)
    light, slope = curve.tangent(stored)
    np.testing.assert_allclose(curve.encode(light), stored, atol=1e-6)
    steps = (curve.decode(stored + 1e-7) - curve.decode(stored - 1e-7)) / 2e-7
    np.testing.assert_allclose(slope, steps, rtol=1e-4)
    assert curve.decode(stored.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("gain", [1, 1.4])
@pytest.mark.parametrize("curve", [tone.NONE, tone.SRGB], ids=lambda curve: curve.name)
def test_auto_tells_where_the_blur_happened(photo, curve, gain):
    assert chosen(shot(gain * photo[260:440, 60:240, 0], curve), noise=2) == curve.name


def test_auto_is_the_default_only_for_fast_deblurring(photo):
    observed = shot(photo[260:440, 60:240, 0], tone.SRGB)
    assert chosen(observed) == "srgb"
    assert chosen(observed, method="ered") == chosen(observed, boundary="periodic") == "none"
    assert chosen(observed, tone_curve=1.8) == 1.8
    assert restore(observed, "sr", denoiser=unchanged, iterations=1).settings.tone_curve == "none"


def test_metadata_decides_where_the_image_cannot(photo, tmp_path, run):
    small = Image.fromarray((255 * shot(photo[70:102, 170:202])).round().astype(np.uint8))
    exif, linear, power = Image.Exif(), PngImagePlugin.PngInfo(), PngImagePlugin.PngInfo()
    exif[0x010F] = "a maker"
    linear.add(b"gAMA", (100_000).to_bytes(4, "big"))
    power.add(b"gAMA", (55_556).to_bytes(4, "big"))
    for number, (saved, expected) in enumerate(
        [
            ({}, "none"),
            ({"exif": exif}, "srgb"),
            ({"exif": exif, "pnginfo": linear}, "none"),
            ({"exif": exif, "pnginfo": power}, "1.8"),
        ]
    ):
        small.save(source := tmp_path / f"{number}.png", **saved)
        target = tmp_path / f"out{number}.png"
        outcome = run("restore", source, "-o", target, "--task", "deblur", "--kernel", "shake:11,2")
        assert f"chose tone curve {expected}," in outcome.out


def test_the_curve_is_worth_decibels_and_honours_holes(face):
    observed = shot(face, tone.SRGB)
    observed[40:44, 50:54] = np.nan
    without, with_curve = (
        restore(observed, "deblur", kernel=SHAKE, noise=2, tone_curve=curve, reference=face).psnr
        for curve in ("none", "srgb")
    )
    assert with_curve > without + 2


@pytest.mark.parametrize(
    ("task", "settings"),
    [("sr", {"kernel": "gaussian:1.5"}), ("deblur", {"kernel": "disk:2", "method": "red"})],
)
def test_a_given_curve_serves_sr_and_algorithm_1(task, settings):
    stripes = np.tile(np.where(np.arange(32) // 4 % 2, 0.9, 0.15), (32, 1))
    observed = degrade(stripes, task, kernel=settings["kernel"], noise=1, tone_curve=2.2)
    without, with_curve = (
        restore(observed, task, noise=1, tone_curve=curve, **settings).image
        for curve in ("none", 2.2)
    )
    assert psnr(with_curve, stripes) > psnr(without, stripes) + 1


@pytest.mark.parametrize("curve", [tone.NONE, tone.SRGB], ids=lambda curve: curve.name)
def test_a_streak_shrinks_to_its_lamp_and_does_not_ring(curve):
    scene = np.full((72, 72, 3), 0.3)
    scene[35:38, 35:38] = curve.encode(np.array(30.0))
    observed = shot(scene, curve)
    result = restore(observed, "deblur", kernel=SHAKE, noise=2, tone_curve=curve.name).image
    assert result[35:38, 35:38].min() > 0.95 and result.max() <= 1
    assert (result > 0.8).sum() < 0.6 * (observed > 0.8).sum()
    result[30:43, 30:43] = 0.3
    assert abs(result - 0.3).max() < 0.08


@pytest.mark.parametrize("curve", [tone.NONE, tone.SRGB], ids=lambda curve: curve.name)
@pytest.mark.parametrize(("slope", "gain"), [(0.1, 4), (0, 2.5)], ids=["slanted", "like a bar"])
def test_a_white_sky_stays_white_and_a_black_one_black(face, curve, slope, gain):
    scene = face.mean(2)
    rows, cols = np.indices(scene.shape)
    scene[rows < 30 + slope * cols], scene[-24:] = 1.6, 0
    observed = shot(scene, curve)
    result = restore(observed, "deblur", kernel=SHAKE, noise=2, tone_curve=curve.name).image
    assert result[:26].min() > 0.97 and abs(result[-16:]).max() < 0.06
    assert psnr(result, scene) > psnr(observed, scene) + gain


@pytest.mark.parametrize("lamp", [1.5, 30])
def test_windows_around_highlights_give_what_the_whole_step_does(photo, lamp, monkeypatch):
    scene = 0.8 * np.tile(photo[:128, :128], (2, 3, 1))
    scene[3:15, 40:52] = scene[150:158, 300:308] = lamp
    how = {"kernel": SHAKE, "noise": 2, "tone_curve": "none", "reference": scene.clip(0, 1)}
    observed = shot(scene)
    observed[155, 290] = np.nan
    areas, read = [], camera_module.read_exposure

    def measured(blur, camera, with_lamps):
        areas.append(camera.observed.size / observed.size)
        return read(blur, camera, with_lamps)

    monkeypatch.setattr(camera_module, "read_exposure", measured)
    windowed = restore(observed, "deblur", **how)
    assert len(areas) == 2 and sum(areas) < 0.3
    monkeypatch.setattr(highlights, "_WORTHWHILE", 0)
    assert windowed.psnr > restore(observed, "deblur", **how).psnr - 0.1
    assert areas[2:] == [1]


def test_tiles_agree_behind_a_curve_and_clipping(photo):
    scene = 1.3 * photo[260:340, 40:300, 0]
    settings = {"kernel": SHAKE, "noise": 2, "tone_curve": "srgb", "reference": scene.clip(0, 1)}
    whole, tiled = (
        restore(shot(scene, tone.SRGB), "deblur", tile=tile, **settings) for tile in (None, 100)
    )
    assert tiled.tiles > whole.tiles == 1
    assert tiled.psnr == pytest.approx(whole.psnr, abs=0.05)
    assert abs(tiled.image - whole.image).mean(0).max() < 1 / 255


def test_degrade_blurs_light_then_clips(face):
    light = 2 * tone.SRGB.decode(face.astype(float))
    blurred = tone.SRGB.encode(ndimage.convolve(light, SHAKE[..., None], mode="reflect"))
    observed = degrade(face, "deblur", kernel=SHAKE, tone_curve="srgb", exposure=2)
    assert blurred.max() > 1.1
    np.testing.assert_allclose(observed, blurred.clip(0, 1), atol=1e-4)


def test_degrade_adds_a_cameras_noise_and_keeps_holes():
    card = np.full((96, 96, 3), 0.5)
    card[0, 0] = np.nan
    observed = degrade(card, "denoise", noise=6, camera_noise=True)
    assert np.array_equal(np.isnan(observed), np.isnan(card))
    noise = observed[4:, 4:] - 0.5
    assert 255 * noise.std() == pytest.approx(6, rel=0.1)
    assert np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1] > 0.2


def test_a_shake_has_its_extent_and_follows_its_seed():
    first, again, other = (
        Settings(task="deblur", kernel=f"shake:20,{n}").kernel for n in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert 20 <= np.ptp(np.nonzero(first), axis=1).max() <= 22


@pytest.mark.parametrize(
    ("task", "settings", "cause"),
    [
        ("deblur", {"kernel": "disk:2", "tone_curve": "auto"}, "cannot choose"),
        ("deblur", {"kernel": "disk:2", "exposure": 0}, "--exposure must be"),
        ("deblur", {"kernel": "disk:2", "camera_noise": True}, "needs --noise"),
        ("deblur", {"kernel": "shake:9,0.5"}, "whole number"),
        ("deblur", {"kernel": "shake:1e9"}, "wider than"),
        ("despeckle", {"looks": 1, "sar": "amplitude", "exposure": 2}, "do not apply"),
    ],
)
def test_degrade_refuses(task, settings, cause):
    with pytest.raises(InputError, match=cause):
        degrade(np.ones((16, 16)), task, **settings)


def test_the_degrade_command_overexposes(tmp_path, run):
    np.save(clean := tmp_path / "clean.npy", np.tile([0.2] * 24 + [0.9] * 24, (48, 1)))
    flags = "--task deblur --kernel shake:7 --tone-curve 2 --exposure 4 --noise 1 --camera-noise"
    assert run("degrade", clean, "-o", tmp_path / "shot.npy", *flags.split()).status == 0
    observed = np.load(tmp_path / "shot.npy")
    assert observed[:, :12].mean() == pytest.approx(0.4, abs=0.01) and observed[:, 36:].min() == 1


def test_an_inexact_kernel_leaves_no_black_ripples_at_night(tmp_path):
    scene = np.full((72, 72), 0.2)
    scene[20:60:16, 20:60:16] = 1.6
    wrong = ndimage.gaussian_filter(np.pad(SHAKE, 2), 0.6) * np.linspace(0.5, 1, SHAKE.shape[1] + 4)
    exif = Image.Exif()
    exif[0x010F] = "a maker"
    darkest = []
    for number, saved in enumerate([{}, {"exif": exif}]):
        source, target = tmp_path / f"{number}.png", tmp_path / f"out{number}.png"
        Image.fromarray((255 * shot(scene, tone.SRGB)).round().astype(np.uint8)).save(
            source, **saved
        )
        restore_file(source, target, "deblur", kernel=wrong, noise=2, tone_curve="srgb")
        darkest.append(np.asarray(Image.open(target)).min() / 255)
    assert darkest[0] < 0.05 and darkest[1] > 0.1


@pytest.mark.parametrize("curve", [tone.NONE, tone.SRGB], ids=lambda curve: curve.name)
def test_each_channel_of_a_colour_psf_acts_as_it_would_alone(face, curve):
    kernels = [Settings(task="deblur", kernel=f"gaussian:{x}").kernel for x in (0.9, 0.95, 1)]
    psf, observed = np.dstack(kernels), shot(1.5 * face[:48, :48], curve)

    def first_guess(kernel, samples):
        camera = Camera(samples, 0.01, curve, 0.99, inexact=True)
        data = CameraProblem(Blur(kernel, samples.shape), camera)
        return data.finished(data.steps().first_guess(1e-3, 1e-3, 1))

    alone = np.dstack([first_guess(psf[..., c], observed[..., c]) for c in range(3)])
    np.testing.assert_allclose(first_guess(psf, observed), alone, atol=0.01)


@pytest.mark.parametrize("curve", ["none", "srgb"])
def test_clipping_and_lamps_keep_single_precision(face, curve):
    scene, types = 1.6 * face[:48, :48], set()
    scene[20:23, 20:23] = 30

    def denoise(image, sigma):
        types.add(image.dtype.name)
        return image

    observed = shot(scene, tone.named(curve)).astype(np.float32)
    restore(observed, "deblur", kernel=SHAKE, noise=2, tone_curve=curve, denoiser=denoise)
    assert types == {"float32"}
