"""Files that hold a whole network and not only its weights: torch.export's, and TorchScript."""

import zipfile
from pathlib import Path, PurePosixPath

import torch
from torch import nn
from torch.export.passes import move_to_device_pass

from ered_onnx.errors import ModelError
from ered_onnx.export._network import Shape, first_line

_EXPORTED, _SCRIPT = "torch.export", "TorchScript"
# A member that only this kind of archive has. torch.export's layout changed in PyTorch 2.8.
_MARKS = {
    "archive_format": _EXPORTED,
    "serialized_exported_program.json": _EXPORTED,
    "constants.pkl": _SCRIPT,
}


def program_kind(path: Path) -> str | None:
    """The kind of program in the file, from the names in its archive alone, or else None."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = {PurePosixPath(name).name for name in archive.namelist()}
    except Exception:  # reading it as a checkpoint will say what is wrong
        return None
    return next((kind for mark, kind in _MARKS.items() if mark in names), None)


def fixed_shape(program: torch.export.ExportedProgram) -> Shape:
    """Those of the batch, height and width of a program's first input that cannot vary."""
    first = program.graph_signature.user_inputs[0]
    image = next(node for node in program.graph.nodes if node.name == first).meta["val"]
    if image.ndim != 4:
        raise ModelError("the network's first input must be an N×C×H×W image")
    batch, _, height, width = (
        n if isinstance(n, int) else n.node.maybe_as_int() for n in image.shape
    )
    return Shape(batch, height, width)


def load_program(path: Path, kind: str, trust: bool) -> tuple[nn.Module, Shape]:
    """The network in the file, and the sizes that it was fixed to."""
    if not trust:
        raise ModelError(
            f"{path} is a {kind} program, and loading one can run any code that is in it: "
            "add --trust if you trust its source"
        )
    try:
        with path.open("rb") as stream:
            if kind == _SCRIPT:
                return torch.jit.load(stream, map_location="cpu").float().eval(), Shape()
            program = move_to_device_pass(torch.export.load(stream), "cpu")
    except Exception as error:  # a damaged pickle can raise anything
        raise ModelError(
            f"PyTorch {torch.__version__} cannot load {path}, which is damaged or from another "
            f"release: {first_line(error)}"
        ) from error
    if not all(isinstance(name, str) for name in program.graph_signature.user_inputs):
        raise ModelError(f"{path} has a Python number frozen into it: pass sigma as a tensor")
    return program.module(), fixed_shape(program)
