"""What estimating the noise costs in dB, and how near the estimated looks come.

python scripts/benchmarks/estimates.py --data DATA
"""

from pathlib import Path

import click
import numpy as np
import protocols

import ered_onnx


def noise_losses(data: Path, task: str, noise: float, grey: bool) -> list[float]:
    losses = []
    pairs = zip(protocols.images(data / "cbsd10"), protocols.deblurring_kernels(data), strict=True)
    for number, (image, kernel) in list(enumerate(pairs))[1::2]:
        clean = (image.mean(2) if grey else image)[64:256, 64:256]
        blur = kernel if task == "deblur" else None
        observed = ered_onnx.degrade(clean, task, kernel=blur, noise=noise, seed=number)
        told, estimated = (
            ered_onnx.psnr(ered_onnx.restore(observed, task, kernel=blur, noise=level).image, clean)
            for level in (noise, None)
        )
        losses.append(told - estimated)
    return losses


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
def main(data: Path) -> None:
    click.echo("| dB lost, mean (worst) | noise 1 | 5 | 25 |\n|---|---|---|---|")
    for task in ("deblur", "sr", "denoise"):
        for grey in (False, True):
            losses = (noise_losses(data, task, noise, grey) for noise in (1, 5, 25))
            cells = " | ".join(f"{np.mean(x):z.2f} ({max(x):z.2f})" for x in losses)
            click.echo(f"| {task}, {'grey' if grey else 'colour'} | {cells} |")
    click.echo(
        "\n| speckle | estimated looks | correlation | mean's change, dB |\n" + "|---" * 4 + "|"
    )
    for looks, width in ((1, 0), (4, 0), (50, 0), (1, 0.8), (4, 1.0)):
        found = []
        for case in protocols.despeckling(data, looks, width):
            result = ered_onnx.restore(case.observed, "despeckle", sar="amplitude")
            change = 10 * np.log10(np.mean(result.image**2) / np.mean(case.observed**2))
            found.append((result.settings.looks, np.mean(result.settings.correlation), change))
        cells = " | ".join(f"{min(x):z.2f} to {max(x):z.2f}" for x in zip(*found, strict=True))
        true = np.exp(-0.5 / width**2) if width else 0
        click.echo(f"| {looks} looks, correlation {true:.2f} | {cells} |")


if __name__ == "__main__":
    main()
