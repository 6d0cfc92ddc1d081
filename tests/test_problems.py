"""Problems with holes, colour kernels and a user's operator, against dense matrices and SciPy."""

from collections import deque

import numpy as np
import pytest
from scipy import ndimage, optimize

from ered_onnx import Denoiser, InputError, psnr
from ered_onnx._physics import kernels, tone
from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.checked import CheckedOperator
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.speckle import LogSpeckle
from ered_onnx._physics.stabiliser import stabilised
from ered_onnx._solvers import annealing
from ered_onnx._solvers.fast import fast
from ered_onnx.likelihoods import Gaussian, PoissonGaussian, Speckle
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


def posed(operator, samples, *rest):
    own = operator is not None and not isinstance(operator, Blur)
    return Problem(CheckedOperator(operator, samples.observed) if own else operator, samples, *rest)


def a_kernel(shape, rng):
    kernel = rng.random(shape)
    return kernel / kernel.sum((0, 1))


def an_operator(kind, rng):
    """With the shapes of x and y."""
    if kind == "identity":
        return None, (6, 7, 3), (6, 7, 3)
    if kind == "matrix":
        return Matrix(rng.random((30, 20)) ** 4 / 4, (4, 5)), (4, 5), (30,)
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
    problem = posed(operator, Samples.with_holes(y, valid))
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
    problem, point = posed(blur, Samples(blur.forward(clean))), ndimage.gaussian_filter(clean, 2)
    found = problem.prox(point, weight, 0, 1)
    left = problem.gradient(found) + weight * (found - point)
    assert np.linalg.norm(left) < 2e-3 * np.linalg.norm(problem.gradient(point))


class Huber:
    """Quadratic up to a residual of 0.1, and linear beyond."""

    def value(self, z, y):
        return np.where(abs(z - y) < 0.1, (z - y) ** 2 / 2, 0.1 * abs(z - y) - 0.005)

    def gradient(self, z, y):
        return (z - y).clip(-0.1, 0.1)

    def prox(self, point, y, weight):
        return point + ((y - point) / (1 + weight)).clip(-0.1 / weight, 0.1 / weight)

    def curvature(self, z):
        return 1.0


ANSCOMBE = stabilised(lambda light: np.sqrt(0.02 * light + 1e-3))[0]
#: The likelihood, and which of holes, weights, clipping, a curve and a lower bound come with it.
LIKELIHOODS = {
    "white": (Gaussian(0.8), {}),
    "weighted and clipped": (Gaussian(1), {"weights": True, "clipped": True}),
    "camera": (Gaussian(1), {"weights": True, "clipped": True, "curve": tone.SRGB}),
    "photons": (PoissonGaussian(1.5, -0.1, 0.4), {"curve": ANSCOMBE, "lowest": 0.7}),
    "speckle": (Speckle(0.3), {"holes": True}),
    "log speckle": (LogSpeckle(2), {"holes": True}),
    "own": (Huber(), {"holes": True}),
}


@pytest.mark.parametrize("kind", ["identity", "matrix", *BLURS, (2, True, (3, 3, 3))], ids=str)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_every_pair_has_the_gradient_and_the_prox_of_its_value(name, kind):
    rng, (likelihood, extras) = np.random.default_rng(1), LIKELIHOODS[name]
    operator, x_shape, y_shape = an_operator(kind, rng)
    (point, direction), y = rng.uniform(0.6, 1, (2, *x_shape)), rng.uniform(0.5, 1, y_shape)
    weights = rng.uniform(0.2, 1, y_shape) if "weights" in extras else np.ones(y_shape)
    weights *= rng.random(y_shape) > 0.3 * ("holes" in extras)
    clipped = y > (0.85 if "clipped" in extras else 2)
    curve, lowest = extras.get("curve", tone.NONE), extras.get("lowest")
    forward = operator.forward if operator else lambda x: x
    a = np.stack([forward(e.reshape(x_shape)).ravel() for e in np.eye(point.size)], 1)
    problem = posed(operator, Samples(y, likelihood, weights, clipped), curve, lowest)

    def value(x):
        z = (a @ curve.decode(x).ravel()).reshape(y_shape)
        return (weights * likelihood.value(np.where(clipped, np.minimum(z, y), z), y)).sum()

    assert problem.value(point) == pytest.approx(value(point))
    slope = (value(point + 1e-6 * direction) - value(point - 1e-6 * direction)) / 2e-6
    assert np.vdot(problem.gradient(point), direction) == pytest.approx(slope, rel=1e-5)

    # With open borders ∇ also spans the padding, which a reference on x alone cannot follow.
    periodic = isinstance(operator, Blur) and operator.periodic
    smoothness = 0.02 if periodic or not isinstance(operator, Blur) else 0
    chroma = 2 if len(x_shape) == 3 else 1
    basis = np.eye(point.size).reshape(-1, *x_shape)
    mean = basis.mean(3, keepdims=True) if chroma > 1 else 0
    basis = mean + chroma**0.5 * (basis - mean)
    steps = [np.roll(basis, 1, k) - basis if periodic else np.diff(basis, axis=k) for k in (1, 2)]
    rows = [0.4**0.5 * basis, *(smoothness**0.5 * step for step in steps)]
    penalty = sum((m := row.reshape(point.size, -1)) @ m.T for row in rows)

    def cost(d):
        x = point + d.reshape(x_shape)
        return 2 * value(x) + d @ penalty @ d, 2 * problem.gradient(x).ravel() + 2 * penalty @ d

    bounds = optimize.Bounds((lowest or 0.05) - point.ravel())
    best = optimize.minimize(cost, 0 * point.ravel(), jac=True, bounds=bounds, tol=1e-13).x
    found = problem.prox(point, 0.4, smoothness, chroma)
    assert np.linalg.norm((found - point).ravel() - best) < 2e-3 * np.linalg.norm(best)
    problem.steps().first_guess(0.1, 0.1, 2)
    np.testing.assert_array_equal(problem.prox(point, 0.4, smoothness, chroma), found)


