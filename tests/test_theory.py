"""The paper's results, on a Gaussian prior whose denoiser and minimiser have closed forms."""

import numpy as np
import pytest
from scipy import ndimage

from ered_onnx import EquivariantDenoiser, restore

SHAPE, SIZE = (6, 6), 36
SIGMA, WEIGHT = 0.2, 0.8
KERNEL = np.array([[0, 1, 0], [0, 6, 2], [0, 0, 1]]) / 10
EYE = np.eye(SIZE)

_rng = np.random.default_rng(0)
# Neither the mean nor the covariance has any symmetry, so that each group has its own minimiser.
MEAN = _rng.random(SIZE)
_root = 0.02 * _rng.standard_normal((SIZE, SIZE))
COVARIANCE = _root @ _root.T
OBSERVED = _rng.random(SHAPE)
# By Tweedie's formula x − D(x) = −σ² ∇log p_σ(x), which here is REMOVED (x − MEAN).
REMOVED = SIGMA**2 * np.linalg.inv(COVARIANCE + SIGMA**2 * EYE)

GROUPS = {
    "none": [lambda x: x],
    "flip": [lambda x, a=a, b=b: x[::a, ::b] for a in (1, -1) for b in (1, -1)],
    "rotation": [lambda x, k=k: np.rot90(x, k) for k in range(4)],
    "translation": [lambda x, g=g: np.roll(x, g, (0, 1)) for g in np.ndindex(SHAPE)],
    # The score is affine, so noise of mean zero leaves its mean alone.
    "noise": [lambda x: x],
}


def denoiser(x, sigma):
    assert sigma == pytest.approx(SIGMA)
    return x - (REMOVED @ (x.ravel() - MEAN)).reshape(SHAPE)


def matrix_of(function):
    return np.stack([function(e.reshape(SHAPE)).ravel() for e in EYE], 1)


def minimiser(group):
    """Of ½‖Ax − y‖² + λ E[½ (Gx − μ)ᵀ R (Gx − μ)]."""
    a = matrix_of(lambda x: ndimage.convolve(x, KERNEL, mode="wrap"))
    members = [matrix_of(member) for member in GROUPS[group]]
    curvature = a.T @ a + WEIGHT * np.mean([g.T @ REMOVED @ g for g in members], 0)
    pull = a.T @ OBSERVED.ravel() + WEIGHT * np.mean([g.T @ REMOVED @ MEAN for g in members], 0)
    return np.linalg.solve(curvature, pull).reshape(SHAPE)


def solve(denoiser=denoiser, **settings):
    problem = {"kernel": KERNEL, "boundary": "periodic", "noise": 5}
    numbers = {"sigma": 255 * SIGMA, "lambda_": WEIGHT}
    return restore(OBSERVED, "deblur", denoiser=denoiser, **problem, **numbers, **settings).image


def distance(x, y):
    return np.sqrt(np.mean((x - y) ** 2))


def test_red_reaches_its_minimiser():
    found = solve(method="red", step=1, iterations=80)
    np.testing.assert_allclose(found, minimiser("none"), atol=1e-10)


@pytest.mark.parametrize("group", ["flip", "rotation", "translation", "noise"])
def test_decreasing_steps_reach_the_minimiser(group):
    early, late = (
        solve(method="ered", transform=group, step=1, decay=0.9, iterations=count)
        for count in (30, 1500)
    )
    error = distance(late, minimiser(group))
    assert error < min(0.01, distance(early, minimiser(group)) / 3)
    if group != "noise":
        assert distance(late, minimiser("none")) > 10 * error


def test_the_error_of_a_constant_step_goes_with_its_root():
    def error(step):
        best, seen = minimiser("flip"), []

        def watch(progress):
            seen.append(distance(progress.image, best) ** 2)

        solve(method="ered", transform="flip", step=step, iterations=1000, callback=watch)
        return np.sqrt(np.mean(seen[300:]))

    large, middle, small = map(error, (0.48, 0.12, 0.03))
    assert 1.6 < large / middle < 2.6
    assert 1.6 < middle / small < 2.6


@pytest.mark.parametrize("group", ["flip", "rotation"])
def test_the_averaged_denoiser_is_equivariant(group):
    averaged = EquivariantDenoiser(denoiser, group)
    for move in GROUPS[group]:
        np.testing.assert_allclose(
            averaged(move(OBSERVED), SIGMA), move(averaged(OBSERVED, SIGMA)), atol=1e-12
        )
    move = GROUPS[group][1]
    assert distance(denoiser(move(OBSERVED), SIGMA), move(denoiser(OBSERVED, SIGMA))) > 0.1


def test_a_monte_carlo_mean_nears_the_exact_one():
    moves = GROUPS["translation"]
    exact = np.mean([matrix_of(g).T @ denoiser(g(OBSERVED), SIGMA).ravel() for g in moves], 0)
    few, many = (
        distance(EquivariantDenoiser(denoiser, "translation", n)(OBSERVED, SIGMA).ravel(), exact)
        for n in (10, 1000)
    )
    assert many < few / 5


@pytest.mark.parametrize("group", ["none", "flip", "rotation"])
def test_fast_has_the_fixed_point_of_ered(group):
    """Both take the mean over G here. `fast` returns the fixed point after a last denoising."""
    averaged, best = EquivariantDenoiser(denoiser, group), minimiser(group)
    shared = {"denoiser": averaged, "transform": group, "iterations": 80}
    np.testing.assert_allclose(solve(method="ered", step=1, **shared), best, atol=1e-10)
    np.testing.assert_allclose(solve(method="fast", **shared), averaged(best, SIGMA), atol=1e-10)
