"""A noise spectrum, and its data step against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ered_onnx._measures import periodograms
from ered_onnx._physics import correlated
from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.correlated import CorrelatedData
from ered_onnx._physics.spectrum import ACROSS, DOWN, SHARES, NoiseSpectrum

#: Of white noise to which 0.8 times its lower right neighbour is added.
DIAGONAL = abs(1 + 0.8 * np.exp(2j * np.pi * (DOWN + ACROSS)))


def matrix(function, shape):
    return np.stack([function(x.reshape(shape)).ravel() for x in np.eye(np.prod(shape))], 1)


def test_periodograms_of_filtered_noise_are_the_filters_power():
    white = np.random.default_rng(0).standard_normal((513, 513))
    windows = periodograms.draw_windows((white[:-1, :-1] + 0.8 * white[1:, 1:])[None], 900)
    power = periodograms.power_of(periodograms.transforms(windows, centred=False)).mean(0)
    np.testing.assert_allclose(periodograms.blurred(power), DIAGONAL**2, rtol=0.15, atol=0.06)
    assert NoiseSpectrum.of(DIAGONAL[None]).deviation == pytest.approx(1.64**0.5, rel=1e-3)
    assert SHARES.sum() == 1


@given(st.integers(1, 70), st.integers(1, 70))
def test_a_spectrum_is_the_same_on_any_grid(rows, cols):
    frequency = np.fft.fftfreq(rows)[:, None] + np.fft.rfftfreq(cols)
    power = NoiseSpectrum.of(DIAGONAL[None]).power((rows, cols))[0]
    np.testing.assert_allclose(power, 1.64 + 1.6 * np.cos(2 * np.pi * frequency), atol=0.03)


@pytest.mark.parametrize("levels", [DIAGONAL[:5], DIAGONAL[:, :9], -DIAGONAL, 0 * DIAGONAL])
def test_a_damaged_spectrum_is_refused(levels):
    with pytest.raises(ValueError, match="spectrum"):
        NoiseSpectrum.of(levels[None])


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("scale", [None, 1, 2])
def test_the_step_is_generalised_least_squares(monkeypatch, scale, holes):
    monkeypatch.setattr(correlated, "_TOLERANCE", 1e-8)
    monkeypatch.setattr(correlated, "_MOST_STEPS", 200)
    rng, shape, weight = np.random.default_rng(0), (7, 9), 0.7
    blur = Blur(rng.random((3, 5)) / 8, shape, scale, dtype="float64") if scale else None
    observed, point = rng.random(shape), rng.random(blur.shape if blur else shape)
    valid = rng.random(shape) > 0.2 * holes
    kept = valid.ravel()
    mixing = matrix(lambda x: x[:-1, :-1] + 0.8 * x[1:, 1:], (8, 10))[kept]
    forward = matrix(blur.forward if blur else np.copy, point.shape)[kept]
    weighed = forward.T @ np.linalg.inv(mixing @ mixing.T)
    expected = np.linalg.solve(
        weighed @ forward + weight * np.eye(point.size),
        weighed @ observed[valid] + weight * point.ravel(),
    )
    data = CorrelatedData(observed, valid, NoiseSpectrum.of(DIAGONAL[None]), blur)
    np.testing.assert_allclose(data.prox(point, weight, 0, 1).ravel(), expected, atol=0.006)


@pytest.mark.parametrize("scale", [1, 3])
def test_a_flat_spectrum_gives_the_step_for_white_noise(scale):
    rng = np.random.default_rng(0)
    blur = Blur(rng.random((5, 3)) / 8, (8, 10), scale, periodic=True, dtype="float64")
    observed, point = rng.random((8, 10, 3)), rng.random((*blur.shape, 3))
    data = CorrelatedData(observed, None, NoiseSpectrum.of(np.ones((1, 32, 17))), blur)
    expected = blur.least_squares(observed).prox(point, 0.1, 0.3, 4)
    np.testing.assert_allclose(data.prox(point, 0.1, 0.3, 4), expected, atol=1e-6)
