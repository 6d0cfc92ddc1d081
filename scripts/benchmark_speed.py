"""Time ered-onnx and deepinv's DPIR on the deblurring protocol, in turn, on the same cores.

    pip install deepinv==0.5.0 openvino
    python scripts/benchmark_speed.py ffdnet_color.pth --data DATA

Each contender runs in a process of its own, so that its peak memory is its own.
"""

import json
import pickle
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
import protocols

import ered_onnx
from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._types import Array

Restorer = Callable[[protocols.Case], tuple[Array, float | None]]  # and the denoiser's seconds
CONTENDERS = (
    "deepinv DPIR",
    "default",
    "draft",
    "default, full precision",
    "default, open borders",
)
CALLERS = ("ered-onnx", "ered-onnx, int8", "ONNX Runtime, plain graph", "PyTorch", "OpenVINO")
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
    from ered_onnx._engine.prepare import has_vnni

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
    denoiser = ered_onnx.Denoiser(device="cpu", precision="full" if "full" in name else "auto")
    quality = "draft" if name == "draft" else "default"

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
    outside = 1 - sum(inside) / sum(seconds) if any(inside) else None
    measured = {"psnr": np.mean(scores), "seconds": np.mean(seconds), "outside": outside}
    return measured | {"peak": peak_megabytes()}


def bare_call(name: str, checkpoint: Path) -> Callable[[], object]:
    image, sigma = np.random.default_rng(0).random((1, 3, 322, 482), "f4"), np.array([0.1], "f4")
    model = shipped_models()["ffdnet-color"]
    if name.startswith("ered-onnx"):
        network = ered_onnx.Denoiser(device="cpu")._network()
        return lambda: network.denoise(image[0].transpose(1, 2, 0), 0.1, "int8" in name)
    if name == "PyTorch":
        import torch

        module = torch_ffdnet(checkpoint).to(memory_format=torch.channels_last)
        x = torch.from_numpy(image).contiguous(memory_format=torch.channels_last)
        return torch.inference_mode()(lambda: module(x, torch.from_numpy(sigma)))
    if name == "OpenVINO":
        import openvino

        compiled = openvino.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
        return lambda: compiled([image, sigma])
    from ered_onnx._engine.session import Session

    session = Session(model)
    return lambda: session.run({"image": image, "sigma": sigma})


def time_call(name: str, checkpoint: Path) -> float:
    call, seconds = bare_call(name, checkpoint), []
    for _ in range(7):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def time_start(*arguments: object) -> float:
    """From launching a process to the time that it prints, or else to its end."""
    seconds = []
    for _ in range(5):
        began = time.time()
        command = [sys.executable, *map(str, arguments)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        seconds.append((float(printed) if printed[:1].isdigit() else time.time()) - began)
    return statistics.median(seconds)


def compare(command: list[str]) -> None:
    def apart(name: str) -> Any:
        return json.loads(subprocess.check_output([*command, name]).splitlines()[-1])

    click.echo(f"{processor()}\n")
    click.echo("| | dB | seconds | speed | outside the denoiser | peak MB |\n" + "|---" * 6 + "|")
    rival = 0.0
    for name in CONTENDERS:
        row = apart(name)
        rival, share = rival or row["seconds"], f"{row['outside']:.0%}" if row["outside"] else ""
        speed = f"{row['seconds']:.2f} | {rival / row['seconds']:.1f}×"
        click.echo(f"| {name} | {row['psnr']:.2f} | {speed} | {share} | {row['peak']:.0f} |")
    click.echo("\n| one call on 482×322 | ms |\n|---|---|")
    # Other work on the host only ever adds time, so each gets its best of three turns.
    turns = [[apart(name) for name in CALLERS] for _ in range(3)]
    for name, seconds in zip(CALLERS, np.min(turns, 0), strict=True):
        click.echo(f"| {name} | {1000 * seconds:.0f} |")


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
@click.option("--measure", type=click.Choice(CONTENDERS + CALLERS), hidden=True)
def main(checkpoint: Path, data: Path, measure: str | None) -> None:
    if measure in CALLERS:
        return click.echo(json.dumps(time_call(measure, checkpoint)))
    if measure:
        return click.echo(json.dumps(time_restorations(measure, checkpoint, data)))

    with tempfile.TemporaryDirectory() as folder:
        # The cases are made here, so that no contender's memory includes making them.
        for boundary in ("periodic", "open"):
            for number, case in enumerate(protocols.deblurring(data, boundary)):
                Path(folder, f"{boundary}-{number}").write_bytes(pickle.dumps(case))
        compare([sys.executable, __file__, str(checkpoint), "--data", folder, "--measure"])
        compare_starts(data / "cbsd10" / "0000.png", Path(folder, "out.png"))


if __name__ == "__main__":
    main()
