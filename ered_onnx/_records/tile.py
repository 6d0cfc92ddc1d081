"""A window of an observation, as a piece of work that another machine could do."""

from collections.abc import Callable
from dataclasses import dataclass

from ered_onnx._records.plan import Plan
from ered_onnx._types import Array


@dataclass(frozen=True)
class Span:
    """Along one axis of the observation. A periodic image's window may pass its ends."""

    window: range
    core: range

    def inner(self, scale: int) -> slice:
        """Where the core lies in the window's result."""
        first = self.window.start
        return slice((self.core.start - first) * scale, (self.core.stop - first) * scale)

    def outer(self, scale: int) -> slice:
        """Where the core lies in the whole result."""
        return slice(self.core.start * scale, self.core.stop * scale)


@dataclass(frozen=True)
class Reference:
    #: The clean image in the tile's core, as `scored` shows it.
    core: Array
    scored: Callable[[Array], Array]


@dataclass(frozen=True)
class Tile:
    #: Its observation holds the window alone.
    plan: Plan
    down: Span
    across: Span
    #: Whether the window is a whole periodic image.
    periodic: bool
    reference: Reference | None = None
    #: The height plus the width of the whole result.
    extent: int = 0

    @property
    def values(self) -> Array:
        return self.plan.observation.values[:, :]

    def core(self, scale: int | None = None) -> tuple[slice, slice]:
        """Return where the core lies in the window's result or, at `scale` 1, in the window."""
        scale = scale or self.plan.observation.grid.scale
        return self.down.inner(scale), self.across.inner(scale)
