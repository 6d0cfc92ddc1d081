"""Converting floats to a file's sample type."""

import numpy as np

from ered_onnx._types import Array


def cast(values: Array, dtype: np.dtype) -> Array:
    """Convert to `dtype`, clipping to its range and rounding for integers. Always a new array."""
    if dtype.kind == "f":
        if values.dtype.itemsize > dtype.itemsize:
            values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max)
        return values.astype(dtype)
    # The top of a 32-bit type is not a float32, nor that of a 64-bit type a float64.
    rounded = np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else None)
    limits = np.iinfo(dtype)
    highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    rounded[np.isnan(rounded)] = 0
    return np.clip(rounded, limits.min, highest, out=rounded).astype(dtype)


def move_off_nodata(samples: Array, exact: Array, nodata: float) -> None:
    """Move samples that landed on the no-data value to the nearest value that is data."""
    with np.errstate(over="ignore"):
        landed = samples == nodata
    if not landed.any():
        return
    limits = np.finfo(samples.dtype) if samples.dtype.kind == "f" else np.iinfo(samples.dtype)
    up = ((exact[landed] >= nodata) | (nodata <= limits.min)) & (nodata < limits.max)
    step = 1.0
    if isinstance(limits, np.finfo):
        # GDAL takes floats within a few roundings of the no-data value for no-data too.
        step = max(abs(nodata) * 8 * float(limits.eps), float(limits.tiny))
    samples[landed] = nodata + np.where(up, step, -step)
