"""The shapes that a TensorRT engine is built for, and where it is kept."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ered_onnx._types import Array

#: The shape of each input that has a free side, by its name.
Shapes = Mapping[str, tuple[int, ...]]
# An engine reserves memory for its largest shape, and takes minutes to build. Sides in these steps
# waste little of the one, and let an image's tiles, turned or not, share the other.
_STEP = 256


def refuses_profiles(error: Exception) -> bool:
    """Whether a session failed because profiles were given for only some inputs.

    That is so when TensorRT takes a graph in parts: each has inputs that we cannot know of.
    """
    return "associated profiles" in str(error)


def engine_side(feeds: Mapping[str, Array]) -> int:
    """The largest side of the smallest engine that takes these inputs."""
    side = max(max(array.shape, default=1) for array in feeds.values())
    return side + -side % _STEP


def engine_options(folder: Path, side: int, smallest: Shapes, largest: Shapes) -> dict[str, Any]:
    """The provider's options for an engine that takes these shapes, and is kept in `folder`.

    The folder is the model's own: TensorRT does not notice by itself when weights change. With no
    shapes, it builds an engine at the first call, and again for any shape beyond those it has seen.
    """
    engines = folder / str(side if largest else 0)
    options: dict[str, Any] = {
        "trt_engine_cache_enable": True,
        "trt_engine_cache_path": str(engines),
        "trt_timing_cache_enable": True,
        "trt_timing_cache_path": str(folder),
    }
    try:
        engines.mkdir(parents=True, exist_ok=True)
    except OSError:
        options = {}  # without a cache, each start pays again
    for end, shapes in (("min", smallest), ("opt", largest), ("max", largest)):
        if shapes:
            entries = (f"{name}:{'x'.join(map(str, shape))}" for name, shape in shapes.items())
            options[f"trt_profile_{end}_shapes"] = ",".join(entries)
    return options
