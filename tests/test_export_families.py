"""Blind networks with windows, pooling and attention, at other sizes and across tile seams."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_families import Blind, ChannelAttention, GatedPooling, ShiftedWindows  # noqa: E402
from export_references import infer, padded  # noqa: E402

from ered_onnx import Denoiser, restore  # noqa: E402
from ered_onnx.export import export_module  # noqa: E402


@pytest.fixture(scope="module", params=[ShiftedWindows, GatedPooling, ChannelAttention])
def exported(request, tmp_path_factory):
    network, path = Blind(request.param), tmp_path_factory.mktemp("family") / "m.onnx"
    # A network that pads for itself runs at any size, so its grid cannot be found.
    grid = None if request.param is ShiftedWindows else 8
    return network, export_module(network, path, size_multiple=grid)


def test_what_the_network_needs_is_found(exported):
    network, export = exported
    local = isinstance(network.body[1], ShiftedWindows)
    assert (export.info.conditioning, export.info.channels) == ("blind", 3)
    assert export.info.size_multiple == 4 or not local
    assert (export.info.receptive_field < 20) == local
    assert any("cannot be measured" in note for note in export.notes) != local
    assert not any("patches" in note for note in export.notes)


@pytest.mark.parametrize("shape", [(1, 3, 131, 22), (3, 3, 16, 40), (1, 3, 3, 2)])
def test_the_graph_is_the_network_at_any_size(exported, shape):
    network, export = exported
    image = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    expected = network(padded(image, export.info.size_multiple))[..., : shape[2], : shape[3]]
    actual = infer(export.path, image, torch.zeros(len(image)))
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_tiles_are_what_pytorch_makes_of_them(exported, photo):
    network, export = exported

    def in_pytorch(image, sigma):
        return network(torch.tensor(image).permute(2, 0, 1)[None])[0].permute(1, 2, 0).numpy()

    image, how = 0.3 + 0.4 * photo[40:104, :400], {"noise": 5, "tile": 64}
    tiled = restore(image, "denoise", denoiser=Denoiser(export.path, "cpu"), **how).image
    if isinstance(network.body[1], ShiftedWindows):  # it is local, so there is no seam
        np.testing.assert_allclose(tiled, in_pytorch(image, 0), atol=1e-5)
    else:  # each tile has means of its own, whatever runs the network
        expected = restore(image, "denoise", denoiser=in_pytorch, **how).image
        np.testing.assert_allclose(tiled, expected, atol=1e-5)
        assert abs(tiled - in_pytorch(image, 0)).max() > 1e-5
