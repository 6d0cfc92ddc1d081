"""`restore`, on arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._engine.denoiser import shared
from ered_onnx._grid import Grid
from ered_onnx._pipeline.pages import Callback, Execution, restore_pages
from ered_onnx._pipeline.threads import thread_count
from ered_onnx._records.observation import Observation
from ered_onnx._records.results import Result
from ered_onnx._records.settings import Settings, as_settings
from ered_onnx._tasks import task_named
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.operators import Operator


@dataclass(frozen=True)
class ArrayPage:
    """An array as floats, converted a window at a time, so that a memory map stays one."""

    array: Array
    full_scale: float
    #: Whether it is rows of pixels, and not the measurements of an operator.
    pictorial: bool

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

    def like(self, values: Array) -> Array:
        """Results back in this array's scale and type. The modulus of complex values stays real."""
        dtype = self.array.real.dtype
        if dtype.kind == "f":
            return values.astype(dtype)
        limits = np.iinfo(dtype)
        scaled = np.nan_to_num(values * np.result_type(dtype, values).type(self.full_scale))
        return scaled.round().clip(limits.min, limits.max).astype(dtype)

    def with_holes(self, image: Array, grid: Grid) -> Array:
        """The result, with this array's unobserved pixels and its mask as they came."""
        stored, mask = np.ma.getdata(self.array), np.ma.getmask(self.array)
        holes = ~np.isfinite(stored) | mask
        if holes.any():
            holes = grid.enlarge(np.asarray(np.atleast_3d(holes).any(2)))
            image[holes] = grid.enlarge(abs(stored) if stored.dtype.kind == "c" else stored)[holes]
        if not np.ma.isMaskedArray(self.array):
            return image
        mask = grid.enlarge(np.ma.getmaskarray(self.array)).copy()
        return np.ma.array(image, mask=mask, fill_value=np.real(self.array.fill_value))


def _restore_stack(
    stack: ArrayLike, reference: ArrayLike | None, settings: Settings, execution: Execution
) -> Result:
    from ered_onnx._pipeline.series import dates_of, restore_stack

    def pages(values: ArrayLike, name: str) -> list[ArrayPage]:
        return [ArrayPage.of(date, True, name) for date in dates_of(values, name)]

    dates = pages(stack, "the observation")
    clean = None if reference is None else pages(reference, "the reference")
    observations = [date.observation(f"date {index}") for index, date in enumerate(dates)]
    restored, run = restore_stack(observations, clean, settings, execution)
    planes = [x.with_holes(x.like(plane), Grid()) for x, plane in zip(dates, restored, strict=True)]
    image = np.stack(planes)
    if isinstance(planes[0], np.ma.MaskedArray):
        image = np.ma.array(np.ma.stack(planes), fill_value=planes[0].fill_value)
    return Result(**vars(run), image=image)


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
    """Restore an H×W or H×W×3 array. The result's `image` has its type, unclipped if float.

    Black and white are those of the type, 0 and 1 for floats, unless the values say otherwise.
    Radar is H×W in its own units. NaN, infinity and masked pixels are unobserved: they take no
    part, and come back as they were. With `series=True` it is co-registered dates, dates×H×W.

    `task` is "deblur", "sr", "despeckle" or "denoise", and the keywords are the fields of
    `Settings`, which may stand in its place. So may an `Operator` of your own, whose observation
    has any shape. `denoiser` is a `Denoiser`, or any function of (image, σ); without one the
    shipped models run. `callback` is given a `Progress` after each step, and stops the run, or
    the tile of a large image, by returning True. `host_threads` is how many tiles are worked on
    at once: by default 1 with a model on the CPU, and otherwise one for each core, up to 8.
    """
    chosen = as_settings(task, settings)
    kind = task_named(chosen.task)
    denoiser = shared() if denoiser is None else denoiser
    execution = Execution(denoiser, callback, threads=thread_count(host_threads, denoiser))
    if chosen.series:
        return _restore_stack(observation, reference, chosen, execution)
    page = ArrayPage.of(observation, kind.radar, "the observation", kind.pictorial)
    clean = None if reference is None else ArrayPage.of(reference, kind.radar, "the reference")
    (plan,) = kind.plan([page.observation()], chosen, kind.prior(denoiser, chosen))
    bands: list[Array] = []
    (run,) = restore_pages([plan], [clean], execution, lambda band: bands.append(page.like(band)))
    image = np.concatenate(bands) if bands[1:] else np.ascontiguousarray(bands[0])
    if kind.pictorial:
        image = page.with_holes(image, plan.observation.grid)
        image = image.reshape(*image.shape[:2], *np.shape(observation)[2:])
    return Result(**vars(run), image=image)
