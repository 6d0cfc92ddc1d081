"""Making a PhotoNet: pruning, the optimiser, rounding to integers, and a run."""

import copy

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_references import infer  # noqa: E402

from ered_onnx._engine import int8  # noqa: E402
from ered_onnx.export import export_checkpoint  # noqa: E402
from ered_onnx.export._architectures.ffdnet import FFDNet, folded  # noqa: E402
from toolkit import pruning  # noqa: E402
from toolkit.mixed import Mixed, convolutions  # noqa: E402
from toolkit.photo_run import Recipe, Run  # noqa: E402
from toolkit.quantisation import quantise  # noqa: E402
from toolkit.soap import Soap  # noqa: E402

TURNS = (("deblur/default", 2), ("sr/draft", 2))


@pytest.fixture
def network():
    torch.manual_seed(0)
    return FFDNet(widths=(8, 12, 8))


@pytest.fixture
def inputs(photo):
    crops = [photo[top : top + 64, :64] for top in range(0, 64, 8)]
    return torch.tensor(np.array(crops)).float().permute(0, 3, 1, 2), torch.linspace(0, 0.2, 8)


def test_layers_of_different_widths_are_exported(network, tmp_path):
    torch.save(network.state_dict(), tmp_path / "net.pth")
    export = export_checkpoint(tmp_path / "net.pth", tmp_path / "net.onnx")
    image, sigma = torch.rand(3, 3, 22, 36), torch.tensor([0, 0.01, 0.3])
    expected = network(image, sigma).detach()
    np.testing.assert_allclose(infer(export.path, image, sigma), expected, atol=1e-5)


@torch.no_grad()
def test_pruning_copies_of_channels_and_balancing_change_nothing(network, inputs):
    layers = convolutions(network)
    for part in layers[1].parameters():
        part[3:7] = 2 * part[8:]
    parts = pruning.pruned(layers, (8, 8, 8), folded(*inputs), torch.ones(8))
    narrow = FFDNet(widths=(8, 8, 8))
    for layer, (weight, bias) in zip(convolutions(narrow), parts, strict=True):
        layer.weight.copy_(weight)
        layer.bias.copy_(bias)
    pruning.balance(convolutions(narrow), folded(*inputs))
    expected = network(*inputs)
    assert (narrow(*inputs) - expected).std() < 0.01 * expected.std((0, 2, 3)).min()


def test_soap_fits_nearly_equal_inputs_far_better_than_adam(inputs):
    def error_after(optimiser):
        torch.manual_seed(0)
        layer, wanted = torch.nn.Conv2d(3, 4, 3), torch.nn.Conv2d(3, 4, 3)(inputs[0]).detach()
        step = optimiser(layer)
        for count in range(1, 241):
            layer.zero_grad()
            (error := (layer(inputs[0]) - wanted).square().mean()).backward()
            step(1 - count / 241, count)
        return error.item()

    def soap(layer):
        own = Soap([layer])
        return lambda share, count: own.step(0.2 * share, count)

    def adam(layer):
        own = torch.optim.Adam(layer.parameters())
        return lambda share, count: (own.param_groups[0].update(lr=0.02 * share), own.step())

    assert error_after(soap) < error_after(adam) / 10


@torch.no_grad()
def test_quantised_weights_are_the_runtimes_integers_and_beat_the_nearest(network, inputs):
    fitted, nearest = copy.deepcopy(network), copy.deepcopy(network)
    peaks = quantise(convolutions(fitted), folded(*inputs))
    for own, layer, plain in zip(peaks, convolutions(fitted), convolutions(nearest), strict=True):
        steps = torch.tensor(own)[:, None, None]
        for weight in (layer.weight, plain.weight):
            whole, scale = int8.weights((weight * steps).numpy())
            rounded = torch.tensor(whole * scale[:, None, None, None]) / steps
            if weight is layer.weight:
                np.testing.assert_allclose(rounded, weight, atol=1e-6, rtol=1e-4)
            weight.copy_(rounded)
    errors = [(other(*inputs) - network(*inputs)).norm() for other in (fitted, nearest)]
    assert errors[0] < errors[1] / 2


def test_mixed_precision_keeps_the_result_and_nearly_the_gradients(network, inputs):
    leaves = [*(x.requires_grad_() for x in inputs), *network.parameters()]
    exact, mixed = (form(*inputs) for form in (network, Mixed(network)))
    np.testing.assert_allclose(mixed.detach(), exact.detach(), atol=1e-6)
    gradients = (torch.autograd.grad(x.square().sum(), leaves) for x in (exact, mixed))
    for expected, found in zip(*gradients, strict=True):
        assert (found - expected).norm() < 0.03 * expected.norm()


def test_a_deeper_network_starts_as_its_source(photo, inputs):
    run = Run(Recipe((96,) * 13, TURNS, rate=1e-3, crops=1, taught=False))
    source = FFDNet()
    for layer in convolutions(source):
        torch.nn.init.kaiming_normal_(layer.weight)
    run.inherit(source.state_dict(), [(255 * photo).astype(np.uint8)], crops=4)
    with torch.no_grad():
        np.testing.assert_allclose(run.average(*inputs), source(*inputs), atol=1e-4)


def test_a_resumed_run_equals_an_unbroken_one(photo, tmp_path):
    photographs = [(255 * photo).astype(np.uint8)]
    recipe = Recipe((4, 5), TURNS, 0.01, crops=3, taught=True, decay=(3, 6))
    unbroken, resumed = Run(recipe), Run(recipe)
    for _ in range(5):
        unbroken.advance(photographs, False)
        resumed.advance(photographs, False)
        resumed.save(tmp_path / "checkpoint.pt")
        resumed = Run.load(tmp_path / "checkpoint.pt")
    ends = [
        torch.cat([t.flatten() for t in (*run.average.parameters(), *run.tables.values())])
        for run in (unbroken, resumed, Run(recipe))
    ]
    assert torch.equal(ends[0], ends[1])
    assert (ends[0] != ends[2]).float().mean() > 0.5
