"""Algorithm 1 as `restore` runs it: its loop, its numbers, and how a run ends."""

import numpy as np
import pytest
from scipy import ndimage

from ered_onnx import (
    Denoiser,
    DivergenceError,
    EquivariantDenoiser,
    InputError,
    Transform,
    degrade,
    psnr,
    restore,
)
from ered_onnx._physics.blur.operator import upsample

KERNEL = np.array([[0, 1, 0], [1, 5, 2], [0, 0, 1]]) / 10
OBSERVED = np.random.default_rng(0).random((9, 12, 3))


def lopsided(x, sigma):
    """A denoiser that is neither linear nor equivariant."""
    return x - sigma * np.tanh(4 * (x - np.roll(x, (1, 2), (0, 1))))


def deblur(denoiser=lopsided, **settings):
    problem = {"kernel": KERNEL, "boundary": "periodic", "noise": 5}
    return restore(OBSERVED, "deblur", denoiser=denoiser, **problem | settings)


@pytest.mark.parametrize("decay", [0, 0.75])
@pytest.mark.parametrize("method", ["red", "ered", "snore"])
def test_algorithm_1_against_a_plain_loop(method, decay):
    rng, kernel, x = np.random.default_rng(3), KERNEL[..., None], OBSERVED
    for k in range(1, 8):
        turns = rng.integers(4) if method == "ered" else 0
        noise = 0.1 * rng.standard_normal(x.shape, np.float32) if method == "snore" else 0
        moved = np.rot90(x, turns) + noise
        misfit = ndimage.convolve(x, kernel, mode="wrap") - OBSERVED
        gradient = ndimage.correlate(misfit, kernel, mode="wrap")
        x = x - 1.2 / k**decay * (gradient + 0.4 * np.rot90(moved - lopsided(moved, 0.1), -turns))

    numbers = {"step": 1.2, "decay": decay, "lambda_": 0.4, "sigma": 25.5, "iterations": 7}
    transform = "rotation" if method == "ered" else None
    result = deblur(method=method, transform=transform, seed=3, **numbers)
    np.testing.assert_allclose(result.image, x, atol=1e-12)
    assert result.calls == 7


def test_annealing_has_sixteen_levels_and_settles_on_the_last():
    seen = []

    def spy(x, sigma):
        seen.append(255 * sigma)
        return x

    deblur(spy, method="annealed-snore", preset="gs-drunet", iterations=100)
    np.testing.assert_allclose(seen[:80], np.linspace(9, 2.5, 16).repeat(5))
    np.testing.assert_allclose(seen[80:], 2.5)


