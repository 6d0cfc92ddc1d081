"""Train PhotoNet from FFDNet's weights, as a denoiser and inside the solver.

\b
python scripts/training/train_photo.py train RUN --data DATA --size small --start ffdnet_color.pth
python scripts/training/train_photo.py train RUN --data DATA --decay 5000
python scripts/training/train_photo.py score RUN/weights.pth models/ffdnet-color.onnx --data DATA
"""

import signal
import threading
import time
from dataclasses import replace
from pathlib import Path

import click
import cv2
import torch
from torch import Tensor

from ered_onnx._engine.contract import IMAGE, SIGMA
from ered_onnx._engine.session import Session
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._solvers import schedule
from ered_onnx.export._checkpoint import read_weights
from ered_onnx.export._recognise import recognise
from toolkit.photo_losses import BatchDenoise, validate
from toolkit.photo_run import CHECKPOINT, RECIPES, Run, save
from toolkit.scenes import berkeley

SAVE_EVERY, VALIDATE_EVERY = 100, 750
EXISTING = click.Path(exists=True, path_type=Path)


def shown(scores: dict[str, float]) -> str:
    return ", ".join(f"{name}: {value:.2f}" for name, value in scores.items())


def keep(run: Run, folder: Path) -> None:
    """The checkpoint, and the averaged weights with their schedule as the exporter takes them."""
    run.save(folder / CHECKPOINT)
    save({k: v.contiguous() for k, v in run.average.state_dict().items()}, folder / "weights.pth")
    write_bytes(folder / "weights.json", run.fitted().to_json().encode())


@click.group(help=__doc__)
def main() -> None:
    cv2.setNumThreads(1)
    torch.set_flush_denormal(True)


@main.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--data", type=EXISTING, required=True)
@click.option("--seed", default=0, help="For a new run.")
@click.option("--size", type=click.Choice(list(RECIPES)), default="small", help="For a new run.")
@click.option("--start", type=EXISTING, help="For a new run: the published ffdnet_color.pth.")
@click.option("--decay", type=click.IntRange(1), help="End after this many steps of falling rate.")
@click.option("--steps", default=10**6, show_default=True, help="Stop at this step.")
@click.option("--threads", default=1, show_default=True)
@click.option("--bf16/--fp32", default=None, help="Of gradients: bf16 if the processor has it.")
def train(
    folder: Path,
    data: Path,
    seed: int,
    size: str,
    start: Path | None,
    decay: int | None,
    steps: int,
    threads: int,
    bf16: bool | None,
) -> None:
    """Start a run in FOLDER, or resume the one there. SIGTERM and Ctrl-C save it and stop."""
    torch.set_num_threads(threads)
    bf16 = torch.cpu._is_avx512_bf16_supported() if bf16 is None else bf16
    folder.mkdir(parents=True, exist_ok=True)
    checkpoint = folder / CHECKPOINT
    photographs, held_out = berkeley(data)
    if checkpoint.exists():
        run = Run.load(checkpoint)
    elif start:
        run = Run(replace(RECIPES[size], seed=seed))
        run.inherit(read_weights(start), photographs)
    else:
        raise click.UsageError(f"{folder} holds no run, so give --start")
    if decay and not run.recipe.decay:
        run.recipe = replace(run.recipe, decay=(run.step, run.step + decay))
    last = min(steps, run.recipe.decay[1]) if run.recipe.decay else steps
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    click.echo(f"from step {run.step}, in {'bf16' if bf16 else 'fp32'}: {run.recipe}")
    first, began = run.step, time.process_time()
    while run.step < last and not stop.is_set():
        run.advance(photographs, bf16)
        if run.step % VALIDATE_EVERY == 0 or run.step == last:
            scores = validate(run.average, held_out, run.tables)
            pace = (run.step - first) / (time.process_time() - began)
            click.echo(f"step {run.step}, {pace:.2f} a CPU-second: {shown(scores)}")
        if run.step % SAVE_EVERY == 0:
            keep(run, folder)
    keep(run, folder)
    click.echo(f"stopped at step {run.step}")


def opened(path: Path) -> BatchDenoise:
    if path.suffix != ".onnx":
        return recognise(read_weights(path), path.name, None)[0].module
    session = Session(path, threads=1)

    def denoise(image: Tensor, sigma: Tensor) -> Tensor:
        return torch.from_numpy(session.run({IMAGE: image.numpy(), SIGMA: sigma.numpy()}))

    return denoise


@main.command()
@click.argument("models", type=EXISTING, nargs=-1, required=True)
@click.option("--data", type=EXISTING, required=True)
def score(models: tuple[Path, ...], data: Path) -> None:
    """PSNR on the held-out images. A model's schedule is the .json beside it, if there is one."""
    torch.set_num_threads(1)
    _, held_out = berkeley(data)
    for path in models:
        own = path.with_suffix(".json")
        fitted = schedule.load(own.read_text() if own.exists() else "")
        tables = {key: torch.tensor(table).float() for key, table in fitted.tables.items()}
        click.echo(f"{path}: {shown(validate(opened(path), held_out, tables))}")


if __name__ == "__main__":
    main()
