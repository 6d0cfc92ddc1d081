"""The few shapes of thing that every layer agrees on."""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]

# (image, σ) -> image. Images are H×W or H×W×C, and σ is in the image's own units.
Denoise = Callable[[Array, float], Array]


class Windowed(Protocol):
    """An image, H×W or H×W×3, that is read a window at a time. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, window: tuple[slice, slice], /) -> Array: ...
