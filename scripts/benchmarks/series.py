"""Score the despeckling of time series, beside each date despeckled alone.

python scripts/benchmarks/series.py --data DATA
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import permutations
from pathlib import Path

import click
import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, uniform_filter

import ered_onnx
from ered_onnx._types import Array

SIDE = 256
FIELD, SHIP = np.s_[60:120, 140:220], np.s_[190:193, 70:73]
# Dates, looks, the correlation of the speckle, and the texture's deviation in dB and its width.
TEXTURES = [
    (2, 1, 0.0, 4.0, 0.0),
    (4, 4, 0.5, 0.7, 0.0),
    (4, 8, 0.2, 2.0, 0.6),
    (4, 50, 0.0, 4.0, 1.0),
    (8, 1, 0.0, 8.0, 0.0),
    (16, 1, 0.0, 5.0, 0.7),
    (16, 4, 0.5, 2.0, 0.0),
    (32, 100, 0.0, 4.0, 0.0),
]
OPERA_CROP = np.s_[130:250, 150:310]
Restore = Callable[..., ered_onnx.Result]


def crops(data: Path, tuning: bool) -> list[Array]:
    """Eight places, as intensities. They are those of the protocol for one date."""
    scene = "marais-a" if tuning else "lelystad"
    amplitude = np.asarray(Image.open(data / "sar" / f"{scene}.png").convert("L"), float).clip(1)
    columns = (0, 256, 512, 768) if tuning else (256, 1024, 1792, 2560)
    return [amplitude[r : r + SIDE, c : c + SIDE] ** 2 for r in (128, 640) for c in columns]


def with_events(ground: Array, dates: int) -> Array:
    """A field is 9.5 dB darker on one date, and a 3×3 ship 22 dB brighter on another."""
    clean = np.repeat(ground[None], dates, 0)
    clean[dates // 4][FIELD] *= 10**-0.95
    clean[-1 - dates // 4][SHIP] *= 10**2.2
    return clean


def scores(result: Array, clean: Array) -> tuple[Array, float, float]:
    """Each date's PSNR, and the worst date's error of the mean at the field and at the ship."""
    each = [ered_onnx.psnr(x, y, 255) for x, y in zip(result, clean**0.5, strict=True)]

    def worst(place: tuple[slice, slice]) -> float:
        found, true = (x[:, *place].mean((1, 2)) for x in (result.astype(float) ** 2, clean))
        return float(abs(10 * np.log10(found / true)).max())

    return np.array(each), worst(FIELD), worst(SHIP)


def simulated(name: str, stacks: list[Array], restore: Restore) -> None:
    alone, series = [], []
    for seed, clean in enumerate(stacks):
        speckle = np.random.default_rng(seed).exponential(size=clean.shape)
        observed = np.sqrt(clean * speckle).astype(np.float32)
        alone.append(scores(np.stack([restore(date).image for date in observed]), clean))
        series.append(scores(restore(observed, series=True).image, clean))
    before, after = (np.array([each for each, _, _ in rows]) for rows in (alone, series))
    field, ship = (max(row[column] for row in series) for column in (1, 2))
    click.echo(
        f"| {name} | {before.mean():.2f} | {after.mean():.2f} | {(after - before).min():+.2f} "
        f"| {field:.1f} | {ship:.1f} |"
    )


def log_error(result: Array, intensity: Array) -> float:
    """The variance of the log ratio of two intensities."""
    return float(np.nanvar(np.log(result / intensity, dtype=float)))


def textured(grounds: list[Array], restore: Restore) -> None:
    """Unchanged ground with a drawn texture, with nothing given but the units."""
    click.echo(
        "\n| dates | looks | correlation | texture, dB | its width | estimated looks "
        "| error over the plain mean's | of the worst date |\n" + "|---" * 8 + "|"
    )
    for seed, case in enumerate(TEXTURES):
        count, looks, correlation, decibels, width = case
        texture = gaussian_filter(np.random.default_rng(seed).standard_normal((128, 128)), width)
        clean = grounds[seed][:128, :128] * 10 ** (decibels / 10 * texture / texture.std())
        speckled = partial(
            ered_onnx.degrade,
            clean,
            "despeckle",
            looks=looks,
            correlation=correlation,
            sar="intensity",
        )
        stack = np.array([speckled(seed=100 + date) for date in range(count)], np.float32)
        result = restore(stack, series=True, sar="intensity")
        errors = np.array([log_error(x, clean) for x in result.image])
        errors /= log_error(stack.mean(0), clean)
        cells = (*case, round(result.settings.looks or 0, 1), errors.mean(), errors.max())
        click.echo("| " + " | ".join(f"{cell:.4g}" for cell in cells) + " |")


def opera(folder: Path, restore: Restore, images: Path | None) -> None:
    """The first of ten terrain-corrected dates, scored against the mean of the last six."""
    stack = np.stack([np.asarray(Image.open(x))[OPERA_CROP] for x in sorted(folder.glob("*.tif"))])
    restore, truth = partial(restore, sar="intensity"), stack[4:].mean(0)
    alone, series = restore(stack[0]), restore(stack[:4], series=True)
    columns = {
        "observed": stack[0],
        f"alone, estimated looks {alone.settings.looks:.2g}": alone.image,
        "alone, with --looks 8.2": restore(stack[0], looks=8.2).image,
        "plain mean of four": stack[:4].mean(0),
        f"series of four, estimated looks {series.settings.looks:.2g}": series.image[0],
    }
    click.echo("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    click.echo("| " + " | ".join(f"{log_error(x, truth):.4f}" for x in columns.values()) + " |")
    if images:
        save(np.hstack([*columns.values(), truth]) ** 0.5, images / "opera.png")


def save(amplitude: Array, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    shown = np.nan_to_num(amplitude / np.nanquantile(amplitude, 0.97)).clip(0, 1) * 255
    Image.fromarray(shown.astype(np.uint8)).save(path)


def error(other: Array, result: Array) -> float:
    """The variance of the log ratio to another date's intensity, less that of its speckle."""
    return float(np.var(2 * np.log(other / result, dtype=float))) - math.pi**2 / 6


