"""The library's `restore` on images, with the shipped models."""

from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import metrics

import ered_onnx
from ered_onnx import InputError, degrade, psnr, restore
from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._physics import kernels

SHAKE = kernels.normalised(kernels.trace(np.linspace(-2, 2, 99) ** 2 - 1, np.linspace(-4, 4, 99)))


def seen(clean, kernel, noise, mode="reflect"):
    kernel = (kernel / kernel.sum()).reshape(kernel.shape + (1,) * (clean.ndim - 2))
    blurred = ndimage.convolve(clean, kernel, mode=mode)
    return blurred + np.float32(noise / 255) * np.random.default_rng(0).standard_normal(
        clean.shape, np.float32
    )


@pytest.mark.parametrize(("noise", "gain"), [(0.5, 9), (5, 4), (50, 9)])
@pytest.mark.parametrize("grey", [False, True])
def test_deblurring_needs_no_tuning(face, noise, gain, grey):
    clean = face.mean(2) if grey else face
    observed = seen(clean, SHAKE, noise)
    result = restore(observed, "deblur", kernel=SHAKE, noise=noise)
    assert result.calls <= 5
    assert psnr(result.image, clean) > psnr(observed, clean) + gain


def test_open_borders_beat_periodic_ones_on_a_photograph(photo):
    frame = np.s_[70:166, 170:282]
    observed = seen(photo, SHAKE, 2)[frame]
    scores = [
        restore(observed, "deblur", kernel=SHAKE, noise=2, reference=photo[frame], **more).psnr
        for more in ({}, {"boundary": "periodic"})
    ]
    assert scores[0] > scores[1] + 5


def test_a_bright_sky_at_the_border_does_not_ring():
    clean = np.zeros((80, 96), np.float32)
    clean[:40] = 1
    kernel = kernels.line(19, 60)
    result = restore(seen(clean, kernel, 1), "deblur", kernel=kernel, noise=1)
    assert abs(result.image[:20] - 1).max() < 0.02


def test_an_even_kernel_is_centred_at_half_its_size(face):
    kernel = np.zeros((4, 6))
    kernel[2, 3] = 7
    assert psnr(restore(face, "deblur", kernel=kernel, noise=0.5).image, face) > 42


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_enlarging_beats_bicubic_and_lines_up_with_it(face, scale):
    clean = np.ascontiguousarray(face[:96, :96, 1])
    small = Image.fromarray(clean).resize((96 // scale,) * 2, Image.Resampling.BICUBIC)
    ordinary = np.asarray(small.resize((96, 96), Image.Resampling.BICUBIC))
    result = restore(np.asarray(small), "sr", scale=scale, noise=0.5).image
    assert psnr(result, clean) > psnr(ordinary, clean) + 0.8
    inner = np.s_[8:-8, 8:-8]
    slopes = np.stack([slope[inner].ravel() for slope in np.gradient(ordinary)], 1)
    shift = np.linalg.lstsq(slopes, (result - ordinary)[inner].ravel())[0]
    assert abs(shift).max() < 0.1


def test_plain_denoising_is_one_call_of_the_published_model(face):
    noisy = degrade(face[:45, :51], "denoise", noise=20)
    session = onnxruntime.InferenceSession(
        shipped_models()["ffdnet-color"], providers=["CPUExecutionProvider"]
    )
    feeds = {"image": noisy.transpose(2, 0, 1)[None], "sigma": np.float32([20 / 255])}
    result = restore(noisy, "denoise", noise=20, transform="none")
    assert result.calls == 1
    expected = session.run(None, feeds)[0][0].transpose(1, 2, 0)
    np.testing.assert_allclose(result.image, expected, atol=2e-5)


def test_a_draft_takes_fewer_calls_and_loses_little(face):
    problem = {"kernel": SHAKE, "noise": 5, "reference": face}
    default, draft = (
        restore(seen(face, SHAKE, 5), "deblur", quality=q, **problem) for q in ("default", "draft")
    )
    assert (draft.calls, default.calls) == (2, 3)
    assert 0 < default.psnr - draft.psnr < 0.8


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(("noise", "model"), [(1, "ffdnet-color"), (6, "photo-net")])
def test_weak_noise_gets_ffdnet_and_its_schedule(face, noise, model, given):
    how = {"kernel": SHAKE, "noise": noise if given else None}
    chosen, named = (
        restore(seen(face, SHAKE, noise), "deblur", denoiser=ered_onnx.Denoiser(name), **how)
        for name in (None, model)
    )
    assert chosen.model == f"{model}.onnx"
    np.testing.assert_array_equal(chosen.image, named.image)


def test_a_count_between_two_schedules_scores_between_them(face):
    problem = {"kernel": SHAKE, "noise": 5, "reference": face}
    problem["denoiser"] = ered_onnx.Denoiser("ffdnet-color", precision="full")
    two, three, four = (
        restore(seen(face, SHAKE, 5), "deblur", iterations=count, **problem).psnr
        for count in (2, 3, 4)
    )
    assert two < three < four + 0.05


def test_threads_share_a_denoiser_and_the_seed_decides(face, capfd):
    denoiser, observed = ered_onnx.Denoiser(), seen(face[:40, :50], SHAKE, 5)

    def work(seed):
        return restore(observed, "deblur", kernel=SHAKE, seed=seed, denoiser=denoiser).image

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, [0, 1, 0, 1]))
    np.testing.assert_array_equal(results[0], results[2])
    np.testing.assert_array_equal(results[1], work(1))
    assert not np.array_equal(results[0], results[1])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("noise", [None, 5, 5 / 16])
