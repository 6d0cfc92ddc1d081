"""Problems with holes, colour kernels and a user's operator, against dense matrices and SciPy."""

from collections import deque

import numpy as np
import pytest
from scipy import ndimage

from ered_onnx import Denoiser, InputError, psnr
from ered_onnx._physics import kernels
from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.problem import Gamma, Gaussian, Problem
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.schedule import general_stages
from ered_onnx.operators import Operator
from ered_onnx.transforms import named


class Matrix:
    def __init__(self, matrix, shape):
        self.matrix, self.shape = matrix, shape

    def forward(self, x):
        return self.matrix @ x.ravel()

    def adjoint(self, y):
        return (self.matrix.conj().T @ y).reshape(self.shape)


class Mask:
    def __init__(self, gain):
        self.gain = gain

    def forward(self, x):
        x *= self.gain  # in place, as a user may well write it
        return x

    adjoint = forward


class MaskWithProx(Mask):
    calls = 0

    def prox(self, point, observed, weight):
        self.calls += 1
        return (self.gain * observed + weight * point) / (self.gain**2 + weight)


def a_kernel(shape, rng):
    kernel = rng.random(shape)
    return kernel / kernel.sum((0, 1))


def an_operator(kind, rng):
    """With the shapes of x and y."""
    if kind == "identity":
        return None, (6, 7, 3), (6, 7, 3)
    if kind == "matrix":
        return Matrix(rng.standard_normal((30, 20)) / 5, (4, 5)), (4, 5), (30,)
    scale, periodic, kernel_shape = kind
    blur = Blur(a_kernel(kernel_shape, rng), (6, 7, 3), scale, periodic, "float64")
    return blur, (*blur.shape, 3), (6, 7, 3)


BLURS = [(1, True, (3, 3)), (1, False, (3, 5)), (2, False, (3, 3)), (1, False, (3, 3, 3))]


@pytest.mark.parametrize("kind", ["identity", "matrix", *BLURS], ids=str)
def test_unobserved_samples_take_no_part(kind):
    rng = np.random.default_rng(0)
    operator, x_shape, y_shape = an_operator(kind, rng)
    point, y, valid = rng.random(x_shape), rng.random(y_shape), rng.random(y_shape[:2]) > 0.3
    forward = operator.forward if operator else lambda x: x
    a = np.stack([forward(e.reshape(x_shape))[valid].ravel() for e in np.eye(point.size)], 1)
    pull = a.T @ (y[valid].ravel() - a @ point.ravel())
    change = np.linalg.solve(a.T @ a + 0.1 * np.eye(point.size), pull)
    y[~valid] = 100
    problem = Problem(operator, Gaussian(y, valid))
    np.testing.assert_allclose(problem.gradient(point).ravel(), -pull, atol=1e-10)
    found = (problem.prox(point, 0.1, 0, 1) - point).ravel()
    assert np.linalg.norm(found - change) < 0.02 * np.linalg.norm(change)


@pytest.mark.parametrize(
    "kernel", [kernels.gaussian(1.2), kernels.line(7, 60)], ids=["soft", "line"]
)
def test_a_margin_solved_on_strips_leaves_no_gradient(photo, kernel):
    kernel, weight = kernels.normalised(kernel), 1e-3
    blur = Blur(kernel, (2000, 40), dtype="float64")
    clean = np.pad(
        photo[:, 200 : 200 + blur.shape[1], 1], ((0, blur.shape[0] - 512), (0, 0)), "reflect"
    )
    problem, point = Problem(blur, Gaussian(blur.forward(clean))), ndimage.gaussian_filter(clean, 2)
    found = problem.prox(point, weight, 0, 1)
    left = problem.gradient(found) + weight * (found - point)
    assert np.linalg.norm(left) < 2e-3 * np.linalg.norm(problem.gradient(point))


def test_speckle_leaves_holes_alone():
    rng = np.random.default_rng(0)
    (x, y), valid = rng.standard_normal((2, 5, 6)), rng.random((5, 6)) > 0.5
    whole, holed = Problem(None, Gamma(y, 3)), Problem(None, Gamma(y, 3, valid))
    np.testing.assert_array_equal(holed.gradient(x), whole.gradient(x) * valid)
    expected = np.where(valid, whole.prox(x, 2, 0, 1), x)
    np.testing.assert_array_equal(holed.prox(x, 2, 0, 1), expected)


def test_a_colour_kernel_blurs_each_channel_in_its_own_way():
    rng = np.random.default_rng(0)
    kernel, x = a_kernel((3, 5, 3), rng), rng.random((8, 9, 3))
    blur = Blur(kernel, x.shape, periodic=True, dtype="float64")
    expected = [ndimage.convolve(x[..., c], kernel[..., c], mode="wrap") for c in range(3)]
    assert isinstance(blur, Operator)
    np.testing.assert_allclose(blur.forward(x), np.stack(expected, 2), atol=1e-12)
    with pytest.raises(InputError, match="colour"):
        Problem(blur, Gaussian(x[..., 0]))


@pytest.mark.parametrize("factor", [1e-4, 1, 300, 1 + 2j])
def test_the_norm_is_the_largest_singular_value(factor):
    matrix = factor * np.random.default_rng(0).random((9, 12))
    problem = Problem(Matrix(matrix, (3, 4)), Gaussian(matrix @ np.ones(12)))
    assert problem.squared_norm() == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"forward": lambda x: np.roll(x, 1, 0)}, "not the adjoint"),
        ({"forward": lambda x: 1.05 * x}, "not the adjoint"),
        ({"forward": abs}, "not the adjoint"),
        ({"forward": lambda x: x[1:]}, "must return shape"),
        ({"forward": lambda x: x * np.ones((5, 5))}, "fails on shape"),
        ({"forward": lambda x: None}, "finite numbers"),
        ({"forward": lambda x: 0 * x}, "only zeros"),
        ({"adjoint": np.ravel}, "H×W"),
        ({"adjoint": None}, "needs forward"),
        ({"reach": 20}, "reach"),
    ],
)
def test_a_wrong_operator_is_refused(members, cause):
    operator = Mask(1)
    vars(operator).update(members)
    with pytest.raises(InputError, match=cause):
        Problem(operator, Gaussian(np.ones((40, 40), np.float32)))


def test_demosaicing_is_the_same_with_any_scaling_and_with_a_prox(face):
    clean, bayer = face[30:62, 30:62], np.zeros((32, 32, 3), np.float32)
    bayer[::2, ::2, 0] = bayer[::2, 1::2, 1] = bayer[1::2, ::2, 1] = bayer[1::2, 1::2, 2] = 1
    noisy = clean + np.random.default_rng(0).normal(0, 5 / 255, clean.shape).astype(np.float32)
    denoiser = Denoiser(device="cpu", threads=1)

    def solved(operator, gain):
        problem = Problem(operator, Gaussian(noisy * operator.gain))
        stages = general_stages(gain * 5 / 255, problem.squared_norm())
        return deque(fast(problem, denoiser, named("flip"), stages, np.random.default_rng(0)))[-1]

    plain, with_prox = solved(Mask(bayer), 1), MaskWithProx(bayer)
    assert psnr(plain, clean) > psnr(noisy, clean)
    np.testing.assert_allclose(solved(Mask(1000 * bayer), 1000), plain, atol=2e-3)
    np.testing.assert_allclose(solved(with_prox, 1), plain, atol=2e-3)
    assert with_prox.calls == 8
