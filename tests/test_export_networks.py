"""Exported graphs against the networks' definitions, written out here on raw state dicts."""

import numpy as np
import onnx
import pytest

torch = pytest.importorskip("torch")

from export_references import (  # noqa: E402
    LAYOUTS,
    drunet,
    drunet_weights,
    gradient_step,
    gs_weights,
    infer,
    padded,
    stack_weights,
    traced_once,  # noqa: F401
)

from ered_onnx._engine.chains import find_chains  # noqa: E402
from ered_onnx._engine.contract import ModelInfo  # noqa: E402
from ered_onnx.export import export_checkpoint, export_module  # noqa: E402
from ered_onnx.export._architectures._activations import ACTIVATIONS  # noqa: E402
from ered_onnx.export._recognise import recognise  # noqa: E402

functional = torch.nn.functional
pytestmark = pytest.mark.usefixtures("traced_once")


def exported(weights, folder, **options):
    torch.save(weights, folder / "net.pth")
    return export_checkpoint(folder / "net.pth", folder / "net.onnx", **options)


def images(*shape):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(shape, generator=generator), torch.linspace(0.02, 0.2, shape[0])


def in_pytorch(weights, image, sigma, **options):
    """What the module that would be traced computes. An export checks its graph against that."""
    with torch.no_grad():
        return recognise(weights, "net", None, **options)[0].module(image, sigma)


def with_equal_biases(weights):
    """Equal tensors tempt an exporter to put an Identity between a weight and its Conv."""
    return weights | {key: 0 * tensor for key, tensor in weights.items() if key.endswith("bias")}


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_as_it_is_defined(layout, channels):
    name, multiple, make, definition = LAYOUTS[layout]
    weights, inputs = make(channels), images(2, channels, 16, 24)
    info = recognise(weights, "net", None)[0].info
    assert (info.architecture, info.channels, info.size_multiple) == (name, channels, multiple)
    np.testing.assert_allclose(
        in_pytorch(weights, *inputs), definition(weights, *inputs), atol=1e-4
    )


# A GS-DRUNet's graph holds a DRUNet's.
@pytest.mark.parametrize("layout", ["dncnn-kair", "ffdnet-kair", "gs-drunet"])
def test_the_graph_computes_the_network_at_any_size(layout, tmp_path):
    _, multiple, make, definition = LAYOUTS[layout]
    weights = with_equal_biases(make(1))
    export = exported(weights, tmp_path)
    for batch, height, width in [(2, 27, 13), (1, 16, 24), (3, 1, 1)]:
        image, sigma = images(batch, 1, height, width)
        expected = definition(weights, padded(image, multiple), sigma)[..., :height, :width]
        np.testing.assert_allclose(infer(export.path, image, sigma), expected, atol=1e-4)
    # The faster forms for the CPU must still find the convolutions.
    assert max(map(len, find_chains(onnx.load(export.path).graph))) == 4 or layout == "gs-drunet"


def test_every_activation_and_its_slope_have_a_graph(tmp_path):
    class All(torch.nn.Module):
        def forward(self, image):
            return sum(each.layer()(image) + each.slope(image) for each in ACTIVATIONS.values())

    export, (image, sigma) = export_module(All(), tmp_path / "m.onnx"), images(1, 3, 9, 9)
    np.testing.assert_allclose(
        infer(export.path, image - 0.5, sigma), All()(image - 0.5), atol=1e-5
    )


@pytest.mark.parametrize(
    ("name", "activation"),
    [
        ("relu", functional.relu),
        ("leaky-relu", lambda x: functional.leaky_relu(x, 0.2)),
        ("softplus", functional.softplus),
    ],
)
def test_the_backward_pass_is_autograds_for_every_activation(name, activation):
    weights = gs_weights(1)
    image, sigma = images(2, 1, 16, 24)
    expected = (image + gradient_step(weights, image, sigma, activation)) / 2
    actual = in_pytorch(weights, image, sigma, activation=name, alpha=0.5)
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_a_drunet_takes_another_activation():
    weights = drunet_weights(1)
    image, sigma = images(1, 1, 16, 8)
    expected = drunet(weights, image, sigma, functional.elu)
    actual = in_pytorch(weights, image, sigma, activation="elu")
    np.testing.assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize("biased", [(False, False, False), (True, False, True)])
