"""Store in a model the activation ranges that let its early `fast` calls run in int8.

python scripts/training/calibrate.py MODEL.onnx --data DATA
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx

import ered_onnx
from ered_onnx._engine import chains, int8
from ered_onnx._engine.contract import IMAGE, SIGMA, Int8Sigmas
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._types import Array
from toolkit.blur_cases import BLURRED, REDUCED, draw_case
from toolkit.data import photographs


def early_calls(model: Path, data: Path, cases: int) -> list[tuple[Array, float]]:
    """What the solver hands the denoiser at the noise levels where int8 is used."""
    denoiser, calls = ered_onnx.Denoiser(model, "cpu", precision="full"), []
    rng, images = np.random.default_rng(0), photographs(data)

    def record(image: Array, sigma: float) -> Array:
        if Int8Sigmas().early <= sigma <= denoiser.info.sigma_max / 255:
            calls.append((image.transpose(2, 0, 1)[None].astype(np.float32), sigma))
        return denoiser(image, sigma)

    for number in range(cases):
        task, family = ("sr", REDUCED) if number % 3 == 0 else ("deblur", BLURRED)
        case = draw_case(family, images, 96, rng)
        clean = np.broadcast_to(case.clean, (3, 96, 96)).transpose(1, 2, 0)
        scale = case.scale if case.scale > 1 else None
        problem: dict[str, Any] = {"kernel": case.kernel, "noise": 255 * case.noise, "scale": scale}
        observed = ered_onnx.degrade(clean, task, seed=number, **problem)
        ered_onnx.restore(observed, task, denoiser=record, **problem)
    return calls


@click.command(help=__doc__)
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--cases", default=60, show_default=True)
def main(model: Path, data: Path, cases: int) -> None:
    proto, calls = onnx.load(model), early_calls(model, data, cases)
    names = [layer.target for chain in chains.find_chains(proto.graph) for layer in chain[:-1]]
    feeds = ({IMAGE: image, SIGMA: np.array([sigma], np.float32)} for image, sigma in calls)
    ranges = {}
    for name, top in int8.measure_peaks(proto, names, feeds).items():
        # A channel that was quiet in every case may yet wake up.
        ranges[name] = [float(f"{x:.4g}") for x in np.maximum(top, 0.1 * np.mean(top))]
    info = replace(ered_onnx.Denoiser(model, "cpu").info, calibration=json.dumps(ranges))
    onnx.helper.set_model_props(proto, info.to_metadata())
    write_bytes(model, proto.SerializeToString())
    click.echo(f"calibrated {len(names)} layers on {len(calls)} calls")


if __name__ == "__main__":
    main()