def test_the_seed_decides_the_draws():
    first, again, other = (
        deblur(method="ered", transform="all", iterations=8, seed=seed).image for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def numbers_of(task, **settings):
    problem = {
        "deblur": {"kernel": KERNEL, "noise": 5},
        "sr": {"noise": 1},
        "despeckle": {"looks": 50, "correlation": 0, "sar": "amplitude"},
    }[task]
    result = restore(
        OBSERVED[..., 0], task, denoiser=lopsided, callback=lambda _: True, **problem | settings
    )
    used = result.settings
    return used.step, used.lambda_, used.sigma, used.iterations


@pytest.mark.parametrize(
    ("preset", "task", "method", "transform", "printed"),
    [
        ("gs-drunet", "deblur", "red", None, (1.5, 0.15, 7, 400)),
        ("gs-drunet", "deblur", "ered", "translation", (1.5, 0.17, 8, 400)),
        ("gs-drunet", "deblur", "snore", None, (0.1, 0.5, 5, 1000)),
        ("gs-drunet", "sr", "red", None, (2, 0.07, 11, 200)),
        ("gs-drunet", "sr", "ered", None, (2, 0.05, 13, 200)),
        ("drunet", "deblur", "red", None, (1.5, 0.12, 9, 400)),
        ("drunet", "deblur", "ered", "flip", (1.5, 0.14, 8, 400)),
        ("drunet", "deblur", "ered", "rotation", (1.5, 0.15, 8, 400)),
        ("dncnn", "deblur", "ered", None, (2, 0.11, 2, 400)),
        ("gs-sar", "despeckle", "ered", None, (0.01, 100, 8, 100)),
    ],
)
def test_presets_are_the_papers_values(preset, task, method, transform, printed):
    assert numbers_of(task, preset=preset, method=method, transform=transform) == printed


def test_a_given_number_beats_the_preset():
    assert numbers_of("deblur", preset="gs-drunet", method="red", sigma=3) == (1.5, 0.15, 3, 400)


def test_a_preset_is_refused_where_the_paper_has_no_values():
    with pytest.raises(InputError, match=r"dncnn.*sr"):
        numbers_of("sr", preset="dncnn", method="ered")


def test_the_default_step_follows_a_given_lambda():
    step, weight, _, _ = numbers_of("deblur", method="ered", lambda_=50)
    assert step * (1 + weight) < 2


@pytest.fixture(scope="module")
def ffdnet():
    return Denoiser("ffdnet-color", "cpu", threads=1)


@pytest.mark.parametrize(
    ("task", "method", "problem", "gain"),
    [
        ("deblur", "ered", {"kernel": "line:7,30", "noise": 5}, 4),
        ("sr", "ered", {"scale": 2, "noise": 1}, 1),
        ("despeckle", "ered", {"looks": 4, "correlation": 0, "sar": "amplitude"}, 6),
        ("denoise", "red", {"noise": 25}, 6),
    ],
)
def test_the_defaults_improve_the_image(ffdnet, face, task, method, problem, gain):
    clean = face[16:48, 20:52]
    clean = clean.mean(2) + 0.01 if task == "despeckle" else clean
    observed = degrade(clean, task, **problem)
    result = restore(observed, task, denoiser=ffdnet, method=method, **problem)
    before = upsample(observed, problem.get("scale", 1), (0.5, 0.5))
    assert psnr(result.image, clean) > psnr(before, clean) + gain
    assert result.calls <= 100


@pytest.mark.parametrize("step", [2.5, 1e6])
def test_divergence_names_the_step_size(step):
    with pytest.raises(DivergenceError) as raised:
        deblur(method="ered", step=step)
    assert f"step size {step:g}" in str(raised.value)


def test_a_diverged_run_writes_nothing(run, tmp_path):
    np.save(tmp_path / "in.npy", OBSERVED)
    problem = ("--task", "deblur", "--kernel", "box:3", "--noise", 5, "--device", "cpu")
    files = (tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--report", tmp_path / "run.json")
    assert run("restore", *files, *problem, "--method", "ered", "--step", 40).refused(
        "step size 40"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


class Transpose(Transform):
    elements = (False, True)

    def apply(self, x, g):
        return x.swapaxes(0, 1) if g else x

    def adjoint(self, y, g):
        return self.apply(y, g)


@pytest.mark.parametrize("method", ["ered", "fast"])
def test_a_users_transform_reaches_the_denoiser(method):
    shapes = set()

    def spy(x, sigma):
        shapes.add(x.shape)
        return lopsided(x, sigma)

    result = deblur(spy, method=method, transform=Transpose(), iterations=8)
    assert shapes == {(9, 12, 3), (12, 9, 3)}
    assert result.image.shape == OBSERVED.shape


def test_an_equivariant_denoiser_stands_in_for_a_plain_one():
    averaged = EquivariantDenoiser(lopsided, Transpose())
    both = lopsided(OBSERVED, 0.1) + lopsided(OBSERVED.swapaxes(0, 1), 0.1).swapaxes(0, 1)
    np.testing.assert_allclose(averaged(OBSERVED, 0.1), both / 2)
    assert deblur(averaged, method="red", iterations=3).calls == 6


def test_a_callback_sees_each_step_and_can_stop_the_run():
    seen = []

    def watch(progress):
        seen.append(progress)
        return progress.number == 3

    stopped = deblur(method="ered", iterations=50, callback=watch)
    assert [(progress.number, progress.steps) for progress in seen] == [(1, 50), (2, 50), (3, 50)]
    assert stopped.calls == len(stopped.steps) == 3
    assert np.array_equal(stopped.image, seen[-1].image)
    assert np.array_equal(stopped.image, deblur(method="ered", iterations=3).image)
    assert seen[2].residual == pytest.approx(np.sqrt(np.mean((seen[2].image - seen[1].image) ** 2)))
