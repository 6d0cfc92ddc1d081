"""`export_module`, for networks that the exporter has never seen."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_references import infer, padded, traced_once  # noqa: E402, F401

from ered_onnx.errors import InputError, ModelError  # noqa: E402
from ered_onnx.export import export_module  # noqa: E402

functional = torch.nn.functional


class Custom(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        torch.manual_seed(0)
        self.conv = torch.nn.Conv2d(1, 1, 3, padding=2, dilation=2)
        self.dropout = torch.nn.Dropout()
        self.function = function

    def forward(self, image, sigma, *more):
        return self.function(self.dropout(self.conv(image)), sigma.reshape(-1, 1, 1, 1), *more)


def pooled(x, sigma):
    return x * sigma + functional.interpolate(functional.avg_pool2d(x, 4), scale_factor=4)


@pytest.mark.usefixtures("traced_once")
@pytest.mark.parametrize(("precision", "tolerance"), [("fp32", 1e-5), ("fp16", 5e-3)])
def test_any_module_is_exported_and_left_as_it_was(precision, tolerance, tmp_path):
    module = Custom(pooled).double().train()
    export = export_module(module, tmp_path / "m.onnx", precision=precision)
    assert (export.info.channels, export.info.size_multiple, export.info.sigma_max) == (1, 4, 50)
    assert module.training
    assert module.conv.weight.dtype == torch.float64
    assert export.info.architecture == "Custom"
    # Two pixels by the dilated kernel and three within a pooled cell; the measure may overstate.
    assert 5 <= export.info.receptive_field // 2 <= 5 + 3
    image, sigma = torch.rand(2, 1, 9, 14), torch.tensor([0.1, 0.2])
    expected = module.float().eval()(padded(image, 4), sigma)[..., :9, :14].detach()
    np.testing.assert_allclose(infer(export.path, image, sigma), expected, atol=tolerance)


def test_a_speckle_model_has_a_third_input(tmp_path):
    module = Custom(lambda x, sigma, correlation: x * sigma + correlation[:, 1:, None, None]).eval()
    export = export_module(module, tmp_path / "m.onnx", channels=1, sigma=99, noise="log-speckle")
    image, sigma, correlation = torch.rand(2, 1, 5, 6), torch.rand(2), torch.rand(2, 2)
    actual = infer(export.path, image, sigma, correlation=correlation)
    np.testing.assert_allclose(actual, module(image, sigma, correlation).detach(), atol=1e-5)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, sigma: x + torch.compiler.is_exporting(), "differs from PyTorch"),
        (lambda x, sigma: x if sigma.max() > 0 else -x, "data-dependent"),
        (pooled, "size multiple"),
        (lambda x, sigma: x[..., 1:], "shape of its image"),
        (lambda x, sigma: x * torch.nan, "NaN"),
        (lambda x, sigma: x.cummax(2).values, "cummax"),
        (lambda x: x, "runs neither as"),
    ],
)
def test_a_network_that_does_not_survive_the_export_is_not_written(
    function, cause, tmp_path, capfd
):
    path = tmp_path / "m.onnx"
    path.write_bytes(b"earlier")
    with pytest.raises(ModelError, match=cause) as raised:
        export_module(Custom(function), path, channels=1, sigma=(0, 50), size_multiple=1)
    assert "\n" not in str(raised.value) and capfd.readouterr() == ("", "")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_a_network_that_freezes_its_size_runs_on_patches(tmp_path):
    module = Custom(lambda x, sigma: x + 0 * int(x.shape[2]) * int(x.shape[3])).eval()
    export = export_module(module, tmp_path / "m.onnx", sigma=25, receptive_field=9)
    assert export.info.receptive_field == 9 and "fixed to 256×256" in export.notes[0]
    image, sigma = torch.rand(2, 1, 300, 530), torch.zeros(2)
    expected = module(image, sigma).detach()
    np.testing.assert_allclose(infer(export.path, image, sigma), expected, atol=1e-5)


def test_a_network_that_returns_the_noise_with_white_at_255_is_put_right(tmp_path):
    class Noise(torch.nn.Module):
        def forward(self, image):
            # Its threshold suits only one white.
            return (image - functional.avg_pool2d(image, 3, 1, 1)).clamp(-40, 40) * (image > 2)

    export = export_module(Noise(), tmp_path / "m.onnx", sigma=25)
    assert "returns the noise, with white at 255" in export.notes[0]
    assert 2 < export.gain < export.default_gain and not export.info.warning
    image = torch.rand(1, 3, 9, 9)
    expected = image - Noise()(255 * image) / 255
    np.testing.assert_allclose(infer(export.path, image, torch.zeros(1)), expected, atol=1e-5)


def test_an_unknown_precision_is_refused(tmp_path):
    with pytest.raises(InputError, match="fp32, fp16"):
        export_module(Custom(pooled), tmp_path / "m.onnx", channels=1, sigma=25, precision="int4")
