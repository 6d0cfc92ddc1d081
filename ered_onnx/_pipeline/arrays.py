"""`restore`: an array in, an array out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._engine.denoiser import shared
from ered_onnx._grid import Grid
from ered_onnx._pipeline.pages import Callback, Execution, restore_pages
from ered_onnx._pipeline.threads import thread_count
from ered_onnx._records.choices import VOLUME_OPTIONS
from ered_onnx._records.observation import Observation
from ered_onnx._records.reports import as_settings
from ered_onnx._records.results import Progress, Result
from ered_onnx._records.settings import Settings
from ered_onnx._records.stack import Stack
from ered_onnx._tasks import task_of
from ered_onnx._types import Array, Denoise, Windowed
from ered_onnx.errors import InputError
from ered_onnx.operators import Operator


@dataclass(frozen=True)
class ArrayPage:
    """An array as floats, converted a window at a time, so that a memory map stays one."""

    array: Array
    full_scale: float
    #: Whether it is rows of pixels, and not the measurements of an operator.
    pictorial: bool
    #: Whether the array is H×W×dates. Unlike the colours of a pixel, dates are invalid one by one.
    series: bool = False

    @classmethod
    def of(cls, values: ArrayLike, radar: bool, name: str, pictorial: bool = True) -> "ArrayPage":
        array = np.asanyarray(values)
        if array.dtype.kind not in ("uif" if pictorial and not radar else "uifc"):
            raise InputError(f"{name} must hold real numbers, not {array.dtype}")
        channels = ((), (1,)) if radar else ((), (1,), (3,))
        if not array.size or (pictorial and (array.ndim < 2 or array.shape[2:] not in channels)):
            expected = "H×W" if radar else "H×W or H×W×3"
            raise InputError(f"{name} must be {expected}, not of shape {array.shape}")
        whole = array.dtype.kind in "ui" and not radar
        if whole and array.dtype.itemsize == 8:
            raise InputError(f"{array.dtype} has no usual white: pass uint8, uint16 or floats")
        array = array[..., 0] if pictorial and array.shape[2:] == (1,) else array
        return cls(array, np.iinfo(array.dtype).max if whole else 1, pictorial)

    @classmethod
    def of_dates(cls, values: ArrayLike, name: str) -> "ArrayPage":
        """Wrap a series: dates×H×W, or a list of dates, any of which may be masked."""
        if isinstance(values, list | tuple) and values:
            if len({np.shape(date) for date in values}) > 1:
                raise InputError(f"the dates of {name} differ in size")
            values = np.ma.stack(values) if any(map(np.ma.isMaskedArray, values)) else values
        stack = np.asanyarray(values)
        check_dates_first(stack.shape, name)
        return replace(cls.of(stack[0], True, name), array=stack.transpose(1, 2, 0), series=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, window: Any, /) -> Array:
        values = self.array[window]
        values = abs(values) if values.dtype.kind == "c" and self.pictorial else values
        values = np.ma.filled(values.astype(np.result_type(values, np.float32), copy=False), np.nan)
        if not (finite := np.isfinite(values)).all():
            whole = finite.all(2, keepdims=True) if self.pictorial and values.ndim == 3 else finite
            values = np.where(whole, values, np.nan)
        return values if self.full_scale == 1 else values / self.full_scale

    def observation(self, name: str = "the observation") -> Observation:
        modulus = self.array.dtype.kind == "c"
        units = "amplitude" if modulus else None
        return Observation(
            values=self, name=name, full_scale=self.full_scale, units=units, modulus=modulus
        )

    def observations(self) -> list[Observation]:
        """Return an observation for each date of a series, and otherwise only one."""
        if not self.series:
            return [self.observation()]
        dates = (replace(self, array=date, series=False) for date in self.array.transpose(2, 0, 1))
        return [date.observation(f"date {index}") for index, date in enumerate(dates)]

    def windowed(self) -> Windowed:
        return Stack([date.values for date in self.observations()]) if self.series else self

    def in_given_order(self, image: Array) -> Array:
        """Move the dates of a result back to its first axis, if there are any."""
        return image.transpose(2, 0, 1).copy() if self.series else image

    def like(self, values: Array) -> Array:
        """A result in this array's scale and type. The modulus of complex values stays real."""
        dtype = self.array.real.dtype
        if dtype.kind == "f":
            return values.astype(dtype)
        limits = np.iinfo(dtype)
        scaled = np.nan_to_num(values * np.result_type(dtype, values).type(self.full_scale))
        return scaled.round().clip(limits.min, limits.max).astype(dtype)

    def with_holes(self, image: Array, grid: Grid) -> Array:
        """The result, with this array's invalid pixels and its mask put back."""
        stored, mask = np.ma.getdata(self.array), np.ma.getmask(self.array)
        holes = ~np.isfinite(stored) | mask
        if holes.any():
            holes = grid.enlarge(np.asarray(holes if self.series else np.atleast_3d(holes).any(2)))
            image[holes] = grid.enlarge(abs(stored) if stored.dtype.kind == "c" else stored)[holes]
        if not np.ma.isMaskedArray(self.array):
            return image
        mask = grid.enlarge(np.ma.getmaskarray(self.array)).copy()
        return np.ma.array(image, mask=mask, fill_value=np.real(self.array.fill_value))


