"""Files that each release wrote open whole. `write_stored.py` says how they were made."""

import csv
import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import onnx
import pytest
from PIL import Image
from released_files import HERE, RELEASES, in_a_copy, stored  # noqa: F401
from write_stored import bundle_output

import ered_onnx

LEDGER = ".ered-onnx-job.jsonl"


@pytest.fixture(params=RELEASES, autouse=True)
def release(request):
    return request.param


def command(name):
    return json.loads(Path("written-by.json").read_text())[name]


def metadata(path):
    return {entry.key: entry.value for entry in onnx.load(path).metadata_props}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name != LEDGER}


def test_a_model_opens_with_all_of_its_metadata():
    denoiser, written = ered_onnx.Denoiser("model.onnx", "cpu"), metadata("model.onnx")
    expected = {
        "architecture": "Smoother",
        "channels": 3,
        "sigma_min": 0,
        "sigma_max": 50,
        "size_multiple": 1,
        "receptive_field": int(written["ered_onnx.receptive_field"]),
        "precision": "fp32",
        "noise": "gaussian",
        "source": "a blur",
        "source_sha256": "",
        "licence": "MIT",
        "schedule": Path("schedule.json").read_text(),
        "calibration": written["ered_onnx.calibration"],
    }
    assert expected.items() <= asdict(denoiser.info).items()
    assert denoiser.sha256 == hashlib.sha256(Path("model.onnx").read_bytes()).hexdigest()
    spot = np.pad(np.ones((1, 1, 3), np.float32), [(3, 3), (3, 3), (0, 0)])
    line = [0, 0, 0.125, 0.75, 0.125, 0, 0]
    np.testing.assert_allclose(denoiser(spot, 0.1)[..., 1], np.outer(line, line), atol=1e-5)


def test_a_models_own_schedule_is_followed_and_the_general_one_fills_its_gaps(release):
    how = {"kernel": "box:3", "noise": 2, "denoiser": ered_onnx.Denoiser("model.onnx", "cpu")}
    seen, clean = (np.asarray(Image.open(f"{each}/colour.png")) for each in ("inputs", "clean"))
    result = ered_onnx.restore(seen, "deblur", reference=clean, **how)
    assert (
        len(result.steps) == len(stored("schedule.json", release)["tables"]["deblur/default"]) == 2
    )
    assert result.psnr > stored("report.json", release)["runs"][0]["psnr"] - 1
    assert len(ered_onnx.restore(seen, "sr", **how).steps) > 2


def test_a_bundle_runs_and_one_written_today_takes_its_place(run):
    old = bundle_output("bundle.onnx")
    np.testing.assert_allclose(old, np.load("bundle-output.npy"), atol=1e-4)
    assert "observation" in run("models", "bundle.onnx").out
    assert run(*command("bundle").replace("bundle.onnx", "today.onnx").split()).status == 0
    np.testing.assert_allclose(bundle_output("today.onnx"), old, atol=0.05)
    then, now = metadata("bundle.onnx"), metadata("today.onnx")
    assert then.keys() <= now.keys()
    settings = "ered_onnx.bundle.settings"
    assert json.loads(then[settings]).items() <= json.loads(now[settings]).items()


def test_each_folder_resumes_with_every_output_kept(run):
    folders = [ledger.parent.name for ledger in Path().glob(f"*/{LEDGER}")]
    assert len(folders) >= 4
    for folder in {*folders} - {"bench"}:
        before, outcome = contents(folder), run(*command(folder).split())
        assert outcome.status == 0, folder
        assert f"0 restored, {len(before)} already done, 0 failed" in outcome.out, folder
        assert contents(folder) == before, folder


def test_a_folder_resumes_with_what_is_missing_or_has_other_settings():
    def statuses(noise):
        how = {"kernel": "box:3", "noise": noise, "denoiser": ered_onnx.Denoiser("model.onnx")}
        return [
            each.status for each in ered_onnx.restore_files("inputs", "deblurred", "deblur", **how)
        ]

    Path("deblurred/grey.png").unlink()
    assert statuses(2) == ["kept", "restored"]
    assert statuses(2) == ["kept", "kept"]
    assert statuses(3) == ["restored", "restored"]


def test_a_report_has_every_key_that_it_had(run, release):
    for name in ("report.json", f"deblurred/{LEDGER}"):
        Path(name).unlink()
    assert run(*command("deblurred").split()).status == 0
    then, now = stored("report.json", release), json.loads(Path("report.json").read_text())
    assert then.keys() <= now.keys()
    for old, new in zip(then["runs"], now["runs"], strict=True):
        assert old.keys() <= new.keys() and old["settings"].keys() <= new["settings"].keys()
        assert old["steps"][0].keys() <= new["steps"][0].keys()
        assert all(type(new[key]) is type(value) for key, value in old.items())
        assert all(Path(new[key]) == Path(old[key]) for key in ("input", "output", "model"))


def test_finished_cases_of_a_bench_are_not_run_again(run, monkeypatch, release):
    # By design a case belongs to the release that measured it.
    monkeypatch.setattr("ered_onnx._bench.scores.__version__", release)
    assert "cases run: 0" in run(*command("bench").split()).out
    original = HERE / release
    assert Path("bench/cases.jsonl").read_bytes() == (original / "bench/cases.jsonl").read_bytes()
    then, now = (
        list(csv.DictReader((folder / "bench/tables.csv").read_text().splitlines()))
        for folder in (original, Path())
    )
    for old, new in zip(then, now, strict=True):
        # The observation's own score is not stored, and is measured afresh.
        assert old.keys() <= new.keys()
        assert old["method"] == "observed" or old.items() <= new.items()


@pytest.mark.parametrize("release", RELEASES[2:])  # the first with grids
def test_a_grid_of_psfs_opens_with_every_cell(release):
    seen = np.asarray(Image.open("inputs/grey.png"))
    result = ered_onnx.restore(seen, "deblur", kernel="grid/psf.npz", noise=2)
    cells = np.load("cells.npz")["kernels"]
    np.testing.assert_allclose(
        result.settings.kernel.grid, cells / cells.sum((2, 3), keepdims=True)
    )
    assert abs(result.image - np.asarray(Image.open("grid/grey.png"), int)).max() <= 2
