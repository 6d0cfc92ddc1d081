"""What is fitted in PyTorch is what the runtime then does."""

import numpy as np
import pytest
import torch

from ered_onnx import restore
from ered_onnx._physics import kernels
from ered_onnx._solvers import schedule
from toolkit import unrolled
from toolkit.fitting import Trials
from toolkit.speckle_scenes import draw_pair


def shrink(x, sigma):
    return 0.5 + (x - 0.5) / (1 + sigma)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(("task", "scale"), [("deblur", None), ("sr", 2), ("sr", 3)])
def test_the_unrolled_solver_is_the_runtimes(face, task, scale, boundary):
    observed, kernel = face[:24, :21].copy(), kernels.normalised(kernels.line(5, 25) + 0.1)
    table = torch.tensor(schedule.load().table(task, "default")).float()
    blur = unrolled.convolution(kernel, (24, 21), scale or 1, boundary == "periodic")
    planes = torch.from_numpy(observed).permute(2, 0, 1)
    expected = unrolled.restore_linear(table, planes, blur, 5 / 255, shrink)
    problem = {"kernel": kernel, "noise": 5, "boundary": boundary, "scale": scale}
    result = restore(observed, task, denoiser=shrink, **problem).image
    np.testing.assert_allclose(result, expected.permute(1, 2, 0), atol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("key", ["deblur/draft", "sr/draft", "despeckle/draft"])
def test_the_gradient_of_a_trial_is_its_slope(photo, key, periodic):
    def smooth(batch, sigma):
        mean = torch.nn.functional.avg_pool2d(batch, 3, 1, 1, count_include_pad=False)
        return mean + (batch - mean) / (1 + 20 * sigma[0])

    trials = Trials(smooth, 3, 1, [photo], [photo[..., 0] + 0.1], False, periodic)
    table = torch.tensor(schedule.load().tables[key]).float().requires_grad_()
    trials.loss(key, table, np.random.default_rng(1)).backward()
    step = 0.01 * table.grad / table.grad.norm()
    up, down = (trials.loss(key, table + d, np.random.default_rng(1)).item() for d in (step, -step))
    assert (up - down) / 0.02 == pytest.approx(table.grad.norm().item(), rel=0.02)


def test_training_speckle_is_what_its_labels_say():
    rng, flat = np.random.default_rng(0), [np.full((400, 400), 50.0)]
    errors = []
    for _ in range(40):
        pair = draw_pair(flat, flat, 96, rng)
        speckle = np.exp(pair.speckled - pair.clean)
        across = np.corrcoef(speckle[:, 1:].ravel(), speckle[:, :-1].ravel())[0, 1]
        errors.append(
            (speckle.mean() - 1, speckle.var() * pair.looks - 1, across - pair.correlation[1])
        )
    assert (np.median(np.abs(errors), 0) < (0.02, 0.08, 0.03)).all()
