"""torch.export and TorchScript files, which hold a network's code with its weights."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_references import infer, padded  # noqa: E402

from ered_onnx import Denoiser, bundle  # noqa: E402
from ered_onnx.export import export_checkpoint  # noqa: E402

functional = torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


class Mean(torch.nn.Module):
    """A grey denoiser with a stride of 2."""

    def __init__(self):
        super().__init__()
        self.register_buffer("taps", torch.ones(1, 1, 3, 3) / 9)

    def forward(self, image):
        mean = functional.conv2d(image, self.taps, padding=1)
        return functional.pixel_shuffle(functional.pixel_unshuffle(mean, 2), 2)


class Told(Mean):
    def forward(self, image, sigma):
        return Mean.forward(self, image) + sigma.expand_as(image) / 100


class WithPlane(Mean):
    def forward(self, planes):
        return Mean.forward(self, planes[:, :1]) + planes[:, 1:2] / 100


class Fourier(torch.nn.Module):
    def forward(self, image):
        return torch.fft.fft2(image).real


def assert_is_the_mean(path, shape, told=False, inside=np.s_[...]):
    image, sigma = torch.rand(shape), torch.linspace(0.1, 0.2, shape[0])
    expected = Mean()(padded(image, 2))[..., : shape[2], : shape[3]]
    expected += told * sigma.reshape(-1, 1, 1, 1) / 100
    np.testing.assert_allclose(infer(path, image, sigma)[inside], expected[inside], atol=1e-5)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_program_with_open_sides_and_a_batch_of_one_takes_any_batch(tmp_path):
    sides = {axis: 2 * torch.export.Dim(f"side{axis}", max=200) for axis in (2, 3)}
    example = (torch.rand(1, 1, 16, 24), torch.rand(1, 1, 1, 1))
    torch.export.save(torch.export.export(Told(), example, dynamic_shapes=(sides, {})), "net.pt2")
    export = export_checkpoint("net.pt2", "net.onnx", trust=True, sigma=(0, 30))
    info = export.info
    assert (info.conditioning, info.channels, info.size_multiple) == ("sigma", 1, 2)
    assert not export.notes and not info.warning
    assert_is_the_mean(export.path, (3, 1, 451, 13), told=True)
    # Its graph has a loop, and the opset of today's exporter.
    assert bundle("bundle.onnx", "sr", model=export.path, iterations=1).path.exists()


def test_a_program_of_one_size_runs_on_patches(run, tmp_path):
    torch.export.save(torch.export.export(Mean(), (torch.rand(2, 1, 16, 24),)), "net.pt2")
    outcome = run("export", "net.pt2", "--trust", "--sigma", 25)
    assert "fixed to 16×24" in outcome.out and not outcome.err
    assert Denoiser("net.onnx", "cpu").info.conditioning == "fixed"
    for shape in [(1, 1, 16, 24), (3, 1, 46, 72), (5, 1, 18, 26)]:
        assert_is_the_mean(tmp_path / "net.onnx", shape)
    # An image that is smaller than a patch is padded in another way, which its last pixels see.
    assert_is_the_mean(tmp_path / "net.onnx", (1, 1, 5, 61), inside=np.s_[..., :-1, :-1])


@pytest.mark.parametrize(
    ("make", "conditioning"),
    [
        (lambda: torch.jit.script(Mean()), "blind"),
        (lambda: torch.jit.trace(Mean(), torch.rand(1, 1, 8, 8)), "blind"),
        (lambda: torch.jit.trace(WithPlane(), torch.rand(1, 2, 8, 8)), "sigma"),
    ],
)
def test_torchscript_is_exported(make, conditioning):
    make().save("net.pt")
    export = export_checkpoint("net.pt", "net.onnx", trust=True)
    assert (export.info.architecture, export.info.conditioning) == ("TorchScript", conditioning)
    assert_is_the_mean(export.path, (2, 1, 31, 50), told=conditioning == "sigma")


@pytest.mark.parametrize("kind", ["torch.export", "TorchScript"])
def test_a_program_is_not_loaded_without_trust(kind, run, tmp_path, monkeypatch):
    if kind == "TorchScript":
        torch.jit.script(Mean()).save("net.pth")
    else:
        torch.export.save(torch.export.export(Mean(), (torch.rand(1, 1, 8, 8),)), "net.pt2")
        (tmp_path / "net.pt2").rename("net.pth")
    loaded = []
    for library in (torch.export, torch.jit):
        monkeypatch.setattr(library, "load", lambda *_, **__: loaded.append(1) or 1 / 0)
    outcome = run("export", "net.pth")
    assert outcome.refused("--trust") and kind in outcome.err and not loaded
    assert run("export", "net.pth", "--trust", "--alpha", 1).refused("--alpha does not apply")
    assert run("export", "net.pth", "--trust").refused("cannot load") and loaded
    assert not (tmp_path / "net.onnx").exists()


def test_a_program_that_cannot_be_converted_gets_one_line_and_no_graph(run):
    torch.jit.script(Fourier()).save("net.pt")
    outcome = run("export", "net.pt", "--trust")
    assert outcome.refused("fft") and not outcome.out
