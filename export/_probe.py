"""Finding out, by trial calls, how a network that we do not know is called."""

from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from ered_onnx._engine.contract import ASSUMED_FIELD, ASSUMED_SIGMA_MAX, ModelInfo
from ered_onnx.errors import ModelError
from ered_onnx.export._network import Shape, TorchDenoiser, first_line
from ered_onnx.export._reach import measure_receptive_field
from ered_onnx.export._samples import odd_multiple, round_up, sample

_MULTIPLES = (1, 2, 4, 8, 16, 32, 64, 128)
# The shapes in which a network may take σ: N, N×1×1×1, N×1×H×W, the image's last plane, or none.
_TOLD, _UNTOLD = ("vector", "column", "map", "plane"), "none"


class _Adapter(nn.Module):
    """A network with the arguments of the contract, however it takes σ."""

    def __init__(self, network: nn.Module, form: str) -> None:
        super().__init__()
        self.network, self.form = network, form

    def forward(self, image: Tensor, sigma: Tensor, *more: Tensor) -> Tensor:
        if self.form == _UNTOLD:
            return self.network(image)
        if self.form != "vector":
            sigma = sigma.reshape(-1, 1, 1, 1)
        if self.form in ("map", "plane"):
            sigma = sigma.expand_as(image[:, :1])
        if self.form == "plane":
            return self.network(torch.cat([image, sigma], 1))
        return self.network(image, sigma, *more)


def _failure(network: TorchDenoiser, side: int) -> Exception | None:
    """Why the network does not run on images of this side, or None if it does."""
    batch, height, width = network.fixed.filled(2, side, side)
    inputs = sample(network.info, height, width, [0.5] * batch)
    try:
        network(*inputs.values())
    except MemoryError:
        raise
    except Exception as error:  # the network is the caller's code, and can raise anything
        return error
    return None


def _find_call(
    module: nn.Module, info: ModelInfo, fixed: Shape, channels: int | None, forms: tuple[str, ...]
) -> tuple[TorchDenoiser, str]:
    """The first way to call the network that works, and the form in which it takes σ."""
    failures = []
    # A side that suits the usual strides, and a smaller one for a program with an upper limit.
    sides = dict.fromkeys(round_up(side, info.size_multiple) for side in (128, 64))
    batches = (fixed.batch,) if fixed.batch else (None, 1)
    for side, batch, form, count in product(
        sides, batches, forms, [channels] if channels else [3, 1]
    ):
        described = replace(info, channels=count)
        network = TorchDenoiser(
            _Adapter(module, form), described, fixed=fixed._replace(batch=batch)
        )
        if (failure := _failure(network, side)) is None:
            return network, form
        failures.append(failure)
    # A wrong result says more than a failed call, and a wrong number of arguments says least.
    telling = min(failures, key=lambda e: (not isinstance(e, ModelError), isinstance(e, TypeError)))
    raise ModelError(
        "the network runs neither as network(image) nor as network(image, sigma), on N×C×H×W "
        f"images of {channels or '1 or 3'} channels: {first_line(telling)}"
    ) from telling


def _find_multiple(network: TorchDenoiser) -> int:
    """The least power of two for which the network runs on sides that are odd multiples of it."""
    for multiple in _MULTIPLES:
        if (failure := _failure(network, odd_multiple(64, multiple))) is None:
            return multiple
    raise ModelError(
        f"the network's size multiple is no power of two: give it. {first_line(failure)}"
    )


def probe(
    module: nn.Module,
    fixed: Shape,
    *,
    channels: int | None,
    sigma: tuple[float, float] | None,
    size_multiple: int | None,
    receptive_field: int | None,
    **described: Any,
) -> tuple[TorchDenoiser, list[str]]:
    """The network with all that was not given filled in, and a line for each assumption.

    `described` holds the other fields of its `ModelInfo`.
    """
    low, high = sigma or (0.0, ASSUMED_SIGMA_MAX)
    info = ModelInfo(
        channels=3 if channels is None else channels,
        sigma_min=low,
        sigma_max=high,
        size_multiple=1 if size_multiple is None else size_multiple,
        receptive_field=1 if receptive_field is None else receptive_field,
        **described,
    )
    # The order matters where σ is an optional argument: it is passed only if a level was given.
    forms: tuple[str, ...] = (*_TOLD[:3], _UNTOLD, _TOLD[3]) if sigma else (_UNTOLD, *_TOLD)
    if info.noise == "log-speckle":
        forms = _TOLD[:1]
    network, form = _find_call(module, info, fixed, channels, forms)
    info, notes = network.info, []
    if form == _UNTOLD and low < high:
        info = replace(info, conditioning="blind")
    if sigma is None and form == _UNTOLD:
        notes.append("blind, since it takes no sigma (assumed; --sigma LEVEL if it knows only one)")
    elif sigma is None:
        notes.append(f"trained for noise: {low:g} to {high:g} (assumed; --sigma changes it)")
    if size_multiple is None:
        info = replace(info, size_multiple=_find_multiple(network))
    if receptive_field is None:
        measured = measure_receptive_field(replace(network, info=info))
        info = replace(info, receptive_field=measured or ASSUMED_FIELD)
        if not measured:
            notes.append(
                f"receptive field: {ASSUMED_FIELD} (assumed, since it cannot be measured, as with "
                "global pooling or attention; --receptive-field changes it)"
            )
    return replace(network, info=info), notes
