"""Degrade the samples, run the manual's commands on them, and draw each before and after."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from skimage import data

import ered_onnx
from ered_onnx._files.images import read_array, write_array
from ered_onnx._jobs.plot import joined, panel
from ered_onnx._types import Array

ROOT = Path(__file__).resolve().parents[1]
HEIGHT, WIDTH = 300, 324  # of the part that is shown


class Example(NamedTuple):
    sample: str
    title: str
    clean: Array
    degradation: dict[str, Any]
    #: The row and column, in the result, where the part that is shown begins.
    corner: tuple[int, int]
    #: Linear light is shown through this gamma.
    gamma: float = 1.0


EXAMPLES = {
    "deblurring": Example(
        "shaken.jpg",
        "simulated camera shake",
        data.astronaut(),
        {"task": "deblur", "kernel": "shake:19,3", "tone_curve": "srgb", "noise": 1.5},
        (12, 72),
    ),
    "defocus": Example(
        "defocused.jpg",
        "simulated missed focus",
        data.coffee(),
        {"task": "deblur", "kernel": "disk:5", "tone_curve": 2.2, "noise": 1},
        (40, 135),
    ),
    "upscaling": Example(
        "small.png",
        "reduced to a third",
        data.chelsea()[:, :450],
        {"task": "sr", "scale": 3},
        (0, 72),
    ),
    "denoising": Example(
        "grainy.jpg",
        "simulated camera noise",
        data.coffee(),
        {"task": "denoise", "noise": 14, "camera_noise": True},
        (12, 135),
    ),
    "instruments": Example(
        "galaxies.tif",
        "simulated blur and photon noise",
        (data.hubble_deep_field()[300:600, 440:764].mean(2, np.float32) / 255) ** 2.2,
        {"task": "deblur", "kernel": "gaussian:1.4", "gain": 1 / 250},
        (0, 0),
        2.2,
    ),
    "despeckling": Example(
        "speckled.tif",
        "simulated speckle, 4 looks",
        0.05 + 0.8 * data.camera()[48:348, 120:444].astype(np.float32) / 255,
        {"task": "despeckle", "sar": "amplitude", "looks": 4},
        (0, 0),
    ),
}


def draw(name: str, example: Example) -> None:
    sample, clean = ROOT / "samples" / example.sample, example.clean
    clean = clean / 255 if clean.dtype == np.uint8 else clean
    write_array(sample, ered_onnx.degrade(clean, **example.degradation))

    manual = "".join(
        (ROOT / page).read_text("utf-8") for page in ("README.md", "docs/deblurring.md")
    )
    [command] = re.findall(rf"^ered-onnx (\w+ samples/{example.sample} .*)", manual, re.M)
    words = command.split()
    subprocess.run([sys.executable, "-m", "ered_onnx", *words], cwd=ROOT, check=True)

    scale, (top, left) = example.degradation.get("scale", 1), example.corner
    shown = np.s_[top : top + HEIGHT, left : left + WIDTH]
    before = read_array(sample).repeat(scale, 0).repeat(scale, 1)
    after = read_array(ROOT / words[words.index("-o") + 1])
    before, after = (x[shown].clip(0) ** (1 / example.gamma) for x in (before, after))
    panels = [panel(before, example.title), panel(after, " ".join([words[0], *words[4:]]))]
    write_array(ROOT / "docs" / "images" / f"{name}.jpg", joined(panels, 1) / 255)


if __name__ == "__main__":
    for name in sys.argv[1:] or EXAMPLES:
        draw(name, EXAMPLES[name])
