"""Score the defaults on the deblurring, super-resolution and despeckling protocols.

python scripts/benchmarks/quality.py --data DATA
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import protocols

import ered_onnx
from ered_onnx._records.choices import QUALITIES


def rows(data: Path, tuning: bool) -> dict[str, Iterator[protocols.Case]]:
    folder, scene = ("tuning", "marais-a") if tuning else ("cbsd10", "lelystad")
    return {
        "deblur, periodic": protocols.deblurring(data, "periodic", folder),
        "deblur, open borders": protocols.deblurring(data, "open", folder),
        "super-resolution ×2": protocols.super_resolution(data, folder),
        **{f"despeckle, {n} looks": protocols.despeckling(data, n, 0, scene) for n in (1, 4, 50)},
        "correlated speckle, 1 look": protocols.despeckling(data, 1, 0.8, scene),
        "correlated speckle, 4 looks": protocols.despeckling(data, 4, 1.0, scene),
    }


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", multiple=True, help="The rows whose name holds this.")
@click.option("--model")
@click.option("--device", default="auto")
@click.option("--precision", type=click.Choice(["auto", "full"]), default="auto")
@click.option("--quality", type=click.Choice(QUALITIES))
@click.option("--transform")
@click.option("--blind", is_flag=True, help="Estimate the noise and the looks.")
@click.option("--tuning", is_flag=True, help="Use the tuning images and Marais instead.")
def main(
    data: Path,
    only: tuple[str, ...],
    model: str | None,
    device: str,
    precision: str,
    quality: str | None,
    transform: str | None,
    blind: bool,
    tuning: bool,
) -> None:
    denoiser = ered_onnx.Denoiser(model, device, precision=precision)
    click.echo(
        "| protocol | observed, dB | restored, dB | calls | seconds |\n|---|---|---|---|---|"
    )
    for name, cases in rows(data, tuning).items():
        if only and not any(part in name for part in only):
            continue
        scores = []
        for case in cases:
            settings = dict(case.settings)
            settings["transform"] = transform
            if blind:
                settings.update(noise=None, looks=None)
            result = ered_onnx.restore(
                case.observed, denoiser=denoiser, quality=quality, **settings
            )
            peak = 255 if settings["task"] == "despeckle" else 1
            same_size = case.observed.shape == case.clean.shape
            before = ered_onnx.psnr(case.observed, case.clean, peak) if same_size else np.nan
            after = ered_onnx.psnr(result.image, case.clean, peak)
            scores.append((before, after, result.calls, result.seconds))
        before, after, calls, seconds = np.mean(scores, 0)
        observed = "" if np.isnan(before) else f"{before:.2f}"
        click.echo(f"| {name} | {observed} | {after:.2f} | {calls:g} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
