"""The steps of every export: trace the network, frame it, check it, score it and write it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnx

from ered_onnx._engine import scoring
from ered_onnx._engine.catalogue import FFDNET, SPECKLE_NET
from ered_onnx._engine.contract import CORRELATION, IMAGE, SIGMA, ModelInfo
from ered_onnx._engine.convention import Convention
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._engine.session import Session
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._types import Array
from ered_onnx.errors import ModelError
from ered_onnx.export._check import check, pytorch_cases
from ered_onnx.export._graph import frame, serialised
from ered_onnx.export._half import halve
from ered_onnx.export._network import TorchDenoiser
from ered_onnx.export._trace import shapes_to_try, trace


@dataclass(frozen=True)
class Export:
    """A model that was written, having passed its check against PyTorch.

    Attributes
    ----------
    path, info
        The file, and the description stored in it. `info.warning` says if it does not denoise.
    max_error
        The largest difference from PyTorch in the check, for images in [0, 1].
    notes
        What the checkpoint could not tell, and what was assumed or found for it.
    gain, default_gain, scored_at
        The dB by which it, and the default model, improve a sample photograph; and the noise on
        that sample, in words.
    """

    path: Path
    info: ModelInfo
    max_error: float
    notes: tuple[str, ...] = ()
    gain: float = 0.0
    default_gain: float = 0.0
    scored_at: str = ""


def _as_function(session: Session) -> scoring.Model:
    """A graph that has the contract's inputs, as a function of one image and its σ."""

    def call(image: Array, sigma: float) -> Array:
        given = {IMAGE: image, SIGMA: [sigma], CORRELATION: [[0, 0]]}
        return session.run({x.name: np.asarray(given[x.name], np.float32) for x in session.inputs})

    return call


def _default_gain(info: ModelInfo, case: scoring.Case) -> float:
    """What the shipped model for this kind of noise gains on the same sample."""
    if info.noise == "log-speckle":
        network = Denoiser(SPECKLE_NET, "cpu")._network()
        return case.gain(network.despeckle(case.noisy[0, 0], case.sigma, (0, 0)))
    image = Denoiser(FFDNET, "cpu")(case.noisy[0].transpose(1, 2, 0), case.sigma)
    return case.gain(image.transpose(2, 0, 1))


def _faithful_trace(network: TorchDenoiser) -> tuple[onnx.GraphProto, TorchDenoiser, Session]:
    """The most general graph that agrees with PyTorch, the network as traced, and a session."""
    plain, failures = Convention(), []
    for fixed in shapes_to_try(network):
        attempt = replace(network, fixed=fixed)
        cases = pytorch_cases(attempt, plain)
        try:
            traced = trace(attempt)
            session = Session(frame(traced, attempt, plain).SerializeToString())
            check(session, cases, "fp32")
        except ModelError as error:
            failures.append(error)
        else:
            return traced, attempt, session
    raise failures[-1]  # with everything fixed, what is left is the real obstacle


def convert(
    network: TorchDenoiser, path: Path, possible: Sequence[Convention], notes: Sequence[str]
) -> Export:
    """Write the network to `path`, under whichever of the `possible` conventions suits it."""
    traced, network, raw = _faithful_trace(network)
    info, notes = network.info, list(notes)
    if network.fixed.height or network.fixed.width:
        sides = "×".join(str(side or "any") for side in network.fixed[1:])
        notes.append(
            f"size: the network is fixed to {sides}, so the model runs it on overlapping patches"
        )
    convention = scoring.find_convention(_as_function(raw), info, possible)
    if convention != possible[0]:
        notes.append(f"the network {convention} (found by trial, and allowed for in the model)")
    if info.precision == "fp16":
        halve(traced)
    model = frame(traced, network, convention)
    onnx.checker.check_model(content := model.SerializeToString())
    session = Session(content)
    max_error = check(session, pytorch_cases(network, convention), info.precision)
    case, gain, fault = scoring.score(_as_function(session), info)
    info, default_gain = replace(info, warning=fault), _default_gain(info, case)
    write_bytes(path, serialised(model, info))
    return Export(path, info, max_error, tuple(notes), gain, default_gain, case.name)
