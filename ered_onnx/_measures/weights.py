"""Loading the weights of the small networks that run in NumPy."""

from functools import cache
from pathlib import Path

import numpy as np

from ered_onnx._types import Array


@cache
def weights_beside(module: str) -> dict[str, Array]:
    """Return the weights in the .npz file that is named like a module's `__file__`, as float32."""
    with np.load(Path(module).with_suffix(".npz")) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}
