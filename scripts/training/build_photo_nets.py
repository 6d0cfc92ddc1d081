"""Export runs of scripts/training/train_photo.py as shipped PhotoNets, and print their hashes.

python scripts/training/build_photo_nets.py --data DATA --small RUN --large OTHER_RUN
"""

import hashlib
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import onnx

from ered_onnx._engine import chains, contract
from ered_onnx._engine.catalogue import LARGE_PHOTO_NET, PHOTO_NET
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.export import export_checkpoint
from ered_onnx.export._architectures.ffdnet import folded
from toolkit import photo_losses, scenes
from toolkit.mixed import convolutions
from toolkit.photo_run import CHECKPOINT, Run, save
from toolkit.quantisation import quantise

MODELS = Path(__file__).resolve().parents[2] / "models"
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
CROPS = 160  # that set the ranges of the int8 form


def build(folder: Path, data: Path, target: Path) -> None:
    run, rng = Run.load(folder / CHECKPOINT), np.random.default_rng(0)
    photographs, _ = scenes.berkeley(data)
    levels = (4, scenes.SIGMA_MAX)
    examples = [scenes.draw_noisy(photographs, 48, levels, rng) for _ in range(CROPS)]
    peaks = quantise(convolutions(run.average), folded(*photo_losses.batched(examples)[1:]))
    with tempfile.TemporaryDirectory() as temporary:
        weights = Path(temporary, "weights.pth")
        save({name: t.contiguous() for name, t in run.average.state_dict().items()}, weights)
        export = export_checkpoint(
            weights,
            weights.with_suffix(".onnx"),
            source="KAIR's ffdnet_color.pth, trained further by scripts/training/train_photo.py",
            licence="MIT; trained on BSDS500, which is for research use",
            schedule=run.fitted().to_json(),
        )
        model = onnx.load(export.path)
    (chain,) = chains.find_chains(model.graph)
    names = [contract.IMAGE, *(layer.target for layer in chain[:-1])]
    calibration = json.dumps(dict(zip(names, peaks, strict=True)))
    onnx.helper.set_model_props(model, replace(export.info, calibration=calibration).to_metadata())
    write_bytes(target, model.SerializeToString())
    digest = hashlib.sha256(target.read_bytes()).hexdigest()
    click.echo(f"{digest}  {target}, step {run.step}, {export.max_error:.1e} from PyTorch")


@click.command(help=__doc__)
@click.option("--data", type=FOLDER, required=True)
@click.option("--small", type=FOLDER)
@click.option("--large", type=FOLDER)
@click.option("-o", "--output", type=FOLDER, default=MODELS)
def main(data: Path, small: Path | None, large: Path | None, output: Path) -> None:
    for name, folder in ((PHOTO_NET, small), (LARGE_PHOTO_NET, large)):
        if folder:
            build(folder, data, output / f"{name}.onnx")


if __name__ == "__main__":
    main()
