"""Build FFDNet's int8 graph, with weights fitted to their integers, and print its hash.

python scripts/training/build_ffdnet_int8.py --data DATA
"""

import hashlib
from pathlib import Path

import click
import numpy as np
import onnx
import torch
from onnx import numpy_helper

from ered_onnx._engine import chains, contract, prepare
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.export._architectures.ffdnet import folded
from toolkit import photo_losses, scenes
from toolkit.quantisation import quantise

MODELS = Path(__file__).resolve().parents[2] / "models"
CROPS = 160  # that set the ranges and guide the rounding


def as_module(layer: chains.Conv) -> torch.nn.Conv2d:
    outputs, inputs = layer.weight.shape[:2]
    module = torch.nn.Conv2d(inputs, outputs, 3, padding=1)
    module.load_state_dict({"weight": torch.tensor(layer.weight), "bias": torch.tensor(layer.bias)})
    return module


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("-o", "--output", type=Path, default=MODELS / "ffdnet-color-int8.onnx")
def main(data: Path, output: Path) -> None:
    torch.set_num_threads(1)
    model, rng = onnx.load(MODELS / "ffdnet-color.onnx"), np.random.default_rng(0)
    (chain,), (photographs, _) = chains.find_chains(model.graph), scenes.berkeley(data)
    levels, modules = (6, scenes.SIGMA_MAX), list(map(as_module, chain))
    examples = [scenes.draw_noisy(photographs, 48, levels, rng) for _ in range(CROPS)]
    peaks = quantise(modules, folded(*photo_losses.batched(examples)[1:]))
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    for layer, module in zip(chain, modules, strict=True):
        names = model.graph.node[layer.nodes[0]].input[1:]
        for name, fitted in zip(names, module.state_dict().values(), strict=True):
            stored[name].CopyFrom(numpy_helper.from_array(fitted.numpy(), name))
    del model.metadata_props[:]  # it is a form of ffdnet-color.onnx, which describes both
    names = [contract.IMAGE, *(layer.target for layer in chain[:-1])]
    calibration = contract.Calibration(dict(zip(names, peaks, strict=True)))
    graph = prepare.rewritten(model.SerializeToString(), calibration)
    write_bytes(output, graph)
    click.echo(f"{hashlib.sha256(graph).hexdigest()}  {output}")


if __name__ == "__main__":
    main()