def test_the_common_dncnn_keeps_pytorchs_normalisation(biased):
    nn, theirs = torch.nn, torch.nn.Module()
    ends = zip((1, 4, 4), (4, 4, 1), biased, strict=True)
    first, inner, last = (nn.Conv2d(i, o, 3, padding=1, bias=bias) for i, o, bias in ends)
    theirs.dncnn = nn.Sequential(first, nn.ReLU(), inner, nn.BatchNorm2d(4), nn.ReLU(), last).eval()
    theirs.dncnn[3].running_var.fill_(1e-4)  # so that ε shows
    image, sigma = images(1, 1, 9, 12)
    expected = image - theirs.dncnn(image).detach()
    np.testing.assert_allclose(in_pytorch(theirs.state_dict(), image, sigma), expected, atol=1e-5)
    for level, conditioning in [((15, 15), "fixed"), ((0, 55), "blind")]:
        info = recognise(theirs.state_dict(), "net", None, sigma=level)[0].info
        assert info.conditioning == conditioning


def test_batch_normalisation_is_folded_into_the_convolutions(tmp_path):
    plain = stack_weights(1, 1, depth=3)
    mean, variance, gain, shift = 0.1 * images(4, 6)[0] + 0.01
    weights = {key.replace("model.4", "model.5"): tensor for key, tensor in plain.items()}
    weights |= {"model.3.running_mean": mean, "model.3.running_var": variance}
    weights |= {"model.3.weight": gain, "model.3.bias": shift}
    export = exported(weights, tmp_path)

    scale = gain / (variance + 1e-4).sqrt()
    plain["model.2.weight"] = plain["model.2.weight"] * scale.reshape(-1, 1, 1, 1)
    plain["model.2.bias"] = (plain["model.2.bias"] - mean) * scale + shift
    image, sigma = images(1, 1, 9, 12)
    expected = LAYOUTS["dncnn-kair"][3](plain, image, sigma)
    np.testing.assert_allclose(infer(export.path, image, sigma), expected, atol=1e-5)
    assert {node.op_type for node in onnx.load(export.path).graph.node} == {"Conv", "Relu", "Sub"}


@pytest.mark.parametrize("layout", ["dncnn-kair", "ffdnet-kair", "drunet", "gs-drunet"])
def test_the_receptive_field_is_as_far_as_gradients_reach(layout):
    _, multiple, make, definition = LAYOUTS[layout]
    # Positive weights keep every ReLU open, and let no two paths cancel.
    weights = {key: tensor.abs().double() / 3 for key, tensor in make(1).items()}
    info = recognise(weights, "net", None)[0].info
    middle = info.receptive_field // 2 + 9
    image = torch.ones(multiple, 1, 8, 8 * (middle // 4 + 2), dtype=torch.float64)
    image.requires_grad_()
    options = {"create_graph": True} if layout == "gs-drunet" else {}
    result = definition(weights, image, torch.full((multiple,), 0.1).double(), **options)
    # One image of the batch for each place in a cell of the grid.
    sum(result[place, 0, 4, middle + place] for place in range(multiple)).backward()
    place, _, _, column = image.grad.nonzero().T
    assert 2 * (column - middle - place).abs().max() + 1 == info.receptive_field


@pytest.mark.parametrize("layout", ["dncnn-kair", "ffdnet-kair", "gs-drunet"])
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_the_file_keeps_the_contract(layout, precision, tmp_path):
    _, _, make, definition = LAYOUTS[layout]
    weights = with_equal_biases(make(1))
    export = exported(weights, tmp_path, precision=precision, licence="MIT")
    model = onnx.load(export.path)
    onnx.checker.check_model(model, full_check=True)
    assert (model.ir_version, [(o.domain, o.version) for o in model.opset_import]) == (
        8,
        [("", 18)],
    )
    ends = [*model.graph.input, *model.graph.output]
    assert [end.name for end in ends] == ["image", "sigma", "denoised"]
    assert {end.type.tensor_type.elem_type for end in ends} == {onnx.TensorProto.FLOAT}
    info = ModelInfo.from_metadata({entry.key: entry.value for entry in model.metadata_props})
    assert info == export.info
    assert (info.precision, info.source, info.licence) == (precision, "net.pth", "MIT")
    assert str(tmp_path).encode() not in export.path.read_bytes()
    assert not any(node.doc_string or node.metadata_props for node in model.graph.node)

    types = {tensor.name: tensor.data_type for tensor in model.graph.initializer}
    convolutions = [node for node in model.graph.node if node.op_type.startswith("Conv")]
    wanted = onnx.TensorProto.FLOAT if precision == "fp32" else onnx.TensorProto.FLOAT16
    assert {types[name] for node in convolutions for name in node.input[1:]} == {wanted}

    image, sigma = images(1, 1, 32, 40)
    error = np.abs(infer(export.path, image, sigma) - definition(weights, image, sigma).numpy())
    assert error.max() < 5 * export.max_error < (1e-4 if precision == "fp32" else 5e-2)


def test_the_same_weights_give_the_same_bytes(tmp_path, monkeypatch):
    first = exported(stack_weights(1, 1), tmp_path).path.read_bytes()
    monkeypatch.undo()  # traces it again
    assert exported(stack_weights(1, 1), tmp_path).path.read_bytes() == first
