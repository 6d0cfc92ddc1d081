"""Making observations, to try the restoration on."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._physics import tone
from ered_onnx._physics.sensor import add_camera_noise
from ered_onnx._pipeline.arrays import ArrayPage
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings
from ered_onnx._records.values import checked_number
from ered_onnx._tasks import task_named
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_EXPOSURES = (0.001, 1000)


def degrade(
    clean: ArrayLike,
    task: str,
    *,
    kernel: object = None,
    noise: float | None = None,
    boundary: str | None = None,
    scale: int | None = None,
    looks: float | None = None,
    correlation: float | None = None,
    sar: str | None = None,
    seed: int = 0,
    tone_curve: str | float | None = None,
    exposure: float | None = None,
    camera_noise: bool = False,
    gain: object = None,
    offset: object = None,
    read_noise: object = None,
) -> Array:
    """Simulate an observation of a clean image.

    Parameters
    ----------
    clean : array_like
        H×W or H×W×3, or H×W for radar.
    task : str
        "deblur", "sr", "denoise" or "despeckle".
    kernel, noise, boundary, scale, looks, correlation, sar, seed : optional
        As in `Settings`. With open borders the scene is continued by its mirror image, so the
        size is kept. For "sr", rows and columns beyond a multiple of the scale are dropped.
    tone_curve : str or float, optional
        With one, the blur happens in linear light.
    exposure : float, optional
        Multiplies that light, and clips the observation at black and white. Without it nothing
        is clipped.
    camera_noise : bool
        Makes the noise correlated, coloured and dependent on brightness, with `noise` its level
        at mid-grey.
    gain, offset, read_noise : float or sequence of float, optional
        Photon noise, in the stored values of `clean`, which is the mean of the observation.

    Returns
    -------
    numpy.ndarray
        Floats, with white at 1 for an image of whole numbers.

    Examples
    --------
    >>> import numpy as np, ered_onnx
    >>> ered_onnx.degrade(np.ones((32, 48)), "sr", scale=4, noise=1).shape
    (8, 12)
    """
    settings = Settings(
        task=task,
        kernel=kernel,
        noise=noise,
        boundary=boundary,
        scale=scale,
        looks=looks,
        correlation=correlation,
        sar=sar,
        seed=seed,
        tone_curve=tone_curve,
        gain=gain,
        offset=offset,
        read_noise=read_noise,
    )
    if settings.tone_curve == "auto":
        raise InputError("degrade cannot choose a tone curve: give none, srgb or a gamma")
    kind = task_named(settings.task)
    page = ArrayPage.of(clean, kind.radar, "the image")
    image, rng = page[:, :], np.random.default_rng(seed)
    if any(getattr(settings, name) is not None for name in PHOTON_NUMBERS):
        if noise is not None or exposure is not None or camera_noise:
            raise InputError("photon noise excludes --noise, --exposure and --camera-noise")
        mean = kind.degrade(image, replace(settings, noise=0), rng) * page.full_scale
        return (_counted(mean, settings, rng) / page.full_scale).astype(image.dtype)
    if exposure is None and not camera_noise:
        return kind.degrade(image, settings, rng).astype(image.dtype)
    if kind.radar:
        raise InputError(f"--exposure and --camera-noise do not apply to --task {settings.task}")
    return _photographed(image, settings, exposure, camera_noise, rng).astype(image.dtype)


def _counted(mean: Array, settings: Settings, rng: np.random.Generator) -> Array:
    """Add photon noise to stored values."""
    gain, offset, read_noise = (np.asarray(getattr(settings, x) or 0.0) for x in PHOTON_NUMBERS)
    if any(x.shape not in ((), mean.shape[2:]) for x in (gain, offset, read_noise)):
        raise InputError("photon noise takes one number, or one for each channel of the image")
    light = np.nan_to_num(mean - offset).clip(0)
    photons = light / np.where(gain > 0, gain, np.inf)
    if photons.max() > 1e15:
        raise InputError("--gain is so small that a pixel would hold over 1e15 photons")
    return mean + gain * (rng.poisson(photons) - photons) + read_noise * rng.normal(size=mean.shape)


def _photographed(
    scene: Array,
    settings: Settings,
    exposure: float | None,
    camera_noise: bool,
    rng: np.random.Generator,
) -> Array:
    kind = task_named(settings.task)
    if exposure is not None:
        curve = tone.named(settings.tone_curve or "none")
        factor = checked_number("exposure", exposure, float, *_EXPOSURES)
        scene = curve.encode(curve.decode(scene) * factor)
    if not camera_noise:
        observed = kind.degrade(scene, settings, rng)
    elif settings.noise is None:
        raise InputError("--camera-noise needs --noise, its level at mid-grey")
    else:
        calm = kind.degrade(scene, replace(settings, noise=0), rng)
        observed = add_camera_noise(np.nan_to_num(calm), settings.noise, rng)
        observed[np.isnan(calm)] = np.nan
    return observed if exposure is None else observed.clip(0, 1)
