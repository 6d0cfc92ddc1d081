"""The short commands, pipes, and what `--plot` shows."""

import json
import os
import re
import subprocess
import sys
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from ered_onnx import restore_file
from ered_onnx._cli.restore import command as restore_command
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.plot import write_plot

MODEL = ("--model", Path(__file__).parent / "released" / "1.0.0" / "model.onnx", "--threads", 1)
COMMAND = [sys.executable, "-m", "ered_onnx"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, face):
    monkeypatch.chdir(tmp_path)
    image = Image.fromarray((face[:32, :40] * 255).round().astype(np.uint8))
    for name in ("a.png", "a.gif", "b.jpg"):
        image.save(name)


@pytest.mark.parametrize(
    ("name", "task", "label", "more"),
    [
        ("deblur", "deblur", "deblurred", ("--psf", "disk:1", "--iterations", 1)),
        ("upscale", "sr", "upscaled", ("--iterations", 1)),
        ("denoise", "denoise", "denoised", ()),
        ("despeckle", "despeckle", "despeckled", ("--sar", "amplitude", "--looks", 4)),
    ],
)
def test_a_short_command_is_restore_and_overwrites_nothing(run, name, task, label, more):
    Path(f"b-{label}.jpg").write_text("someone's")
    assert run(name, "b.jpg", *more, *MODEL).status == 0
    assert run("restore", "b.jpg", "-o", "long.jpg", "--task", task, *more, *MODEL).status == 0
    assert Path(f"b-{label}-2.jpg").read_bytes() == Path("long.jpg").read_bytes()
    assert Path(f"b-{label}.jpg").read_text() == "someone's"


def test_several_inputs_each_get_a_name_and_a_bad_one_stops_no_other(run):
    Path("shots").mkdir()
    Path("b.jpg").rename("shots/b.jpg")
    outcome = run("denoise", "a.png", "none.png", "a.gif", "shots/", "--report", "r.json", *MODEL)
    assert outcome.refused("none.png") and "3 restored, 0 already done, 1 failed" in outcome.out
    made = [Path(run["output"]) for run in json.loads(Path("r.json").read_text())["runs"]]
    assert made == [*map(Path, ("a-denoised.png", "a-denoised-2.png", "shots-denoised/b.jpg"))]
    assert all(path.exists() for path in made)


def test_help_shows_a_commands_own_options(run):
    def listed(name):
        return set(re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", run(name, "--help").out))

    everything = {option.opts[-1] for option in restore_command.params[1:]} - {"--psf"}
    assert listed("restore") == everything | {"--kernel", "--help"}
    for name, has, lacks in [
        ("deblur", "--save-kernel", "--scale"),
        ("upscale", "--scale", "--looks"),
        ("denoise", "--noise", "--kernel"),
        ("despeckle", "--series", "--noise"),
    ]:
        assert has in listed(name) and not listed(name) & {lacks, "--task", "--lambda"}
        assert run(name, "a.png", lacks, 2).refused(lacks)


def test_a_pipe_carries_the_image_and_nothing_else(run):
    arguments = ["denoise", "-", "--format", "tif", "--report", "r.json", "--plot", "p.png", *MODEL]
    piped = subprocess.run(
        [*COMMAND, *map(str, arguments)], input=Path("a.png").read_bytes(), capture_output=True
    )
    Path("a.png").rename("-")
    assert run("denoise", "./-", "-o", "out.tif", *MODEL).status == piped.returncode == 0
    assert piped.stdout == Path("out.tif").read_bytes() and piped.stderr.startswith(b"-: estimated")
    [record] = json.loads(Path("r.json").read_text())["runs"]
    assert record["input"] == record["output"] == "-" and Path("p.png").exists()


def test_a_result_that_nobody_reads_is_a_failure():
    reading, writing = os.pipe()
    os.close(reading)
    command = [*COMMAND, "denoise", "a.png", "-o", "-", *map(str, MODEL)]
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    errors = [line for line in ended.stderr.splitlines() if not line.startswith(("-: ", "  note"))]
    assert ended.returncode == 1 and len(errors) == 1 and "cannot write the output" in errors[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("-",), "cannot read standard input: it is not a PNG"),
        (("-", "a.png"), "- is one image"),
        (("-", "-o", "out/"), "- is one image"),
        ((".", "-o", "-"), "- is one image"),
        (("a.png", "--report", "-"), "only the result"),
        (("a.png", "--format", "xyz"), "xyz"),
    ],
)
def test_a_misused_pipe_gets_one_line(run, monkeypatch, arguments, cause):
    stdin = type("Piped", (), {"isatty": bool, "buffer": BytesIO(b"hello")})()
    monkeypatch.setattr(sys, "stdin", stdin)
    outcome = run("denoise", *arguments, *MODEL)
    assert outcome.refused(cause) and not outcome.out


def plotted(values, task="denoise", **settings):
    """The observation's and the result's panel, at the image's own size."""
    np.save("in.npy", values)
    [record] = restore_file(
        "in.npy", "out.npy", task, denoiser=lambda x, s: gaussian_filter(x, 0.5), **settings
    ).values()
    write_plot(Path("p.png"), Job(Path("in.npy"), Path("out.npy"), record.settings), record)
    plot, side = np.asarray(Image.open("p.png").convert("L"), float), len(values)
    zoom = 320 // side if task == "denoise" else 1
    return [plot[34::zoom, left::zoom][:side, :side] for left in (4, 332)]


@pytest.fixture(scope="module")
def scene(face):
    return face[16:80, 24:88].mean(2)


@pytest.mark.parametrize("told", [{}, {"black": 0.5, "white": 1}])
def test_a_plot_runs_from_black_to_white(scene, told):
    black = told.get("black", 0)
    before, _ = plotted(black + (1 - black) * scene, **told)
    np.testing.assert_allclose(before, 255 * scene, atol=1)


@pytest.mark.parametrize(
    ("stored", "settings"),
    [
        (lambda x: 20 * x - 25, {}),
        (lambda x: 20 * x - 25, {"noise": 50}),
        (lambda x: 20 * x - 25, {"task": "despeckle", "sar": "db", "looks": 4, "iterations": 1}),
        (lambda x: (30_000 + 200 * x).astype(np.uint16), {}),
        (lambda x: np.pad(x[6:], [(6, 0), (0, 0)], constant_values=np.nan), {}),
        (lambda x: x + 500 * np.outer(*[np.arange(64) < 4] * 2), {}),
    ],
)
def test_a_plot_shows_the_scene_in_any_range(scene, stored, settings):
    for shown in plotted(stored(scene), **settings):
        assert shown[8:].std() > 20
        assert np.corrcoef(shown[8:].ravel(), scene[8:].ravel())[0, 1] > 0.85


def test_a_plot_shows_the_skys_noise_and_a_faint_star_beside_a_bright_one():
    stars = np.zeros((64, 64))
    stars[16, 16], stars[48, 48] = 1e6, 1e3
    before, _ = plotted(
        np.random.default_rng(0).normal(100, 10, stars.shape) + gaussian_filter(stars, 1)
    )
    sky = before[32:, :32]
    assert 30 < sky.mean() < 130 and sky.std() > 10 and before[48, 48] > sky.max() + 40