def test_twelve_bits_in_sixteen_are_restored_as_well_as_full_range(face, noise):
    observed = seen(face, SHAKE, 5).clip(0, 1)
    full = restore(
        (observed * 65535).astype(np.uint16), "deblur", kernel=SHAKE, noise=noise and 5
    ).image
    dark = restore((observed * 4095).round().astype(np.uint16), "deblur", kernel=SHAKE, noise=noise)
    assert psnr(dark.image / 4095, face) == pytest.approx(psnr(full / 65535, face), abs=0.1)


@pytest.mark.parametrize("white", [255, 30000, 1e-3])
def test_floats_far_from_the_nominal_range_keep_their_scale(face, white):
    observed = seen(face, SHAKE, 5)
    usual = restore(observed, "deblur", kernel=SHAKE).image
    scaled = restore(observed * white, "deblur", kernel=SHAKE).image / white
    assert psnr(scaled, face) == pytest.approx(psnr(usual, face), abs=0.2)


@given(
    height=st.integers(1, 21),
    width=st.integers(1, 21),
    channels=st.sampled_from([(), (1,), (3,)]),
    dtype=st.sampled_from(["uint8", "uint16", ">u2", "float16", "float32", "float64"]),
    task=st.sampled_from(["deblur", "sr", "denoise"]),
    flat=st.booleans(),
)
def test_any_shape_and_depth_comes_back_as_it_came(height, width, channels, dtype, task, flat):
    white = 1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max
    values = np.random.default_rng(0).uniform(0.5, 0.5 if flat else 0.6, (height, width, *channels))
    image = (values * white).astype(dtype)
    kernel = np.ones((min(height, 3), min(width, 2))) if task == "deblur" else None
    result = restore(image, task, kernel=kernel).image
    scale = 2 if task == "sr" else 1
    assert result.shape == (height * scale, width * scale, *channels)
    assert result.dtype.name == image.dtype.name
    assert np.mean(result / white, dtype=float) == pytest.approx(values.mean(), abs=0.04)


@pytest.mark.parametrize(
    ("image", "settings", "cause"),
    [
        (np.full((9, 9), np.nan), {"task": "denoise"}, "NaN"),
        (np.full((9, 9), -np.inf), {"task": "denoise"}, "infinity"),
        (np.full((9, 9), 1e200), {"task": "denoise"}, "white"),
        (np.ones((9, 9, 2)), {"task": "denoise"}, "shape"),
        (np.ones((0, 9)), {"task": "denoise"}, "shape"),
        (np.ones((9, 9), int), {"task": "denoise"}, "int64"),
        (np.ones((9, 9)), {"task": "sharpen"}, "unknown task"),
        (np.ones((9, 9)), {"task": "deblur", "kernel": "box:11"}, "larger"),
        (np.ones((9, 9)), {"task": "deblur", "kernel": [[1, -1]]}, "zero"),
        (np.ones((9, 9)), {"task": "deblur", "kernel": [[1, 2], [3]]}, "kernel"),
        (np.ones((9, 9)), {"task": "deblur", "kernel": "blob:3"}, "gaussian"),
        (np.ones((9, 9)), {"task": "deblur", "kernel": "box:3", "looks": 4}, "--looks"),
        (np.ones((9, 9)), {"task": "denoise", "noise": float("nan")}, "--noise"),
        (np.ones((9, 9)), {"task": "denoise", "noise": 1e9}, "--noise"),
        (np.ones((9, 9)), {"task": "denoise", "nosie": 3}, "nosie"),
        (np.ones((9, 9)), {"task": "sr", "scale": 2.5}, "--scale"),
        (np.ones((9, 9)), {"task": "sr", "step": 1}, "--step"),
        (np.ones((9, 9)), {"task": "sr", "sigma": 5}, "--lambda"),
        (np.ones((9, 9)), {"task": "sr", "transform": "noise"}, "ered"),
        (np.ones((9, 9)), {"task": "sr", "method": "red", "transform": "flip"}, "none"),
        (np.ones((9, 9)), {"task": "sr", "reference": np.ones((9, 9))}, "reference"),
        (np.ones((9, 9)), {"task": "despeckle"}, "--sar"),
    ],
)
def test_bad_input_names_its_cause(image, settings, cause):
    with pytest.raises(InputError, match=cause):
        restore(image, **settings)


def test_the_scores_are_scikit_images(face):
    result = restore(degrade(face, "denoise", noise=25), "denoise", noise=25, reference=face)
    clipped = result.image.clip(0, 1)
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    expected = metrics.structural_similarity(clipped, face, channel_axis=2, **wang)
    assert result.ssim == ered_onnx.ssim(result.image, face) == pytest.approx(expected, abs=1e-4)
    assert result.psnr == pytest.approx(metrics.peak_signal_noise_ratio(face, clipped), abs=1e-4)


def test_degrading_is_scipys_convolution_and_opencvs_grid(face):
    for boundary, mode in (("open", "reflect"), ("periodic", "wrap")):
        observed = degrade(face, "sr", kernel=SHAKE, scale=2, boundary=boundary)
        np.testing.assert_allclose(observed, seen(face, SHAKE, 0, mode)[::2, ::2], atol=1e-5)
    averaged = cv2.resize(face, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
    assert psnr(degrade(face, "sr", scale=4), averaged) > 38
