"""The commands, as a user types them."""

import hashlib
import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import ered_onnx
from ered_onnx._cli.doctor import clashes
from ered_onnx._engine.catalogue import shipped_models

DEBLUR = ("--task", "deblur", "--kernel", "line:7,20")


@pytest.fixture
def here(tmp_path, monkeypatch, face):
    monkeypatch.chdir(tmp_path)
    Image.fromarray((face[:63, :70] * 255).round().astype(np.uint8)).save("clean.png")
    return tmp_path


@pytest.mark.parametrize(
    ("problem", "extra", "least"),
    [
        (DEBLUR, ("--noise", 3), 31),
        (("--task", "sr", "--scale", 3), (), 27),
        (("--task", "denoise"), ("--noise", 25), 29),
    ],
)
def test_degrade_then_restore(run, here, problem, extra, least):
    assert run("degrade", "clean.png", "-o", "seen.png", *problem, *extra).status == 0
    records = ("--reference", "clean.png", "--report", "r.json", "--plot", "p.png")
    outcome = run("restore", "seen.png", "-o", "out.png", *problem, *records, "--seed", 3)
    assert (outcome.status, outcome.err) == (0, "")
    assert all(word in outcome.out for word in ("estimated noise", "PSNR", "SSIM", "device: "))
    result = np.asarray(Image.open("out.png"))
    clean = np.asarray(Image.open("clean.png"))[: result.shape[0], : result.shape[1]]
    report = json.loads((here / "r.json").read_text())
    (record,) = report["runs"]
    assert least < ered_onnx.psnr(result, clean, 255) == pytest.approx(record["psnr"], abs=0.05)
    assert (report["format_version"], record["settings"]["seed"]) == (1, 3)
    model = shipped_models()[record["model"].removesuffix(".onnx")]
    assert record["model_sha256"] == hashlib.sha256(model.read_bytes()).hexdigest()
    assert len(record["steps"]) == record["calls"] and record["steps"][0]["residual"] > 0
    assert Image.open("p.png").width > 2 * result.shape[1]


def test_speckle_can_be_tried_on_a_photograph(run, here):
    assert (
        run("degrade", "clean.png", "-o", "s.npy", "--task", "despeckle", "--looks", 4).status == 0
    )
    outcome = run("restore", "s.npy", "-o", "out.npy", "--task", "despeckle", "--sar", "amplitude")
    grey = np.asarray(Image.open("clean.png")).mean(2)
    before, after = (ered_onnx.psnr(np.load(name), grey, 255) for name in ("s.npy", "out.npy"))
    assert outcome.status == 0 and after > before + 6


def test_floats_go_through_unclipped_and_as_the_library_has_them(run, here, face):
    observed = face[:40, :40].astype(np.float64) * 1.4 - 0.2
    np.save("in.npy", observed)
    run("restore", "in.npy", "-o", "out.npy", *DEBLUR)
    result = np.load("out.npy")
    assert result.max() > 1 and result.min() < 0
    np.testing.assert_array_equal(result, ered_onnx.restore(observed, "deblur", kernel=DEBLUR[3]))


def test_every_page_is_restored_with_its_own_noise(run, here, face):
    pages = [ered_onnx.degrade(face.mean(2), "denoise", noise=noise) for noise in (10, 30)]
    tifffile.imwrite("stack.tif", np.stack(pages), photometric="minisblack")
    run("restore", "stack.tif", "-o", "out.tif", "--task", "denoise")
    for page, result in zip(pages, tifffile.imread("out.tif"), strict=True):
        np.testing.assert_array_equal(result, ered_onnx.restore(page, "denoise").image)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("missing.png", *DEBLUR), "missing.png"),
        (("text.png", *DEBLUR), "not a PNG"),
        (("cut.png", *DEBLUR), "cut.png"),
        (("nan.npy", *DEBLUR), "NaN"),
        (("clean.png", "--task", "deblur", "--kernel", "box:99"), "larger"),
        (("clean.png", "--task", "deblur", "--kernel", "none.txt"), "none.txt"),
        (("clean.png", *DEBLUR, "--scale", 3), "--scale"),
        (("clean.png", *DEBLUR, "--noise", "much"), "--noise"),
        (("clean.png", *DEBLUR, "--transform", "spin"), "spin"),
        (("clean.png", *DEBLUR, "--model", "text.png"), "model"),
        (("clean.png", *DEBLUR, "--model", "speckle-net"), "despeckles"),
        (("clean.png", *DEBLUR, "--device", "cuda:99"), "cuda:99"),
        (("clean.png", *DEBLUR, "--window", "0,0,999,9"), "window"),
        (("clean.png", *DEBLUR, "--reference", "nan.npy"), "reference"),
        (("clean.png", *DEBLUR, "--report", "clean.png"), "overwritten"),
        (("clean.png", *DEBLUR, "--plot", "p.pdf"), "p.pdf"),
        (("clean.png", *DEBLUR, "-o", "clean.png"), "overwritten"),
        (("clean.png", *DEBLUR, "-o", "out.xyz"), "out.xyz"),
        (("clean.png", *DEBLUR, "-o", "text.png/out.png"), "cannot write"),
        (("clean.png", *DEBLUR, "-o", "x" * 300 + ".png"), "cannot write"),
        (("x" * 300 + ".png", *DEBLUR), "cannot read"),
        (("clean.png",), "--task"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, here, arguments, cause):
    (here / "text.png").write_text("hello")
    (here / "cut.png").write_bytes((here / "clean.png").read_bytes()[:900])
    np.save("nan.npy", np.full((30, 30), np.nan))
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert run("restore", "-o", "out.png", *arguments).refused(cause)
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "ered_onnx", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}


def test_help_is_light_and_restoring_needs_no_pytorch(here):
    assert not imported_by("--help") & {"numpy", "onnxruntime", "cv2", "scipy", "onnx"}
    used = imported_by("restore", "clean.png", "-o", "out.png", *DEBLUR)
    assert "onnxruntime" in used and "torch" not in used


def test_a_closed_pipe_does_not_cost_the_report(here):
    command = ["restore", "clean.png", "-o", "out.png", "--task", "denoise", "--report", "r.json"]
    process = subprocess.Popen(
        [sys.executable, "-m", "ered_onnx", *command], stdout=subprocess.PIPE
    )
    process.stdout.close()
    assert process.wait() == 0 and (here / "r.json").exists()


def test_the_doctor_tries_each_device(run):
    outcome = run("doctor")
    assert "cpu: works" in outcome.out and "\ncuda: " in outcome.out
    assert run("doctor", "--device", "cuda:99").status == 1
    assert not list(clashes(["onnx", "onnxruntime-gpu", "onnxruntime-extensions"]))
    assert "pip uninstall" in next(clashes(["onnxruntime", "onnxruntime-gpu"]))
