"""Restoring the volumes of a z-stack's channel tile by tile, and those of an array."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._notes import Note
from ered_onnx._pipeline.pages import Execution
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.results import Progress, Result, Run
from ered_onnx._records.settings import Settings
from ered_onnx._records.totals import Mean, StepTotals
from ered_onnx._records.used import estimated_settings, used_settings
from ered_onnx._records.volume_kernel import with_depth
from ered_onnx._types import Array
from ered_onnx._volumes import tiling
from ered_onnx._volumes.channel import Box, StackChannel
from ered_onnx._volumes.planning import record_of_channel
from ered_onnx._volumes.prior import VolumePrior
from ered_onnx._volumes.solving import VolumeTile, VolumeTotals, solve
from ered_onnx.errors import InputError

# One tile uses every core and most of the memory, so the files of a folder take turns.
_SOLVING = threading.RLock()
_MISFIT = 0.1  # of the counts, beyond their noise


class Canvas(Protocol):
    """A volume of floats that starts as zeros."""

    def add(self, box: Box, part: Array) -> None: ...

    def plane(self, depth: int) -> Array: ...


@dataclass(frozen=True)
class _InMemory:
    volume: Array

    def add(self, box: Box, part: Array) -> None:
        self.volume[box] += part

    def plane(self, depth: int) -> Array:
        return self.volume[depth]


class ChannelRun:
    """Restores the time points of one channel, and adds up their measurements."""

    def __init__(
        self,
        channel: StackChannel,
        decided: Decisions,
        execution: Execution,
        reference: StackChannel | None = None,
    ) -> None:
        if reference and reference.shape != channel.shape:
            shapes = [x.shape[1:] if x.shape[0] == 1 else x.shape for x in (reference, channel)]
            raise InputError("the reference has the shape {} and the result {}".format(*shapes))
        self._channel, self._decided, self._execution = channel, decided, execution
        self._prior = VolumePrior(execution.denoiser, decided.model, decided.brightest)
        self._tiles, self._reference = tiling.layout(channel.shape[1:], decided), reference
        self._measured, self._seconds, self._done = VolumeTotals(), 0.0, 0.0
        self._error, self._peak = Mean(), 0.0

    def _advance_to(self, tiles: float) -> None:
        if self._execution.advance:
            self._execution.advance((tiles - self._done) / len(self._tiles))
        self._done = tiles

    def _watch(self, index: int, number: int, step: StepTotals, image: Callable[[], Array]) -> bool:
        steps = self._decided.iterations or 1
        self._advance_to(index + number / steps)
        if not self._execution.callback:
            return False
        place = {"steps": steps, "tile": index + 1, "tiles": len(self._tiles)}
        progress = Progress(**asdict(step.step(number)), **place, image=image())
        return bool(self._execution.callback(progress))

    def _solved(self, moment: int) -> Iterator[tuple[Array, VolumeTotals]]:
        read = partial(self._channel.values, moment, nodata=self._decided.nodata)
        tiles = (VolumeTile(self._decided, read(tiling.box_of(x))) for x in self._tiles)
        if self._execution.spread:
            yield from self._execution.spread(tiles, solve)
            return
        for index, tile in enumerate(tiles):
            with _SOLVING:
                solved = solve(tile, self._execution.denoiser, partial(self._watch, index))
            yield solved

    def restore(self, moment: int, canvas: Canvas) -> None:
        """Add one time point's result to the canvas. `advance` gets fractions of that volume."""
        began, self._done, solved = time.perf_counter(), 0.0, self._solved(moment)
        for index, spans in enumerate(self._tiles):
            result, measured = next(solved)
            canvas.add(tiling.box_of(spans), tiling.weighted(result, spans))
            del result
            self._measured.add(measured)
            self._advance_to(index + 1)
        for depth in range(self._channel.shape[1]) if self._reference else ():
            assert self._reference
            truth = self._reference.values(moment, np.s_[depth : depth + 1, :, :], None)[0]
            self._error += Mean.of_known((canvas.plane(depth) - truth) ** 2)
            self._peak = float(np.fmax.reduce(truth, None, initial=self._peak))
        self._seconds += time.perf_counter() - began

    def _misfit_notes(self) -> list[Note]:
        share = math.sqrt(max(self._measured.misfit, 0) / (self._measured.power or 1))
        cause = "the PSF may be too wide, the voxel size or offset wrong, or the specimen moving"
        if not self._decided.psf:
            cause = "its planes may not be neighbours, and --no-volume takes them one by one"
        text = f"the result misses the stack by {share:.0%} beyond its noise: {cause}"
        return [Note("misfit", text, doubt=True)] * (
            share > _MISFIT and self._decided.strength <= 1
        )

    def record(self, *told: Note) -> Run:
        """`told` are the notes on the files."""
        decided, totals = self._decided, self._measured.totals
        notes = (*decided.notes, *self._prior.notes, *told, *self._misfit_notes())
        doubtful = any(note.doubt for note in notes)
        scaled = Mean(self._error.total / (self._peak or 1) ** 2, self._error.count)
        return Run(
            settings=used_settings(decided),
            estimated=estimated_settings(decided),
            notes=notes,
            outcome="unchanged" if decided.declined else "doubtful" if doubtful else "restored",
            model=self._prior.name,
            model_sha256=self._prior.sha256,
            provider=totals.provider,
            second_model="",
            second_model_sha256="",
            steps=tuple(step.step(number) for number, step in enumerate(totals.steps, 1)),
            tiles=len(self._tiles),
            calls=totals.calls,
            seconds=self._seconds,
            denoiser_seconds=totals.denoiser_seconds,
            psnr=scaled.psnr,
            ssim=None,
            speckle=None,
        )


def _channel_of(values: ArrayLike, name: str) -> StackChannel:
    array = np.asanyarray(values)
    if array.dtype.kind not in "uif":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    # So narrow a volume is far more likely to be a colour image.
    if array.ndim != 3 or len(array) < 2 or min(array.shape[1:]) <= 4:
        raise InputError(f"{name} must be Z×Y×X for a volume, not of shape {array.shape}")
    return StackChannel(
        shape=(1, *array.shape),
        read=lambda moment, box: np.ma.filled(array[box].astype(np.float32), np.nan),
        name=name,
        full_scale=float(np.iinfo(array.dtype).max) if array.dtype.kind in "ui" else 1.0,
    )


def restore_volume(
    observation: ArrayLike, asked: Settings, execution: Execution, reference: ArrayLike | None
) -> Result:
    """Restore a Z×Y×X array. The result is floats in the observation's units."""
    array, kernel = np.asanyarray(observation), with_depth(asked.kernel)
    channel = _channel_of(array, "the observation")
    truth = None if reference is None else _channel_of(reference, "the reference")
    asked = asked if kernel is asked.kernel else replace(asked, kernel=kernel)
    decided = record_of_channel(channel, asked, execution.denoiser)
    run, canvas = ChannelRun(channel, decided, execution, truth), np.zeros(array.shape, np.float32)
    run.restore(0, _InMemory(canvas))
    image: Array = canvas.astype(np.float64) if array.dtype == np.float64 else canvas
    np.copyto(image, np.ma.getdata(array), "unsafe", np.isnan(image) | decided.declined)
    if np.ma.isMaskedArray(array):
        image = np.ma.array(image, mask=np.ma.getmaskarray(array).copy())
    return Result(**vars(run.record()), image=image)
