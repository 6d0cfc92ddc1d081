"""`ered-onnx bench`, with a smoothing filter for a model."""

import csv
import json
import math
import re
import shutil

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from PIL import Image

from ered_onnx import Denoiser, ModelInfo, degrade, psnr, restore
from ered_onnx._bench import grid, scores

DEBLUR = ("--pictures", "clean", "--kernel", "box:3", "--tables", "deblur", "--iterations", 3)


def write_model(path, centre=4.0):
    taps = np.array([[1, 2, 0], [1, centre, 1], [0, 1, 0]], np.float32)
    weights = numpy_helper.from_array(np.tile(taps / taps.sum(), (3, 1, 1, 1)), "taps")
    image, denoised, sigma = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)
        for name, shape in (("image", "N3HW"), ("denoised", "N3HW"), ("sigma", "N"))
        for shape in [[3 if side == "3" else side for side in shape]]
    )
    node = helper.make_node("Conv", ["image", "taps"], ["denoised"], group=3, pads=[1] * 4)
    graph = helper.make_graph([node], "smooth", [image, sigma], [denoised], [weights])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    info = ModelInfo(architecture="mean", channels=3, sigma_min=0, sigma_max=255, receptive_field=3)
    helper.set_model_props(model, info.to_metadata())
    onnx.save(model, path)


