"""Load `ered-onnx serve` on loopback, and compare its throughput with a folder run's.

python scripts/benchmarks/serve.py

Both restore the same eight JPEGs over and over, and neither is charged for starting. A request
counts as lost unless its answer is, byte for byte, the folder run's file. The folder is run before
and after the service, so that a drift in the machine's speed shows. Needs the dev extra.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median

import click
import httpx
import numpy as np
import psutil
from PIL import Image

import ered_onnx

SAMPLE = Path(__file__).parents[2] / "samples" / "astronaut.png"
COMMAND = (sys.executable, "-m", "ered_onnx")
PROBLEMS = {
    "deblur": {"task": "deblur", "kernel": "gaussian:1.6"},
    "sr": {"task": "sr"},
    "denoise": {"task": "denoise"},
}
IMAGES = 8
WARM_UP = 2  # files, since two are restored side by side
MOST_A_SECOND = 50  # files that the folder must hold for each second of its run


def write_inputs(folder: Path, problem: dict[str, str], side: int) -> list[Path]:
    sample = np.asarray(Image.open(SAMPLE), np.float32) / 255
    paths = [folder / f"{number}.jpg" for number in range(IMAGES)]
    for number, path in enumerate(paths):
        turned = np.rot90(sample[:, ::-1] if number % 2 else sample, number // 2)
        clean = np.pad(turned, [(0, side), (0, side), (0, 0)], "symmetric")[:side, :side]
        observed = ered_onnx.degrade(clean, **problem, noise=5, seed=number)  # type: ignore[arg-type]
        Image.fromarray((observed.clip(0, 1) * 255).round().astype(np.uint8)).save(path, quality=95)
    return paths


def rate(moments: list[float]) -> float:
    """Files a second, from the moments at which each was finished. The first few warm it up."""
    steady = sorted(moments)[WARM_UP - 1 :]
    return (len(steady) - 1) / (steady[-1] - steady[0])


def cpu_seconds(parent: psutil.Process) -> float:
    return float(sum(sum(process.cpu_times()[:2]) for process in (parent, *parent.children())))


def run_folder(
    inputs: list[Path], flags: list[str], seconds: float
) -> tuple[float, float, list[bytes]]:
    """The throughput, the CPU time for a file, and the result of each input."""
    with tempfile.TemporaryDirectory(dir=inputs[0].parent) as name:
        source, target = Path(name, "in"), Path(name, "out")
        source.mkdir()
        names = [f"{n:06}.jpg" for n in range(int(seconds * MOST_A_SECOND) + IMAGES)]
        for number, file in enumerate(names):
            os.link(inputs[number % IMAGES], source / file)
        command = [*COMMAND, "restore", str(source), "-o", str(target), *flags]
        moments, used = [], []
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout or ():
                if "denoiser call" in line:
                    moments.append(time.perf_counter())
                    used.append(cpu_seconds(process))
                if len(moments) > IMAGES and moments[-1] - moments[0] > seconds:
                    break
            process.terminate()
        results = [(target / file).read_bytes() for file in names[:IMAGES]]
        return rate(moments), 1 / rate(used), results


def run_client(
    url: str, problem: dict[str, str], pairs: list[tuple[bytes, bytes]], deadline: float
) -> list[tuple[float, float, bool]]:
    """When each request was sent and answered, and whether the answer was right."""
    requests: list[tuple[float, float, bool]] = []
    with httpx.Client(timeout=120, trust_env=False) as client:
        while (sent := time.perf_counter()) < deadline:
            content, expected = pairs[len(requests) % IMAGES]
            try:
                response = client.post(f"{url}/v1/restore", params=problem, content=content)
                right = response.status_code == 200 and response.content == expected
            except httpx.HTTPError:
                right = False
            requests.append((sent, time.perf_counter(), right))
            time.sleep(0 if right else 1)
    return requests


def resident_megabytes(server: psutil.Process) -> float:
    return float(sum(process.memory_info().rss for process in (server, *server.children())) / 1e6)


@click.command(help=__doc__)
@click.option("--clients", type=click.IntRange(1, 16), default=8, show_default=True)
@click.option("--seconds", type=click.FloatRange(1, 3600), default=300.0, show_default=True)
@click.option("--folder-seconds", type=click.FloatRange(1, 600), default=40.0, show_default=True)
@click.option("--task", type=click.Choice(list(PROBLEMS)), default="deblur", show_default=True)
@click.option(
    "--side", type=click.IntRange(32), default=512, show_default=True, help="Of a result."
)
@click.option("--threads", type=int, help="Of the denoiser, in both.")
def main(
    clients: int, seconds: float, folder_seconds: float, task: str, side: int, threads: int | None
) -> None:
    problem, shared = PROBLEMS[task], [f"--threads={threads}"] if threads else []
    flags = [*shared, *(f"--{key}={value}" for key, value in problem.items())]
    with tempfile.TemporaryDirectory() as folder:
        inputs = write_inputs(Path(folder), problem, side)
        before, folder_cpu, results = run_folder(inputs, flags, folder_seconds)
        pairs = list(zip(map(Path.read_bytes, inputs), results, strict=True))
        command = [*COMMAND, "serve", "--port=0", *shared]
        server = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            (url,) = re.findall(r"http://127\.0\.0\.1:\d+", server.stdout.readline())
            idle = cpu_seconds(server)
            deadline, memory = time.perf_counter() + seconds, []
            with ThreadPoolExecutor(clients) as pool:
                loads = [
                    pool.submit(run_client, url, problem, pairs, deadline) for _ in range(clients)
                ]
                while time.perf_counter() < deadline:
                    memory.append(resident_megabytes(server))
                    time.sleep(min(seconds / 50, 1))
            requests = [request for load in loads for request in load.result()]
            service_cpu = (cpu_seconds(server) - idle) / len(requests)
        finally:
            server.terminate()
            server.communicate()
        after, _, _ = run_folder(inputs, flags, folder_seconds)

    lost = sum(not right for _, _, right in requests)
    served = rate([answered for _, answered, _ in requests])
    latencies = [answered - sent for sent, answered, _ in requests]
    fifths = ", ".join(f"{median(part):.0f}" for part in np.array_split(memory, 5))
    rows = {
        "requests": f"{len(requests)} from {clients} clients in {seconds:g} s, {lost} lost",
        "folder run, files a second": f"{before:.2f} before, {after:.2f} after",
        "service, files a second": f"{served:.2f}, {served / mean([before, after]):.0%} of that",
        "CPU seconds a file": f"folder run {folder_cpu:.3f}, service {service_cpu:.3f}",
        "latency, s": f"median {median(latencies):.2f}, longest {max(latencies):.2f}",
        "resident MB, median of each fifth of the run": f"{fifths}; peak {max(memory):.0f}",
    }
    click.echo(f"| {task}, {side}×{side} JPEG | |\n|---|---|")
    for name, text in rows.items():
        click.echo(f"| {name} | {text} |")
    sys.exit(bool(lost or server.returncode))


if __name__ == "__main__":
    main()
