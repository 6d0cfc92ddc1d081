"""The judge of PSFs, on a photograph that it was not fitted to."""

import hashlib
from dataclasses import astuple

import numpy as np
import pytest
from scipy.ndimage import convolve

from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._engine.session import Session
from ered_onnx._physics import kernels
from ered_onnx._psf.judge import MODEL, Verdict, examine, judge, network, pooled
from ered_onnx._psf.region import gradient, gradient_adjoint
from ered_onnx._psf.selection import grey_region
from ered_onnx._psf.trial import flaws, trial

SHAKE = kernels.normalised(kernels.shake(15, 3)).astype(np.float32)


def region_of(photo, kernel, gamma=1.0, hole=False):
    blurred = convolve(photo[30:222, 130:322].mean(2) ** gamma, kernel) ** (1 / gamma)
    blurred += np.random.default_rng(0).normal(0, 1.5 / 255, blurred.shape)
    blurred[80:110, : 120 * hole] = np.nan
    return grey_region(blurred, 1)


def test_only_the_true_psf_is_expected_to_gain(photo):
    true, *wrong = judge(region_of(photo, SHAKE), [SHAKE, SHAKE[::-1, ::-1], SHAKE.T])
    assert true.gain > 4
    assert true.odds > 2
    assert all(other.gain < true.gain - 3 and other.misfit > true.misfit for other in wrong)
    assert judge(region_of(photo, np.ones((1, 1))), [SHAKE])[0].odds < -2


@pytest.mark.parametrize("hole", [False, True])
@pytest.mark.parametrize("gamma", [1, 2.2])
def test_a_tone_curve_is_told_beside_a_hole_too(photo, gamma, hole):
    (verdict,) = judge(region_of(photo, SHAKE, gamma, hole), [SHAKE])
    assert verdict.curve > 1 if gamma > 1 else verdict.curve < -1


def test_harm_in_one_part_outweighs_a_like_gain_in_another_unless_that_part_is_flat():
    good = Verdict(5, 3, 0, 0, 0.1, 0)
    assert pooled([good, Verdict(-5, -3, 0, 0, 0.1, 0)]).gain < 0
    assert pooled([good, Verdict(-5, -3, 0, 0, 0.001, 0)]).gain > 4.9


def test_each_patch_is_judged_by_itself(photo):
    disk = kernels.normalised(kernels.disk(4)).astype(np.float32)
    grey = region_of(photo, disk).grey
    grey[:, 96:] = region_of(photo, np.ones((1, 1))).grey[:, 96:]
    ((_, patches),) = examine(grey_region(grey, 1), [disk], 16)
    assert patches.gain[:, :6].mean() > 1 > -2 > patches.gain[:, 12:].mean()
    assert patches.sharp[:, :6].max() < 0.3 < 0.6 < patches.sharp[:, 12:].max()


def test_a_verdict_does_not_depend_on_the_batch(photo):
    region = region_of(photo, SHAKE)
    together, alone = judge(region, [SHAKE.T, SHAKE])[1], judge(region, [SHAKE])[0]
    assert astuple(together) == pytest.approx(astuple(alone), abs=1e-4)
    assert judge(region, [SHAKE])[0] == alone


def test_the_network_runs_as_it_was_trained(photo, monkeypatch, tmp_path):
    torch = pytest.importorskip("torch")
    from train_judge import Judge, exported

    shown = trial(region_of(photo, SHAKE, hole=True)[:123, :150], SHAKE, 16)
    numbers = np.hstack([shown.numbers, flaws(shown.planes, shown.judged)])
    inputs = [torch.tensor(x[None]) for x in (shown.planes, shown.judged[::8, ::8], numbers)]
    torch.manual_seed(0)
    model = Judge(len(numbers))
    for _ in range(30):  # for the statistics of its normalisations
        model(*inputs)
    (path := tmp_path / "judge.onnx").write_bytes(exported(model, len(numbers)))
    monkeypatch.setattr("ered_onnx._psf.judge.shipped_session", lambda _: Session(path, threads=1))
    for found, expected in zip(network([shown]), model.eval()(*inputs), strict=True):
        assert np.allclose(found, expected.detach(), atol=1e-4)


def test_the_card_has_the_hash_of_the_model():
    path = shipped_file(MODEL)
    card = path.with_suffix(".md").read_text("utf-8")
    assert hashlib.sha256(path.read_bytes()).hexdigest() in card


def test_the_gradient_has_its_adjoint():
    x, *y = np.random.default_rng(0).standard_normal((3, 5, 7))
    assert np.isclose(np.vdot(gradient(x), y), np.vdot(x, gradient_adjoint(*y)))


def test_the_gradient_does_not_depend_on_the_order_in_memory():
    x = np.random.default_rng(0).standard_normal((5, 7))
    assert np.array_equal(gradient(np.asfortranarray(x)), [np.roll(x, -1, n) - x for n in (0, 1)])