@pytest.fixture
def bench(run, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_model("smooth.onnx")
    pixels = (255 * photo).round().astype(np.uint8)
    for folder, top in (("clean", 80), ("other", 130)):
        (tmp_path / folder).mkdir()
        Image.fromarray(pixels[top : top + 21, 180:204]).save(f"{folder}/colour.png")
        Image.fromarray(pixels[top : top + 24, 230:250, 1]).save(f"{folder}/grey.png")
        Image.fromarray(pixels[top : top + 40, 170:240, 0]).save(f"{folder}.png")

    def invoke(*arguments):
        return run("bench", "-o", "out", "--model", "smooth.onnx", "--device", "cpu", *arguments)

    return invoke


def rows(name="tables"):
    with open(f"out/{name}.csv", encoding="utf-8", newline="") as file:  # noqa: PTH123
        return list(csv.DictReader(file))


def cases_run(outcome):
    assert outcome.status == 0, outcome.err
    return int(re.search(r"cases run: (\d+)", outcome.out)[1])


def test_the_five_tables(bench, tmp_path):
    write_model("second.onnx", 8)
    inputs = ("--pictures", "clean", "--scene", "clean.png", "--compare", "second.onnx:dncnn")
    kernels = ("--kernel", "box:3", "--kernel", "line:5,20", "--one-kernel")
    assert cases_run(bench(*inputs, *kernels, "--crop", 17, "--count", 2, "--iterations", 2))
    tables = [row["table"] for row in rows()]
    counts = {table: tables.count(table) for table in tables}
    assert counts == {"deblur": 9, "denoisers": 10, "denoise": 36, "sr": 4, "despeckle": 4}
    assert all(10 < float(row["psnr"]) < 50 and 0 < float(row["ssim"]) < 1 for row in rows())
    denoising = [row["calls"] for row in rows() if row["table"] == "denoise"]
    assert denoising[:6] == ["0", "1", "4", "10", "4", "10"]
    second = next(row for row in rows() if (row["model"], row["method"]) == ("second.onnx", "red"))
    assert (second["noise"], second["lambda"], second["step_max"]) == ("1", "0.11", "2")
    assert (tmp_path / "out" / "tables.md").read_text("utf-8").count("| method |") == 5


def test_a_model_is_compared_with_what_restore_takes_by_default(bench, run):
    how = ("--pictures", "clean", "--count", 1, "--kernel", "box:3", "--device", "cpu")
    tables = ("--tables", "denoisers,denoise", "--methods", "red,fast", "--iterations", 1)
    outcome = run("bench", "-o", "out", *how, *tables, "--noise", 5, "--compare", "smooth.onnx")
    assert cases_run(outcome) == 6
    found = {(row["table"], row["model"], row["method"]): row for row in rows()}
    assert {key[1:] for key in found if key[2] != "observed"} == {
        ("ffdnet-color", "red"),
        ("photo-net", "fast"),
        ("smooth.onnx", "red"),
        ("smooth.onnx", "fast"),
    }
    assert outcome.out.count("| smooth.onnx | Plain |") == 1
    problem = {"kernel": "box:3", "noise": 5, "boundary": "periodic"}
    clean = np.asarray(Image.open("clean/colour.png"), np.float32) / 255
    seen = degrade(clean, "deblur", **problem)
    default = restore(seen, "deblur", tone_curve="none", seed=2**63, **problem)
    row = found["denoisers", "photo-net", "fast"]
    assert float(row["psnr"]) == pytest.approx(psnr(default.image, clean), abs=1e-3)
    assert row["model_sha256"] == Denoiser("photo-net", "cpu").sha256


def test_figures_are_those_of_restore(bench):
    numbers = {"lambda_": 0.3, "sigma": 9, "step": 1, "iterations": 3}
    given = ("--lambda", 0.3, "--sigma", 9, "--step", 1)
    assert cases_run(bench(*DEBLUR, *given, "--methods", "red,flip", "--seeds", 3)) == 12
    problem = {"kernel": "box:3", "noise": 5, "boundary": "periodic"}
    denoiser, found = Denoiser("smooth.onnx", "cpu"), np.zeros((3, 2))
    for seed, number in np.ndindex(found.shape):
        clean = np.asarray(Image.open(f"clean/{('colour', 'grey')[number]}.png"), np.float32) / 255
        observed = degrade(clean, "deblur", seed=seed << 32 | number, **problem)
        result = restore(observed, "deblur", denoiser=denoiser, method="red", **problem, **numbers)
        found[seed, number] = psnr(result.image, clean)
    _, red, flip = rows()
    assert float(red["psnr"]) == pytest.approx(found.mean(), abs=1e-3)
    assert float(red["psnr_sd"]) == pytest.approx(found.mean(1).std(ddof=1), abs=1e-4)
    assert float(flip["gain"]) == pytest.approx(float(flip["psnr"]) - found.mean(), abs=1e-3)


def test_cases_are_known_by_content(bench, tmp_path):
    red = (*DEBLUR, "--methods", "red")
    assert cases_run(bench(*red)) == 2
    first = rows()
    assert (cases_run(bench(*red)), rows()) == (0, first)
    shutil.copytree("clean", "moved")
    shutil.copy("smooth.onnx", "renamed.onnx")
    assert cases_run(bench(*red, "--pictures", "moved", "--model", "renamed.onnx")) == 0
    assert cases_run(bench(*red, "--kernel", "box:5", "--one-kernel")) == 1
    assert cases_run(bench(*red, "--sigma", 3)) == 2
    shutil.copy("other/grey.png", "clean/grey.png")
    assert cases_run(bench(*red)) == 1
    write_model("smooth.onnx", 5)
    assert cases_run(bench(*red)) == 2


def test_an_interrupted_run_resumes(bench, tmp_path, monkeypatch):
    measure, done = scores._measure, []

    def interrupted(*arguments):
        if len(done) == 3:
            raise KeyboardInterrupt
        done.append(measure(*arguments))
        return done[-1]

    with monkeypatch.context() as patch:
        patch.setattr(scores, "_measure", interrupted)
        assert bench(*DEBLUR, "--methods", "red,flip").status == 130
    with (tmp_path / "out" / "cases.jsonl").open("a") as file:
        file.write('\n{"key": "torn')
    assert [cases_run(bench(*DEBLUR, "--methods", "red,flip")) for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("header", [json.dumps({"format_version": 2}), "somebody's notes"])
def test_another_format_is_left_alone(bench, tmp_path, header):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "cases.jsonl").write_text(header)
    outcome = bench(*DEBLUR)
    assert outcome.status == 1 and "cases.jsonl" in outcome.err
    assert (tmp_path / "out" / "cases.jsonl").read_text() == header


def test_a_diverged_case_is_recorded(bench):
    first, second = (bench(*DEBLUR, "--methods", "red", "--step", 500) for _ in range(2))
    assert (cases_run(first), cases_run(second)) == (2, 0)
    assert "| RED | 2 of 2 diverged |" in second.out
    assert (rows()[1]["diverged"], rows()[1]["psnr"]) == ("2", "")


def test_the_tables_use_the_best_point_of_the_grid(bench):
    lists = ("--lambda", "0.01,0.5", "--sigma", "4,8", "--step", "1,500")
    assert cases_run(bench(*DEBLUR, "--methods", "annealed-snore", "--tune", "other", *lists)) == 18
    points = rows("grid")
    assert [point["diverged"] for point in points] == ["0", "2"] * 4
    best = max(points, key=lambda point: float(point["psnr"] or 0))
    chosen = ("lambda", "sigma", "final_lambda", "final_sigma", "step_max")
    assert [rows()[1][name] for name in chosen] == [best[name] for name in chosen]


def test_the_climb_follows_a_narrow_ridge():
    def quality(values):
        weight, sigma = math.log(values["lambda_"] / 0.25), math.log(values["sigma"] / 8)
        return -100 * (weight + 2 * sigma) ** 2 - sigma**2

    assert grid.search(quality, {}, {"lambda_": 4, "sigma": 2}) == {"lambda_": 0.25, "sigma": 8}
    assert grid.search(quality, {"sigma": [4]}, {"lambda_": 4, "sigma": 2})["lambda_"] == 1


def test_an_endless_slope_ends_the_climb():
    assert grid.search(lambda values: values["sigma"], {}, {"sigma": 1}) == {"sigma": 8}


@pytest.mark.parametrize("name", ["=1+1", "-2", "@A1", " +3", "a;=1", "a|b\n<i>[c](d)*e*"])
def test_names_stay_text(bench, tmp_path, name):
    try:
        shutil.copy("smooth.onnx", tmp_path / name)
    except OSError:
        pytest.skip("this file system has no such names")
    arguments = ("--tables", "denoisers", "--methods", "red", "--model", tmp_path / name)
    assert cases_run(bench(*DEBLUR, *arguments))
    assert not any(part.strip()[0] in "=+-@" for part in rows()[0]["model"].split(";"))
    lines = (tmp_path / "out" / "tables.md").read_text("utf-8").splitlines()
    table = [re.sub(r"\\.", "", line) for line in lines if line.startswith("|")]
    assert [line.count("|") for line in table] == [11] * 4
    assert not set("<>[]*") & set("".join(table))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "--images"),
        (("--images", "missing"), "missing"),
        (("--pictures", "clean", "--tables", "deblur"), "--kernel"),
        (("--scene", "clean.png"), "--crop"),
        ((*DEBLUR, "--methods", "red,blue"), "blue"),
        ((*DEBLUR, "--crop", 100), "100"),
        ((*DEBLUR, "--kernel", "box:23"), "larger"),
        ((*DEBLUR, "--sigma", "1,2"), "--tune"),
        ((*DEBLUR, "--tune", "other", "--lambda", "1,nan"), "--lambda"),
        ((*DEBLUR, "--tune", "clean"), "tuned on and scored"),
        ((*DEBLUR, "--preset", "dncnn"), "snore"),
        ((*DEBLUR, "--tables", "denoise", "--methods", "snore"), "denoise"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(bench, tmp_path, arguments, cause):
    assert bench(*arguments).refused(cause)
    assert not (tmp_path / "out").exists()