@pytest.mark.parametrize(
    ("likelihood", "draw"),
    [
        (
            PoissonGaussian(0.01, 0.05, 0.02),
            lambda z, rng: 0.05 + rng.normal(0.01 * rng.poisson((z - 0.05) / 0.01), 0.02),
        ),
        (PoissonGaussian(0.002), lambda z, rng: 0.002 * rng.poisson(z / 0.002)),
    ],
)
def test_a_stabiliser_evens_the_noise_and_has_its_inverse(likelihood, draw):
    curve, level = stabilised(lambda light: likelihood.curvature(light) ** -0.5)
    lights = np.repeat([[0.1], [0.5], [2]], 20_000, 1)
    spread = curve.encode(draw(lights, np.random.default_rng(0))).std(1)
    np.testing.assert_allclose(spread, level, rtol=0.04)
    lights = np.linspace(-0.5, 3, 36)
    np.testing.assert_allclose(curve.decode(x := curve.encode(lights)), lights, atol=1e-9)
    slopes = (curve.decode(x + 1e-7) - curve.decode(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(curve.tangent(x)[1], slopes, rtol=1e-4)


def test_a_colour_kernel_blurs_each_channel_in_its_own_way():
    rng = np.random.default_rng(0)
    kernel, x = a_kernel((3, 5, 3), rng), rng.random((8, 9, 3))
    blur = Blur(kernel, x.shape, periodic=True, dtype="float64")
    expected = [ndimage.convolve(x[..., c], kernel[..., c], mode="wrap") for c in range(3)]
    assert isinstance(blur, Operator)
    np.testing.assert_allclose(blur.forward(x), np.stack(expected, 2), atol=1e-12)
    with pytest.raises(InputError, match="colour"):
        posed(blur, Samples(x[..., 0])).start()


@pytest.mark.parametrize("factor", [1e-4, 1, 300, 1 + 2j])
def test_the_norm_is_the_largest_singular_value(factor):
    matrix = factor * np.random.default_rng(0).random((9, 12))
    problem = posed(Matrix(matrix, (3, 4)), Samples(matrix @ np.ones(12)))
    assert problem.operator.squared_norm() == pytest.approx(
        np.linalg.norm(matrix, 2) ** 2, rel=1e-3
    )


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
        posed(operator, Samples(np.ones((40, 40), np.float32)))


def test_demosaicing_is_the_same_with_any_scaling_and_with_a_prox(face):
    clean, bayer = face[30:62, 30:62], np.zeros((32, 32, 3), np.float32)
    bayer[::2, ::2, 0] = bayer[::2, 1::2, 1] = bayer[1::2, ::2, 1] = bayer[1::2, 1::2, 2] = 1
    noisy = clean + np.random.default_rng(0).normal(0, 5 / 255, clean.shape).astype(np.float32)
    denoiser = Denoiser(device="cpu", threads=1)

    def solved(operator, gain):
        problem = posed(operator, Samples(noisy * operator.gain))
        stages = annealing.stages(gain * 5 / 255, problem.operator.squared_norm())
        return deque(
            fast(problem.steps(), denoiser, named("flip"), stages, np.random.default_rng(0))
        )[-1]

    plain, with_prox = solved(Mask(bayer), 1), MaskWithProx(bayer)
    assert psnr(plain, clean) > psnr(noisy, clean)
    np.testing.assert_allclose(solved(Mask(1000 * bayer), 1000), plain, atol=2e-3)
    np.testing.assert_allclose(solved(with_prox, 1), plain, atol=2e-3)
    assert with_prox.calls == 8
