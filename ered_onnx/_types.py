"""The few shapes of thing that every layer agrees on."""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]

# (picture, σ) -> picture. Pictures are H×W or H×W×C, and σ is in the picture's own units.
Denoise = Callable[[Array, float], Array]


class Windowed(Protocol):
    """A picture, H×W or H×W×3, that is read a window at a time. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, window: tuple[slice, slice], /) -> Array: ...
