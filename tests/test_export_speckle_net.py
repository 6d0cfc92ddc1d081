"""SpeckleNet, from the state dict that its training saves to a log-speckle model."""

import numpy as np
import pytest
from scipy.special import polygamma

torch = pytest.importorskip("torch")

from export_references import infer, padded  # noqa: E402

from ered_onnx.export import export_checkpoint  # noqa: E402
from ered_onnx.export._architectures.speckle_net import GRID, SpeckleNet  # noqa: E402
from ered_onnx.export._recognise import recognise  # noqa: E402
from toolkit.speckle_scenes import FEWEST_LOOKS, MOST_LOOKS  # noqa: E402


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = SpeckleNet((4, 5, 6)).requires_grad_(False)
    # Some layers start at zero, and would hide all that precedes them.
    for weight in network.parameters():
        weight.normal_(0, 0.1)
    return network


def test_the_model_despeckles_as_the_network_does_at_any_brightness(network, tmp_path):
    torch.save(network.state_dict(), tmp_path / "net.pth")
    export = export_checkpoint(tmp_path / "net.pth", tmp_path / "net.onnx")
    info = export.info
    assert (info.architecture, info.channels, info.noise) == ("SpeckleNet", 1, "log-speckle")
    variances = (np.array([info.sigma_min, info.sigma_max]) / 255) ** 2
    np.testing.assert_allclose(variances, polygamma(1, [MOST_LOOKS, FEWEST_LOOKS]))

    image, sigma = 3 * torch.randn(2, 1, 21, 35), torch.tensor([0.1, 1.3])
    correlation = torch.rand(2, 2)
    expected = network(padded(image, GRID), sigma, correlation)[..., :21, :35]
    for level in (0, -40, 40):
        actual = infer(export.path, image + level, sigma, correlation=correlation)
        np.testing.assert_allclose(actual - level, expected, atol=1e-4)


def test_the_receptive_field_is_as_far_as_gradients_reach(network):
    info = recognise(network.state_dict(), "net", None)[0].info
    # Large biases keep every ReLU open.
    for name, weight in network.double().named_parameters():
        if name.endswith("first.bias"):
            weight.fill_(3)
    image = torch.randn(GRID, 1, 8, 208, dtype=torch.float64, requires_grad=True)
    result = network(image, torch.ones(GRID).double(), torch.zeros(GRID, 2).double())
    sum(result[place, 0, 4, 96 + place] for place in range(GRID)).backward()
    place, _, _, column = image.grad.nonzero().T
    assert 2 * (column - 96 - place).abs().max() + 1 == info.receptive_field
