"""The linear algebra, against dot products, SciPy, finite differences and dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from ered_onnx import transforms
from ered_onnx._physics.blur.deconvolution import OPPONENT
from ered_onnx._physics.blur.operator import Blur

BLURS = [(scale, periodic) for scale in (1, 2, 3, 4) for periodic in (False, True)]
sides = st.integers(1, 13)
shapes = st.tuples(sides, sides) | st.tuples(sides, sides, st.just(3))
kernel_shapes = st.tuples(*[st.sampled_from((1, 3, 5, 9))] * 2)
seeds = st.integers(0, 1000)


def a_blur(shape, kernel_shape, scale, periodic, rng):
    """A lopsided kernel, its operator, and an image that the operator takes."""
    kernel = rng.random(kernel_shape)
    kernel /= kernel.sum()
    blur = Blur(kernel, shape, scale, periodic, "float64")
    return kernel, blur, rng.standard_normal(blur.shape + shape[2:])


def matrix_of(function, shape):
    return np.stack([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))], 1)


@pytest.mark.parametrize("operator", [*transforms._NAMED, *BLURS], ids=str)
@given(shapes, kernel_shapes, seeds)
def test_dot_product(operator, shape, kernel_shape, seed):
    """⟨Jx, y⟩ = ⟨x, Jᵀy⟩. Every operator is affine, so Jx = G(x) − G(0)."""
    rng = np.random.default_rng(seed)
    if isinstance(operator, str):
        transform, x = transforms.named(operator), rng.standard_normal(shape)
        g = transform.draw(shape, 0.1, rng)
        forward, adjoint = (lambda x: transform.apply(x, g)), (lambda y: transform.adjoint(y, g))
    else:
        _, forward, x = a_blur(shape, kernel_shape, *operator, rng)
        adjoint = forward.adjoint
    moved = forward(x) - forward(np.zeros_like(x))
    y = rng.standard_normal(moved.shape)
    assert adjoint(y).shape == x.shape
    assert np.vdot(moved, y) == pytest.approx(np.vdot(x, adjoint(y)), abs=1e-10)
    if isinstance(operator, str) and transform.isometry:
        np.testing.assert_allclose(adjoint(forward(x)), x, atol=1e-10)


@pytest.mark.parametrize("angle", [0.4, -1.2, 2.0, -2.9])
def test_subpixel_rotation_turns_by_its_angle(angle):
    def blob(turn):
        rows, cols = np.mgrid[-24:25, -24:25]
        return np.exp(-((rows + 6 * np.sin(turn)) ** 2 + (cols - 6 * np.cos(turn)) ** 2) / 8)

    turned = transforms.SubpixelRotation().apply(blob(0), angle)
    assert min(abs(turned - blob(sign * angle)).max() for sign in (1, -1)) < 1e-4


@pytest.mark.parametrize(("scale", "periodic"), BLURS)
@given(shapes, kernel_shapes, seeds)
def test_blur_is_scipys_convolution(scale, periodic, shape, kernel_shape, seed):
    kernel, blur, x = a_blur(shape, kernel_shape, scale, periodic, np.random.default_rng(seed))
    kernel = kernel.reshape(kernel.shape + (1,) * (x.ndim - 2))
    if periodic:
        expected = ndimage.convolve(x, kernel, mode="wrap")
    else:
        expected = signal.convolve(x, kernel, "valid", "direct")
    np.testing.assert_allclose(blur(x), expected[::scale, ::scale], atol=1e-12)


@pytest.mark.parametrize(("scale", "periodic"), BLURS)
@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 3)])
def test_prox_is_the_dense_solution(scale, periodic, shape):
    rng = np.random.default_rng(0)
    y = rng.random(shape)
    _, blur, point = a_blur(shape, (3, 5), scale, periodic, rng)
    a = matrix_of(blur, point.shape)
    change = np.linalg.solve(a.T @ a + 0.1 * np.eye(point.size), a.T @ (y - blur(point)).ravel())
    found = blur.least_squares(y).prox(point, 0.1, 0, 1) - point
    # Open borders are solved by a few iterations, and colours are mixed in single precision.
    assert np.linalg.norm(found.ravel() - change) < (1e-6 if periodic else 1e-2) * np.linalg.norm(
        change
    )


@pytest.mark.parametrize("scale", [1, 2])
def test_prox_with_smoothness_and_chroma(scale):
    rng = np.random.default_rng(0)
    y = rng.random((4, 5, 3))
    _, blur, point = a_blur(y.shape, (3, 3), scale, True, rng)
    a = matrix_of(blur, point.shape)
    mix = matrix_of(lambda d: d @ OPPONENT.T * np.sqrt([1, 5, 5]), point.shape)
    slopes = [matrix_of(lambda d, k=k: np.roll(d, 1, k) - d, point.shape) @ mix for k in (0, 1)]
    penalty = 0.1 * mix.T @ mix + 0.3 * sum(slope.T @ slope for slope in slopes)
    change = np.linalg.solve(a.T @ a + penalty, a.T @ (y - blur(point)).ravel())
    found = blur.least_squares(y).prox(point, 0.1, 0.3, 5) - point
    np.testing.assert_allclose(found.ravel(), change, atol=1e-5)