def check_dates_first(shape: tuple[int, ...], name: str) -> None:
    # So narrow a scene is far more likely to be H×W×dates.
    if len(shape) != 3 or not all(shape) or shape[2] < min(shape[0], shape[1] / 2):
        raise InputError(f"{name} must be dates×H×W for a series, not of shape {shape}")


def restore(
    observation: ArrayLike,
    task: str | Settings | Operator,
    *,
    denoiser: Denoise | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
    host_threads: int | None = None,
    **settings: Any,
) -> Result:
    """Deblur, upscale, denoise or despeckle an array.

    Parameters
    ----------
    observation : array_like
        An image, H×W or H×W×3. Black and white are those of its type, or 0 and 1 for floats,
        unless its values say otherwise. Radar is H×W in its own units or, with ``series=True``,
        co-registered dates as dates×H×W. NaN, infinite and masked pixels are unobserved: they
        take no part, and come back as they were. With ``volume=True`` it is a Z×Y×X stack, whose
        result is floats in the same units.
    task : str, Settings or Operator
        "deblur", "sr", "denoise" or "despeckle"; or all the settings at once; or a forward
        model of your own, whose observation may have any shape.
    denoiser : Denoiser or callable, optional
        The prior: a `Denoiser`, or any function of (image, σ). By default the shipped models.
    reference : array_like, optional
        The clean image, against which the PSNR and SSIM are measured.
    callback : callable, optional
        Is given a `Progress` after each iteration. Returning True stops the iterations, which
        in a large image are those of one tile.
    host_threads : int, optional
        How many tiles are worked on at once. By default 2 with a model on the CPU (1 for radar),
        and otherwise one for each core, up to 8.
    **settings
        Fields of `Settings`, such as `kernel`, `noise`, `scale` or `looks`. What is left out is
        estimated from the observation, or takes its default. `from_report` repeats an earlier
        `Result` or report.

    Returns
    -------
    Result
        Its `image` has the observation's type, and is not clipped if that is a float. The other
        fields record the settings that were used, the estimates, the notes and the scores.

    Raises
    ------
    InputError
        If the observation or a setting cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> import ered_onnx
    >>> clean = np.kron([[0.2, 0.8], [0.8, 0.2]], np.ones((24, 24)))
    >>> blurred = ered_onnx.degrade(clean, "deblur", kernel="gaussian:1.6", noise=2)
    >>> result = ered_onnx.restore(blurred, "deblur", kernel="gaussian:1.6", noise=2)
    >>> result.image.shape
    (48, 48)
    >>> ered_onnx.psnr(result.image, clean) > ered_onnx.psnr(blurred, clean) + 3
    True
    """
    chosen = as_settings(task, settings)
    kind = task_of(chosen)

    def page_of(values: ArrayLike, name: str, pictorial: bool = True) -> ArrayPage:
        if chosen.series:
            return ArrayPage.of_dates(values, name)
        return ArrayPage.of(values, kind.radar, name, pictorial)

    def watch(step: Progress) -> bool | None:
        assert callback
        return callback(replace(step, image=page.in_given_order(step.image)))

    denoiser = shared() if denoiser is None else denoiser
    threads = thread_count(host_threads, denoiser, kind.radar)
    if chosen.volume:
        from ered_onnx._pipeline.volumes import restore_volume

        return restore_volume(observation, chosen, Execution(denoiser, callback), reference)
    for name in VOLUME_OPTIONS[1:]:
        if getattr(chosen, name) is not None:
            raise InputError(f"{name} is for a Z×Y×X array, which needs volume=True")
    execution = Execution(denoiser, watch if callback else None, threads=threads)
    page = page_of(observation, "the observation", kind.pictorial)
    clean = None if reference is None else page_of(reference, "the reference").windowed()
    (plan,) = kind.plan(page.observations(), chosen, denoiser)
    bands: list[Array] = []
    (run,) = restore_pages([plan], [clean], execution, lambda band: bands.append(page.like(band)))
    image = np.concatenate(bands) if bands[1:] else np.ascontiguousarray(bands[0])
    bands.clear()
    if kind.pictorial:
        image = page.in_given_order(page.with_holes(image, plan.observation.grid))
        image = image.reshape(*image.shape[:2], *np.shape(observation)[2:])
    return Result(**vars(run), image=image)
