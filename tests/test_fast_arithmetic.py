"""OpenCV's transforms, filters and powers give what NumPy's and SciPy's do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ered_onnx._physics.blur import ipp
from ered_onnx._physics.filters import raised, smoothed

TYPES = st.sampled_from([np.float32, np.float64])
ROWS, COLS = st.sampled_from([16, 21, 30, 77, 324, 405]), st.sampled_from([16, 30, 154, 324])


@given(rows=ROWS, cols=COLS, lacking=st.sampled_from([0, 3]), turned=st.booleans(), dtype=TYPES)
def test_a_half_spectrum_is_numpys(rows, cols, lacking, turned, dtype):
    planes = np.random.default_rng(0).normal(size=(2, rows - lacking, cols - lacking)).astype(dtype)
    planes = np.asfortranarray(planes) if turned else planes
    expected, error = np.fft.rfft2(planes.astype(float), (rows, cols)), 30 * np.finfo(dtype).eps
    spectrum = ipp.forward(planes, (rows, cols))
    np.testing.assert_allclose(spectrum, expected, atol=error * np.sqrt(rows * cols))
    back = ipp.inverse(spectrum, (rows, cols))
    assert back.dtype == dtype
    np.testing.assert_allclose(back, np.fft.irfft2(expected, (rows, cols)), atol=error)


@given(rows=st.integers(1, 40), cols=st.integers(1, 40), passes=st.integers(0, 3), dtype=TYPES)
def test_smoothing_is_a_repeated_binomial_filter(rows, cols, passes, dtype):
    expected = planes = np.random.default_rng(0).random((2, rows, cols)).astype(dtype)
    for axis in (1, 2) * passes:
        expected = ndimage.convolve1d(expected, [0.25, 0.5, 0.25], axis, mode="nearest")
    np.testing.assert_allclose(smoothed(planes, passes), expected, atol=1e-6)


@pytest.mark.parametrize("exponent", [1 / 2.4, 0.5, 1, 1.4, 3])
@pytest.mark.parametrize("count", [1, 4, 3000])
def test_a_power_is_numpys_and_keeps_holes(exponent, count):
    base = np.geomspace(1e-12, 1e4, count, dtype=np.float32).reshape(1, -1, 1)
    base[0, 1::7] = np.nan
    np.testing.assert_allclose(raised(base, exponent), base**exponent, rtol=1e-5)
