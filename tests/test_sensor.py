"""Simulated camera noise has the level that it is given, and a camera's traits."""

import numpy as np
import pytest

from ered_onnx._physics.sensor import Sensor, add_camera_noise


def noise_on(value, shape=(192, 192, 3), level=6, sensor=None):
    flat = np.full(shape, value)
    return 255 * (add_camera_noise(flat, level, np.random.default_rng(1), sensor) - flat)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize("shape", [(192, 192), (191, 193, 3)])
@pytest.mark.parametrize("sensor", [Sensor(), Sensor(smoothing=(0.7, 2), sharpening=1)])
def test_the_level_is_the_deviation_on_middle_grey(shape, sensor):
    assert noise_on(0.5, shape, sensor=sensor).std() == pytest.approx(6, rel=0.05)


def test_it_is_correlated_and_coloured():
    noise = noise_on(0.5)
    assert correlation(noise[1:], noise[:-1]) > 0.25
    assert noise[..., 0].std() > 1.15 * noise[..., 1].std()


def test_in_linear_light_its_variance_grows_as_the_light():
    def light(stored):
        return ((stored + 0.055) / 1.055) ** 2.4

    sensor = Sensor(read_light=0)
    dim, bright = (light(x + noise_on(x, sensor=sensor) / 255).var() / light(x) for x in (0.4, 0.9))
    assert dim == pytest.approx(bright, rel=0.01)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3, 3), (9, 8)])
def test_no_noise_keeps_any_image(shape):
    image = np.random.default_rng(0).uniform(-0.2, 1.5, shape).astype(np.float32)
    kept = add_camera_noise(image, 0, np.random.default_rng(0))
    assert kept.dtype == image.dtype
    np.testing.assert_allclose(kept, image, atol=1e-6)
