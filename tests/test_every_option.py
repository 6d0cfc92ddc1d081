"""Every value of every option of the restoring commands runs once."""

import click
import numpy as np
import pytest
import tifffile
from PIL import Image

from ered_onnx import degrade
from ered_onnx._cli import cli
from ered_onnx._records.choices import TASK_OPTIONS, TASKS, VOLUME_OPTIONS

OPTIONS = {
    option.name: option
    for option in cli.get_command(None, "restore").params
    if isinstance(option, click.Option)
}
#: The values of the options that take any number or text.
TYPED = {
    "suffix": ["tif"],
    "window": ["2,2,36,36"],
    "kernel": ["auto", "gaussian:1", "disk:1.5", "line:3,30", "box:3", "shake:5,1"],
    "scale": [3],
    "tone_curve": ["auto", "none", "srgb", 2.2],
    "kernel_size": [9],
    "save_kernel": ["psf.npy"],
    "noise": [0, 5],
    "noise_region": ["4,2,36,36"],
    "gain": [0.5, "0.5,0.4,0.3", "0/0/0"],
    "offset": [2],
    "read_noise": [1],
    "nodata": [0, "none", "auto"],
    "black": [3],
    "white": [250],
    "looks": [4],
    "correlation": [0.3, "0.3,0.2", "0.3/0.2"],
    "strength": [0, 0.5, 2],
    "reference": ["colour.png"],
    "report": ["new.json"],
    "from_report": ["earlier.json"],
    "plot": ["plot.png"],
    "seed": [3],
    "model": ["ffdnet-color", "photo-net", "photo-net-large", "speckle-net"],
    "device": ["auto", "cpu"],
    "threads": [1],
    "tile": [24],
    "host_threads": [2],
    "transform": ["none", "flip", "rotation", "translation", "subpixel-rotation", "noise", "all"],
    "iterations": [2],
    "step": [0.5],
    "decay": [0.6],
    "lambda_": [0.2],
    "sigma": [8],
    "final_lambda": [0.5],
    "final_sigma": [3],
    "voxel_size": ["300,130", "300,130,120"],
    "psf_voxel_size": ["200,100"],
    "na": [1.2],
    "immersion": [1.4],
    "wavelength": [600],
    "excitation": [470],
    "pinhole": [0.6],
}
#: They need a cluster, a device or another tool's model, and have tests of their own.
ELSEWHERE = {"output", "scheduler"} | {name for name in OPTIONS if name.startswith("model_")}
#: What an option, or one value of it, needs beside it. A task comes first.
NEEDS = {
    **dict.fromkeys(("step", "decay", "lambda_", "sigma", "transform"), "deblur --method ered"),
    **dict.fromkeys(("final_lambda", "final_sigma"), "deblur --method annealed-snore"),
    "preset": "deblur --method ered",
    "save_kernel": "sr",
    ("preset", "gs-sar"): "despeckle --method ered",
    ("model", "speckle-net"): "despeckle",
}
OPTICS = "--microscope confocal --na 1 --immersion 1.33 --wavelength 520 --voxel-size 400,200"


def values_of(option):
    """The arguments for each of its values."""
    if option.is_flag:
        return [[flag] for flag in (*option.opts, *option.secondary_opts)]
    words = option.type.choices if isinstance(option.type, click.Choice) else TYPED[option.name]
    return [[option.opts[0], str(word)] for word in words]


def tasks_for(name, value):
    """Each task that takes a choice of its own, and otherwise the quickest that takes it."""
    if needs := value if name == "task" else NEEDS.get((name, value), NEEDS.get(name)):
        return [needs]
    own = [task for task in TASKS[::-1] if name in TASK_OPTIONS[task].settings]
    return own if isinstance(OPTIONS[name].type, click.Choice) and own else own[:1] or ["denoise"]


CASES = [
    pytest.param(task, name, words, id=f"{task} {' '.join(words)}")
    for name, option in OPTIONS.items()
    if name not in ELSEWHERE
    for words in values_of(option)
    for task in tasks_for(name, words[-1])
]


@pytest.fixture(scope="module")
def folder(face, tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("options"), face[20:60, 30:70]
    seen = degrade(255 * scene, "deblur", kernel="gaussian:1", gain=0.5).clip(0, 255).astype("u1")
    Image.fromarray(seen).save(folder / "colour.png")
    Image.fromarray(np.tile(seen[..., 1], (2, 2))).save(folder / "grey.png")
    dates = scene[..., 1:] * np.random.default_rng(0).gamma(4, 1 / 4, (40, 40, 2)) + 0.01
    Image.fromarray(dates[..., 0].astype("f4")).save(folder / "radar.tif")
    first, second = (Image.fromarray(date.astype("f4")) for date in dates.transpose(2, 0, 1))
    first.save(folder / "dates.tif", save_all=True, append_images=[second])
    counts = np.random.default_rng(0).poisson(50 * scene[:20, :20, 1], (6, 20, 20))
    tifffile.imwrite(folder / "stack.tif", counts.astype("u2"))
    tifffile.imwrite(folder / "psf.tif", np.exp(-np.square(np.indices((5, 5, 5)) - 2).sum(0) / 2))
    return folder


@pytest.mark.parametrize(("task", "name", "words"), CASES)
def test_the_value_runs(run, folder, monkeypatch, task, name, words):
    monkeypatch.chdir(folder)
    task, *needed = task.split()
    source = {"--mosaic": "grey.png", "--series": "dates.tif"}.get(words[0])
    source = "grey.png" if words[-1] == "spectrum" else source  # which needs more pixels
    source = source or ("radar.tif" if task == "despeckle" else "colour.png")
    usual = {"despeckle": ["--sar", "intensity"], "deblur": ["--kernel", "gaussian:1"]}
    if name in VOLUME_OPTIONS and words != ["--no-volume"]:
        source, usual = "stack.tif", {"deblur": OPTICS.split()}
        usual["deblur"] += ["--psf", "psf.tif"] * (name == "psf_voxel_size")
    quick = ["--iterations", "2"] if needed or name == "method" else []
    output = "results/" if name == "suffix" else "result.tif"
    command = [
        "restore",
        source,
        "-o",
        output,
        "--task",
        task,
        *usual.get(task, []),
        *needed,
        *quick,
    ]
    if name == "from_report":
        assert run(*command, "--report", words[1]).status == 0
    outcome = run(*command, *words)
    assert outcome.status == 0 and not outcome.err, outcome.err
    if name != "suffix":
        assert np.isfinite(np.asarray(Image.open(output))).all()
