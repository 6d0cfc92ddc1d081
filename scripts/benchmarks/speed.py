"""Time ered-onnx and deepinv's DPIR on the deblurring protocol, in turn, on the same cores.

    pip install deepinv==0.5.0
    python scripts/benchmarks/speed.py ffdnet_color.pth --data DATA

Each contender runs in a process of its own, so that its peak memory is its own. For what the host
would leave a GPU waiting for, see host.py and device.py.
"""

import json
import pickle
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import protocols

import ered_onnx
from ered_onnx._engine.catalogue import FFDNET, LARGE_PHOTO_NET, PHOTO_NET, shipped_models
from ered_onnx._types import Array

Restorer = Callable[[protocols.Case], tuple[Array, float | None]]  # and the denoiser's seconds
CONTENDERS = (
    "deepinv DPIR",
    "default",
    "default, open borders",
    "default, full precision",
    "draft",
    "best",
    "best, open borders",
    "default, FFDNet",
)
# The command, stopped at its first denoiser call, once the session for that call is ready.
FIRST_STEP = """
import sys, time
from ered_onnx._cli import main
from ered_onnx._engine.session import Session
Session.run = lambda *_: sys.exit(print(time.time()))
main(sys.argv[1:])
"""


def peak_megabytes() -> float:
    """Not getrusage, whose figure a child inherits from its parent."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def processor() -> str:
    from ered_onnx._engine.processor import has_vnni

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    cores = sum(line.startswith("processor") for line in lines)
    name = f"{facts.get('model name', platform.machine())}, family {facts.get('cpu family')}"
    return f"{name}, {cores} cores, {'with' if has_vnni() else 'without'} AVX-512 VNNI"


def torch_ffdnet(checkpoint: Path) -> Any:
    from ered_onnx.export._checkpoint import read_weights
    from ered_onnx.export._recognise import recognise

    return recognise(read_weights(checkpoint), checkpoint.name, None)[0].module


def dpir(checkpoint: Path) -> Restorer:
    import deepinv
    import torch

    network = torch_ffdnet(checkpoint)

    def denoise(x: Any, sigma: Any) -> Any:
        height, width = x.shape[2:]
        even = torch.nn.functional.pad(x, (0, width % 2, 0, height % 2), mode="replicate")
        return network(even, torch.as_tensor(sigma).float().reshape(1))[..., :height, :width]

    @torch.no_grad()
    def restore(case: protocols.Case) -> tuple[Array, None]:
        observed = torch.from_numpy(case.observed).permute(2, 0, 1)[None].contiguous()
        kernel = torch.from_numpy(case.settings["kernel"]).float()[None, None]
        physics = deepinv.physics.BlurFFT(observed.shape[1:], kernel)
        solver = deepinv.optim.DPIR(case.settings["noise"] / 255, denoiser=denoise, device="cpu")
        return solver(observed, physics)[0].permute(1, 2, 0).numpy(), None

    return restore


def ours(name: str) -> Restorer:
    model, quality = FFDNET if "FFDNet" in name else None, name.partition(",")[0]
    denoiser = ered_onnx.Denoiser(model, "cpu", precision="full" if "full" in name else "auto")

    def restore(case: protocols.Case) -> tuple[Array, float]:
        result = ered_onnx.restore(
            case.observed, denoiser=denoiser, quality=quality, **case.settings
        )
        return result.image, result.denoiser_seconds

    return restore


def time_restorations(name: str, checkpoint: Path, cases: Path) -> dict[str, Any]:
    restore = dpir(checkpoint) if "deepinv" in name else ours(name)
    scores: list[float] = []
    seconds, inside = [], []
    for path in sorted(cases.glob("open-*" if "open" in name else "periodic-*")):
        case = pickle.loads(path.read_bytes())
        if not scores:
            restore(case)
        began = time.perf_counter()
        result, denoising = restore(case)
        seconds.append(time.perf_counter() - began)
        inside.append(denoising or 0)
        scores.append(ered_onnx.psnr(result, case.clean))
    outside = 1 - sum(inside) / sum(seconds) if any(inside) else 0
    measured = {"psnr": np.mean(scores), "seconds": np.mean(seconds), "outside": outside}
    return measured | {"peak": peak_megabytes()}


def time_calls() -> None:
    from ered_onnx._engine.session import Session

    image = np.random.default_rng(0).random((1, 3, 321, 481), "f4")
    feeds = {"image": image, "sigma": np.array([0.1], "f4")}
    click.echo("\n| one call on 481×321, ms | the plain graph | as we run it | in int8 |")
    click.echo("|---|---|---|---|")
    for name in (PHOTO_NET, LARGE_PHOTO_NET, FFDNET):
        network = ered_onnx.Denoiser(name, "cpu")._network()
        calls = [partial(Session(shipped_models()[name]).run, feeds)] + [
            partial(network.denoise, image[0].transpose(1, 2, 0), 0.1, quantised)
            for quantised in {False, network.quantises}
        ]
        turns = [[timeit.timeit(call, number=1) for call in calls] for _ in range(9)]
        click.echo(
            f"| {name} | " + " | ".join(f"{1e3 * s:.0f}" for s in np.median(turns, 0)) + " |"
        )


def time_start(*arguments: object) -> float:
    """From launching a process to the time that it prints, or else to its end."""
    seconds = []
    for _ in range(5):
        began = time.time()
        command = [sys.executable, *map(str, arguments)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        seconds.append((float(printed) if printed[:1].isdigit() else time.time()) - began)
    return statistics.median(seconds)


def compare(command: list[str], names: list[str], rounds: int) -> None:
    """Each figure is a median over the rounds, in each of which all contenders take a turn."""
    turns = [
        [json.loads(subprocess.check_output([*command, name]).splitlines()[-1]) for name in names]
        for _ in range(rounds)
    ]
    click.echo(f"{processor()}\n")
    click.echo("| | dB | seconds | speed | outside the denoiser | peak MB |\n" + "|---" * 6 + "|")
    rival = 0.0
    for name, runs in zip(names, zip(*turns, strict=True), strict=True):
        row = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        rival, share = rival or row["seconds"], f"{row['outside']:.0%}" if row["outside"] else ""
        speed = f"{row['seconds']:.2f} | {rival / row['seconds']:.1f}×"
        click.echo(f"| {name} | {row['psnr']:.2f} | {speed} | {share} | {row['peak']:.0f} |")


def compare_starts(source: Path, target: Path) -> None:
    restoring = ["restore", source, "-o", target, "--task", "deblur", "--kernel", "gaussian:1.6"]
    starts: dict[str, list[object]] = {
        "to the first denoiser call": ["-c", FIRST_STEP, *restoring, "--noise", 5],
        "the same, estimating the noise": ["-c", FIRST_STEP, *restoring],
        "`--help`": ["-m", "ered_onnx", "--help"],
        "`import deepinv`": ["-c", "import deepinv"],
    }
    click.echo("\n| from the start of the process | seconds |\n|---|---|")
    for name, arguments in starts.items():
        click.echo(f"| {name} | {time_start(*arguments):.2f} |")


@click.command(help=__doc__)
@click.argument("checkpoint", type=click.Path(exists=True, path_type=Path))
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--only", multiple=True, type=click.Choice(CONTENDERS), help="And deepinv.")
@click.option("--measure", type=click.Choice(CONTENDERS), hidden=True)
def main(
    checkpoint: Path, data: Path, rounds: int, only: tuple[str, ...], measure: str | None
) -> None:
    if measure:
        return click.echo(json.dumps(time_restorations(measure, checkpoint, data)))

    with tempfile.TemporaryDirectory() as folder:
        # The cases are made here, so that no contender's memory includes making them.
        for boundary in ("periodic", "open"):
            for number, case in enumerate(protocols.deblurring(data, boundary)):
                Path(folder, f"{boundary}-{number}").write_bytes(pickle.dumps(case))
        command = [sys.executable, __file__, str(checkpoint), "--data", folder, "--measure"]
        compare(command, [CONTENDERS[0], *(only or CONTENDERS[1:])], rounds)
        time_calls()
        compare_starts(data / "cbsd10" / "0000.png", Path(folder, "out.png"))


if __name__ == "__main__":
    main()