def lee(intensity: Array, side: int) -> Array:
    """Lee's filter for one look, whose speckle has the variance of the squared mean."""
    mean = uniform_filter(intensity, side)
    variance = uniform_filter(intensity**2, side) - mean**2
    return mean + ((variance - mean**2) / (2 * variance)).clip(0) * (intensity - mean)


def baselines(stack: Array) -> list[float]:
    """The errors of a 7×7 mean, of Lee's 9×9 filter, and of the plain mean of the other dates."""
    dates, pairs = stack.astype(float) ** 2, list(permutations(range(len(stack)), 2))
    filtered = [uniform_filter(x, 7) for x in dates], [lee(x, 9) for x in dates]
    found = [[error(stack[j], x[i] ** 0.5) for i, j in pairs] for x in filtered]
    found.append([error(x, np.delete(dates, j, 0).mean(0) ** 0.5) for j, x in enumerate(stack)])
    return [float(np.mean(errors)) for errors in found]


def real(path: Path, restore: Restore, images: Path | None) -> Array:
    stack, restore = np.load(path), partial(restore, looks=1)
    pairs = list(permutations(range(len(stack)), 2))
    alone = np.stack([restore(date).image for date in stack])
    # A series that holds the date which it is scored by has seen that date's speckle.
    unseen = [
        error(stack[other], result)
        for other in range(len(stack))
        for result in restore(np.delete(stack, other, 0), series=True).image
    ]
    whole = restore(stack, series=True).image
    if images:
        mean = np.broadcast_to(np.sqrt((stack**2).mean(0)), stack.shape)
        sheet = np.vstack([np.hstack(list(row)) for row in (stack, alone, whole, mean)])
        save(sheet, images / f"{path.stem}.png")
    single, seen = (np.mean([error(stack[j], x[i]) for i, j in pairs]) for x in (alone, whole))
    return np.array([*baselines(stack), single, np.mean(unseen), seen])


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", type=click.Choice(["simulated", "textured", "real", "opera"]))
@click.option("--places", default=8, show_default=True, help="How many crops become a series.")
@click.option("--tuning", is_flag=True, help="Simulate on Marais instead.")
@click.option("--threads", type=int)
@click.option(
    "--images",
    type=click.Path(path_type=Path),
    help="A folder for the real dates: as observed, alone, as a series, and their plain mean.",
)
def main(
    data: Path, only: str | None, places: int, tuning: bool, threads: int, images: Path | None
) -> None:
    denoiser = ered_onnx.Denoiser(threads=threads)
    restore = partial(ered_onnx.restore, task="despeckle", sar="amplitude", denoiser=denoiser)
    if only in (None, "simulated"):
        grounds = crops(data, tuning)
        click.echo(
            "| | each date alone, dB | series, dB | least gain of a date | worst error in the "
            "field | at the ship |\n" + "|---" * 6 + "|"
        )
        for name, dates in (("eight dates", 8), ("two dates", 2)):
            simulated(name, [with_events(ground, dates) for ground in grounds[:places]], restore)
        simulated("eight dates that share nothing", [np.stack(grounds)], restore)
        simulated(
            "two dates that share nothing", [np.stack(grounds[i::4]) for i in (0, 1)], restore
        )
    if only in (None, "textured"):
        textured(crops(data, tuning), restore)
    if only in (None, "opera"):
        opera(data / "real" / "opera", restore, images)
    if only in (None, "real"):
        click.echo(
            "\n| | 7×7 mean | Lee, 9×9 | plain mean | alone | in a series without the other "
            "| in one with it |\n" + "|---" * 7 + "|"
        )
        paths = sorted((data / "real" / "sentinel-1").glob("*.npy"))
        rows = {path.stem: real(path, restore, images) for path in paths}
        for name, row in (rows | {"mean": np.mean(list(rows.values()), 0)}).items():
            click.echo(f"| {name} | " + " | ".join(f"{value:.3f}" for value in row) + " |")


if __name__ == "__main__":
    main()
