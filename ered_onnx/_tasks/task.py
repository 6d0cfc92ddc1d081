"""What the pipeline asks of every task."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import FIXED_TRANSFORMS, Settings, flag
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks import presets
from ered_onnx._tasks.prior import Prior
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


class Task(ABC):
    #: Whether each band is a measurement in its own units, and not a colour from black to white.
    radar = False
    #: Whether the observation is itself an image, which can be read from a file and tiled.
    pictorial = True
    #: Tiles start on multiples of this.
    size_multiple = 1

    def prior(self, denoiser: Denoise, settings: Settings) -> Prior:
        return Prior(denoiser, settings, self.model(settings) if settings.method == "fast" else "")

    def model(self, settings: Settings) -> str:
        """The shipped model that the fast method takes, if not that of Algorithm 1."""
        return ""

    def fast_transform(self, settings: Settings) -> str:
        return "flip"

    def scale(self, settings: Settings) -> int:
        """How many times larger the result is than the observation."""
        return 1

    def plan(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        """Reads all of every page, so a damaged file is refused before the long work."""
        kernel, notes = loaded_kernel(settings.kernel)
        plans = self.estimate(observations, replace(settings, kernel=kernel), prior)
        # An operator that amplifies the image may amplify its noise too.
        gain = math.sqrt(self.squared_norm(plans[0]) or 1)
        for name, most in {"noise": 4 * gain, "sigma": 4, "final_sigma": 4}.items():
            if (getattr(settings, name) or 0) * plans[0].per_level > most:
                raise InputError(
                    f"{flag(name)} is on a scale where white is 255, and is far above it"
                )
        # What was estimated may call for another model.
        return [
            self._with_method(plan.noting(*notes), self.prior(prior.denoiser, plan.settings))
            for plan in plans
        ]

    def squared_norm(self, plan: Plan) -> float | None:
        """‖A‖², for an operator that the settings do not describe."""
        return None

    def _with_method(self, plan: Plan, prior: Prior) -> Plan:
        plan = replace(plan, parts=tuple(self._with_method(part, prior) for part in plan.parts))
        settings = plan.settings
        usual = self.fast_transform(settings) if settings.method == "fast" else "flip"
        plan = plan.choosing(
            transform=settings.transform or FIXED_TRANSFORMS.get(settings.method, usual)
        )
        if settings.method == "fast":
            return self.for_fast(plan, prior)
        contrast, gain = 255 * plan.per_level, self.squared_norm(plan)
        return replace(plan, settings=presets.with_numbers(plan.settings, contrast, gain))

    @abstractmethod
    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        """Fill in what describes the problem and was not given, for each page of a file."""

    @abstractmethod
    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        """Fill in the number of iterations."""

    def context(self, plan: Plan, receptive_radius: int) -> int:
        """The overlap that a tile needs, in the result's pixels, given the network's radius."""
        return receptive_radius

    @abstractmethod
    def solve(self, tile: Tile, prior: Prior) -> Solving:
        """Build the tile's problem, and start the method on it."""

    def scoring(self, plan: Plan, reference: Windowed) -> Callable[[Array], Array]:
        """A picklable function from a result or the reference to what PSNR sees in [0, 1]."""
        return plan.observation.holding(np.empty((0, 0))).normalised

    def degrade(self, clean: Array, settings: Settings, rng: np.random.Generator) -> Array:
        """Simulate an observation."""
        raise InputError(f"--task {settings.task} cannot be simulated")
