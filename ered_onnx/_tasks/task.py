"""What the pipeline asks of every task."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.rules import Rule
from ered_onnx._types import Array, Denoise, Windowed
from ered_onnx.errors import InputError


@dataclass(frozen=True)
class Solving:
    """A tile's start and its lazy iterates. All arrays cover the tile's whole window."""

    start: Array
    iterates: Iterator[Array]
    #: From an iterate to the result, on the scale of the observation's values.
    result: Callable[[Array], Array]
    #: The mask of the result's pixels that were not observed, if there are any.
    holes: Array | None = None
    #: What the task itself measures, given the final result of the tile's core.
    inspect: Callable[[Array], Totals] = lambda core: Totals()


def _between_levels(plan: Plan, reference: Windowed) -> Callable[[Array], Array]:
    """Return the function that takes the plan's black to 0 and its white to 1."""
    return plan.observation.holding(np.empty((0, 0))).normalised


def _not_simulated(clean: Array, settings: Settings, rng: np.random.Generator) -> Array:
    raise InputError(f"--task {settings.task} cannot be simulated")


@dataclass(frozen=True, kw_only=True)
class Task:
    """A task, as its rules and the functions that apply them and solve its tiles."""

    #: They fill the record, in this order. No two settle the same entry.
    rules: tuple[Rule, ...]
    #: Applies those rules to the pages of a file, with the user's settings and denoiser. It reads
    #: all of every page, so that a damaged file is refused before the long work.
    planner: Callable[[Sequence[Rule], Sequence[Observation], Settings, Denoise], list[Plan]]
    #: Builds a tile's problem, and starts the method on it.
    solve: Callable[[Tile, Prior], Solving]
    #: The overlap that a tile needs, in the result's pixels, given the network's radius.
    context: Callable[[Plan, int], int] = lambda plan, radius: radius
    #: The shipped model that the fast method takes, if not that of Algorithm 1.
    model: Callable[[Settings | Decisions], str] = lambda how: ""
    #: How many times larger the result is than the observation.
    scale: Callable[[Settings], int] = lambda settings: 1
    #: Makes a picklable function from a result or the reference to what PSNR sees in [0, 1].
    scoring: Callable[[Plan, Windowed], Callable[[Array], Array]] = _between_levels
    #: Simulates an observation of a clean image.
    degrade: Callable[[Array, Settings, np.random.Generator], Array] = _not_simulated
    #: Whether each band is a measurement in its own units, and not a colour from black to white.
    radar: bool = False
    #: Whether the observation is itself an image, which can be read from a file and tiled.
    pictorial: bool = True
    #: Tiles start on multiples of this.
    size_multiple: int = 1

    def prior(self, denoiser: Denoise, how: Settings | Decisions) -> Prior:
        """Wrap the denoiser for a run with these settings, or with this record."""
        return Prior(denoiser, how, self.model(how) if how.method == "fast" else "")

    def plan(
        self, observations: Sequence[Observation], settings: Settings, denoiser: Denoise
    ) -> list[Plan]:
        """Decide all that is open, for each page of a file."""
        self.prior(denoiser, settings)  # an unfit model is refused before any reading
        return self.planner(self.rules, observations, settings, denoiser)
