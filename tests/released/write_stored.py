"""Write what a release stores, and its public surface, into a folder named after the release.

The release itself must do the writing, so put its checkout first on the path:

    git worktree add ../release 4f6820b
    PYTHONPATH=../release python tests/released/write_stored.py

A folder that exists is never written again: the tests are there to show that it still opens.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import onnx
import surface
import torch
from PIL import Image

import ered_onnx
from ered_onnx._solvers.schedule import Schedule, load
from ered_onnx.export import export_module

#: Run in the release's folder, so that no stored name leads out of it.
COMMANDS = {
    "deblurred": "restore inputs -o deblurred --task deblur --kernel box:3 --noise 2 "
    "--model model.onnx --reference clean --report report.json",
    "shipped": "restore inputs -o shipped --task denoise --window 2,2,12,12 --format npy",
    "radar": "restore clean/grey.png -o radar/ --task despeckle --sar amplitude --looks 4 "
    "--correlation 0 --quality draft",
    "hinted": "restore inputs -o hinted --task sr --noise 1 --model foreign.onnx --model-white 255 "
    "--precision full --transform rotation",
    "linear": "restore inputs -o linear --task deblur --psf box:3 --noise 2 --tone-curve srgb "
    "--black 0 --model model.onnx",
    "series": "restore dates -o series --task despeckle --sar amplitude --series --looks 4 "
    "--correlation 0 --quality draft",
    "kernel": "restore inputs/grey.png -o kernel/grey.png --task deblur --psf line:3,30 --noise 2 "
    "--model model.onnx --save-kernel kernel/psf.txt",
    "photons": "denoise inputs -o photons --gain 0.5 --offset 2 --read-noise 1 "
    "--report photons.json",
    "speckle": "despeckle dates/0.png -o speckle.png --sar amplitude --looks 4 --correlation 0.2 "
    "--report speckle.json",
    "grid": "deblur inputs/grey.png -o grid/grey.png --psf cells.npz --noise 2 "
    "--save-kernel grid/psf.npz --report grid/report.json",
    "bundle": "bundle -o bundle.onnx --task deblur --boundary periodic --iterations 2 "
    "--model model.onnx",
    "bench": "bench -o bench --pictures clean --kernel box:3 --model model.onnx --device cpu "
    "--tables deblur,denoise --methods red,flip --noise 5 --iterations 2 --lambda 0.5 --sigma 8 "
    "--step 0.5",
}


class Smoother(torch.nn.Module):
    """A chain of three convolutions that amounts to a slight blur."""

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleList(torch.nn.Conv2d(3, 3, 3, padding=1) for _ in range(3))
        line = torch.tensor([0.125, 0.75, 0.125])
        for layer, bias in zip(self.layers, (1.0, 0.0, -1.0), strict=True):
            torch.nn.init.dirac_(layer.weight)
            torch.nn.init.constant_(layer.bias, bias)
        self.layers[0].weight.data = torch.eye(3)[:, :, None, None] * torch.outer(line, line)

    def forward(self, image, sigma):
        first, second, third = self.layers
        return third(second(first(image).relu()).relu())


def write_models():
    table = load().tables["deblur/draft"]
    Path("schedule.json").write_text(Schedule({"deblur/default": table}).to_json())
    described = {"channels": 3, "sigma": (0, 50), "source": "a blur", "licence": "MIT"}
    export_module(Smoother(), "model.onnx", **described)
    model = onnx.load("model.onnx")
    peaks = {node.output[0]: [2.5] * 3 for node in model.graph.node if node.op_type == "Relu"}
    described |= {"schedule": Path("schedule.json").read_text(), "calibration": json.dumps(peaks)}
    export_module(Smoother(), "model.onnx", **described)
    del model.metadata_props[:]
    onnx.save(model, "foreign.onnx")


def write_images():
    waves = 0.5 + 0.3 * np.sin(np.add.outer(np.arange(16) / 3, np.arange(18) / 2))
    images = {"grey.png": waves, "colour.png": waves[..., None] * [1, 0.8, 0.6]}
    for name, clean in images.items():
        seen = ered_onnx.degrade(clean, "deblur", kernel="box:3", noise=2)
        for folder, values in (("clean", clean), ("inputs", seen)):
            Path(folder).mkdir(exist_ok=True)
            Image.fromarray((values * 255).round().astype(np.uint8)).save(Path(folder, name))
    cells = [[np.ones((3, 3)), np.eye(3)], [np.eye(3)[::-1], np.outer([1, 2, 1], [1, 2, 1])]]
    np.savez("cells.npz", format_version=1, kernels=cells)
    Path("dates").mkdir()
    for date in range(2):
        seen = ered_onnx.degrade(waves, "despeckle", looks=4, sar="amplitude", seed=date)
        Image.fromarray((seen * 120).round().astype(np.uint8)).save(f"dates/{date}.png")


def bundle_output(path):
    import onnxruntime

    image = np.asarray(Image.open("inputs/colour.png"), np.float32) / 255
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    feeds = {"observation": image, "kernel": np.ones((3, 3), "f4"), "noise": np.full(1, 2, "f4")}
    return session.run(["restored"], feeds)[0]


def one_entry_a_line(entries):
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # releases up to 1.1.0 leave it on
    from ered_onnx._cli import cli

    folder = Path(__file__).absolute().with_name(ered_onnx.__version__)
    if folder.exists():
        sys.exit(f"{folder} exists")
    folder.mkdir()
    os.chdir(folder)
    Path("library.json").write_text(one_entry_a_line(surface.library()))
    Path("commands.json").write_text(one_entry_a_line(surface.commands()))
    Path("routes.json").write_text(one_entry_a_line(surface.service()))
    write_models()
    write_images()
    for command in COMMANDS.values():
        if cli.main(command.split(), standalone_mode=False):
            sys.exit(f"failed: {command}")
    np.save("bundle-output.npy", bundle_output("bundle.onnx"))
    Path("written-by.json").write_text(one_entry_a_line(COMMANDS))
