"""Write models/reduction-net.onnx from a run of train_reduction.py.

python scripts/training/build_reduction_net.py RUN
"""

import hashlib
import io
import math
import warnings
from pathlib import Path

import click
import numpy as np
import onnx
import torch
from torch import Tensor, nn

from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._measures.reduction import MODEL
from toolkit.reduction_net import ReductionNet, Transfer
from toolkit.reductions import LENS, PLAIN, SHARPENED
from toolkit.resizers import RESIZERS

_SIDE = 81  # of the kernel before its rim is trimmed, at every scale
_PERIOD = 10  # of the kernel's Fourier series, in small pixels
_REACH = 4.5  # of the kernel, in the same pixels
_FAINT = 1e-3  # the share of a kernel's weight that may go with its rim
# Compression's error is not white. On tuning/, the solver does best when told this much more of
# it, and more again behind a lens.
_FOR_COMPRESSION, _BEHIND_A_LENS = 0.2, 0.6
# A whole image leaves less doubt than the few patches of a training step, so the logits are
# multiplied. First, blurs softer than bicubic are marked down, since a mistake there makes halos.
_CONFIDENCE, _CAUTION = 2.0, 0.4
_MILDLY_SOFT = ("bilinear", "mitchell")
# The sharpest patches show the blur, and a few others show the noise.
_SHARPEST, _OTHERS = 48, 16


def most_telling(patches: Tensor) -> Tensor:
    """N×C×h×w patches in any order, cut down to a number that bounds the time."""
    grey = patches.mean(1)
    down = grey[:, 2:] + grey[:, :-2] - 2 * grey[:, 1:-1]
    across = grey[:, :, 2:] + grey[:, :, :-2] - 2 * grey[:, :, 1:-1]
    detail = down.square().sum((1, 2)) + across.square().sum((1, 2))
    order = detail.argsort(descending=True)
    ranks = torch.arange(_SHARPEST + _OTHERS)[: order.shape[0]]
    spare = order.shape[0] - ranks.shape[0]
    skipped = (ranks + 1 - _SHARPEST).clamp(min=0) * spare
    return patches[order[ranks + skipped.div(_OTHERS, rounding_mode="trunc")]]


class Estimator(nn.Module):
    """The network for one image, with all that turns its reading into a kernel and a level."""

    taps: Tensor
    #: Each has an entry for every part of the mixture.
    caution: Tensor
    doubtful: Tensor
    bicubic: Tensor

    def __init__(self, network: ReductionNet) -> None:
        super().__init__()
        self.network = network
        self.transfer = Transfer((np.arange(-4 * _PERIOD, 4 * _PERIOD) + 0.5) / _PERIOD)
        self.register_buffer("taps", torch.arange(_SIDE))
        soft = torch.zeros(3, len(RESIZERS))
        soft[PLAIN] = torch.tensor([name in _MILDLY_SOFT for name in RESIZERS])
        self.register_buffer("doubtful", soft.flatten().clone())
        self.register_buffer("bicubic", torch.eye(soft.numel())[list(RESIZERS).index("bicubic")])
        soft[LENS], soft[SHARPENED] = 1, 0.5  # undoing a sharpening is a gamble too
        self.register_buffer("caution", _CAUTION * soft)

    def hedged(self, logits: Tensor, scale: Tensor) -> Tensor:
        """The logits of the mixture that is undone, from those of what the network believes.

        A mildly soft resizer on a crisp scene looks just like bicubic on a soft one, and undoing it
        by mistake costs up to 3 dB. So part of its share goes to bicubic: most of it at ×2, and
        none from ×5, where a scene's own softness is too fine to mislead.
        """
        shares = (_CONFIDENCE * (logits[0] - self.caution)).flatten().softmax(0)
        trust = ((scale.float() - 1) / 4).clamp(max=1)
        moved = (1 - trust) * shares * self.doubtful
        shares = shares - moved + moved.sum() * self.bicubic
        return (shares + 1e-20).log().reshape(logits.shape)

    def kernel(self, transfer: Tensor, scale: Tensor) -> Tensor:
        """The inverse Fourier transform, about the middle of an S×S block."""
        middle = (_SIDE - scale.float()) / 2
        offsets = self.taps.float() - middle
        places = offsets[:, None] / scale.float()
        window = (places.abs() < _REACH).float() * self.transfer.bands[scale - 2]
        angles = 2 * math.pi * places * self.transfer.frequencies
        cosines, sines = window * angles.cos(), window * angles.sin()
        kernel = cosines @ transfer @ cosines.T - sines @ transfer @ sines.T
        # Symmetry to the last bit keeps the result exactly on an ordinary enlargement's grid.
        mirrored = (_SIDE - scale - self.taps).clamp(min=0)
        kernel = kernel + kernel[mirrored][:, mirrored]
        # A faint rim would widen every margin. Row r of `kept` marks what a trim of r leaves.
        kept = (offsets.abs() <= middle - self.taps[:, None].float()).float()
        weights = ((kept @ kernel.abs()) * kept).sum(1)
        rim = (weights > (1 - _FAINT) * weights[0]).long().sum() - 1
        kernel = (kernel * kept[rim] * kept[rim][:, None])[rim : _SIDE - rim, rim : _SIDE - rim]
        return kernel / kernel.sum()

    def forward(self, patches: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        patches = patches - patches[:, :, :1, :1]
        span = patches.abs().max() + 1e-30
        patches = most_telling(patches / span).expand(-1, 3, -1, -1)
        reading = self.network(patches[None], scale)
        reading = reading._replace(logits=self.hedged(reading.logits, scale))
        errors = reading.log_errors[0].exp()
        # Of the noise in the colours, a grey image has taught the network nothing.
        colour = (patches - patches.mean(1, keepdim=True)).square().mean().sqrt()
        luma, chroma = errors[:1], torch.minimum(errors[1:], colour)
        noise = (luma * luma + chroma * chroma).sqrt()
        lens = reading.logits.flatten().softmax(0).reshape(3, -1)[LENS].sum()
        noise = noise * (
            1 + (_FOR_COMPRESSION + _BEHIND_A_LENS * lens) * reading.compressed.sigmoid()
        )
        return self.kernel(self.transfer(reading, scale)[0], scale), span * noise


def exported(network: ReductionNet) -> bytes:
    written = io.BytesIO()
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.export(
            Estimator(network).eval(),
            (torch.rand(2, 3, 24, 32), torch.tensor([2])),
            written,  # type: ignore[arg-type]
            input_names=["patches", "scale"],
            output_names=["kernel", "noise"],
            dynamic_axes={
                "patches": {0: "count", 1: "channels", 2: "rows", 3: "columns"},
                "kernel": {0: "side", 1: "side"},
            },
            opset_version=17,
            dynamo=False,
        )
    model = onnx.load_from_string(written.getvalue())
    model.ir_version = 8
    onnx.helper.set_model_props(model, {"ered_onnx.reduction.format_version": "1"})
    onnx.checker.check_model(model)
    return model.SerializeToString()


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", "-o", type=click.Path(path_type=Path), default=f"models/{MODEL}.onnx")
def main(folder: Path, output: Path) -> None:
    network = ReductionNet()
    network.load_state_dict(torch.load(folder / "checkpoint.pth")["weights"])
    write_bytes(output, content := exported(network))
    click.echo(f"{output}: {len(content):,} bytes, SHA-256 {hashlib.sha256(content).hexdigest()}")


if __name__ == "__main__":
    main()
