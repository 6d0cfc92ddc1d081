"""Draw the README's before-and-after pictures from the sample photograph."""

from pathlib import Path
from typing import Any

import numpy as np

import ered_onnx
from ered_onnx._files.pictures import read_array, write_array
from ered_onnx._jobs.plot import joined, panel

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "deblur": ("motion blur", {"kernel": "line:17,30"}, {"noise": 2}),
    "sr": ("a third of the size", {"scale": 3}, {}),
    "despeckle": ("simulated speckle, 4 looks", {"sar": "amplitude"}, {"looks": 4}),
}


def main() -> None:
    photograph, columns = read_array(ROOT / "samples" / "astronaut.png")[12:333, 72:393], []
    for task, (title, told, untold) in EXAMPLES.items():
        clean = 0.1 + 0.8 * photograph.mean(2) if task == "despeckle" else photograph
        observed = ered_onnx.degrade(clean, task, **told, **untold)
        result = np.asarray(ered_onnx.restore(observed, task, **told))
        before = panel(observed, title, told.get("scale", 1))
        columns.append(joined([before, panel(result, f"--task {task}")], 0))
    write_array(ROOT / "docs" / "pictures" / "examples.jpg", joined(columns, 1) / 255)


if __name__ == "__main__":
    main()
