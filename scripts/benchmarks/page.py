"""Restore a photo through the page of `ered-onnx serve` in headless Chromium, with screenshots.

python scripts/benchmarks/page.py PHOTO --task deblur -o FOLDER

The folder gets the saved result, and the page as it opens, works, and shows the result fitted, at
actual size and on a narrow screen. Needs the dev extra, Chromium, and `scripts/run.py npm`.
"""

import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

BROWSER = Path(__file__).parents[2] / "tests" / "browser.cjs"
Page = Callable[..., Any]


@contextmanager
def browser_page() -> Iterator[Page]:
    """A function that calls the named method of a Playwright page."""
    command = ["node", str(BROWSER), shutil.which("chromium") or "chromium"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, encoding="utf-8") as process:

        def call(*words: object) -> Any:
            assert process.stdout
            print(json.dumps(words, default=str), file=process.stdin, flush=True)
            answer = json.loads(process.stdout.readline())
            if "error" in answer:
                raise click.ClickException(answer["error"])
            return answer.get("value")

        yield call


def restore(page: Page, url: str, photo: Path, task: str, folder: Path) -> None:
    def screenshot(name: str) -> None:
        page("screenshot", {"path": folder / f"{task}-{name}.png", "fullPage": True})

    page("setViewportSize", {"width": 1366, "height": 800})
    page("goto", url)
    screenshot("empty")
    page("setInputFiles", "#file", photo)
    page("check", f"[value={task}]")
    page("click", "#restore")
    began, phases = time.perf_counter(), {}
    while page("isEnabled", "#cancel"):
        phase = re.sub(r" \d+%", "", page("textContent", "#status"))
        if phase not in phases:
            phases[phase] = time.perf_counter() - began
            click.echo(f"{phases[phase]:.0f} s: {phase}")
            screenshot(f"working-{len(phases)}")
        time.sleep(1)
    if error := page("textContent", "#error"):
        raise click.ClickException(error)
    click.echo(" ".join(page("innerText", part) for part in ("#status", "#size", "#findings")))
    screenshot("fitted")
    if page("isHidden", "#save"):  # nothing was changed
        return
    page("check", ".viewer-actual")
    screenshot("actual")
    page("uncheck", ".viewer-actual")
    page("setViewportSize", {"width": 390, "height": 800})
    screenshot("narrow")
    saved = folder / "saved"
    saved.replace(folder / page("save", saved))
    if errors := page("errors"):
        raise click.ClickException("; ".join(errors))


@click.command(help=__doc__)
@click.argument("photo", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--task", type=click.Choice(["deblur", "sr", "denoise"]), default="deblur")
@click.option("-o", "--output", type=click.Path(file_okay=False, path_type=Path), required=True)
def main(photo: Path, task: str, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "ered_onnx", "serve", "--port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            (url,) = re.findall(r"http://127\.0\.0\.1:\d+", server.stdout.readline())
            with browser_page() as page:
                restore(page, url, photo.resolve(), task, output.resolve())
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
