"""What makes a kept output stale, and what a resumed batch reports."""

import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from test_engine import with_external_weights

from ered_onnx import Denoiser, Transform, restore_files
from ered_onnx._jobs import batch
from ered_onnx._jobs.ledger import NAME
from ered_onnx._jobs.object_digest import object_digest
from ered_onnx.transforms import Flip, Mixture, Rotation

STORED = Path(__file__).parent / "released" / "1.0.0"
DEBLUR = json.loads((STORED / "written-by.json").read_text())["deblurred"].split()
KEPT, RESTORED = ["kept", "kept"], ["restored", "restored"]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy", copy_function=shutil.copyfile))


def statuses(model="model.onnx", **settings):
    denoiser = Denoiser(model, "cpu", threads=1)
    outcomes = restore_files("inputs", "out", "denoise", noise=9, denoiser=denoiser, **settings)
    return [outcome.error or outcome.status for outcome in outcomes]


def as_release_1_0_0_wrote_it(later=0):
    """`later` moves the recorded times on, since a file system's clock ticks coarsely."""
    header, *entries = map(json.loads, Path("out", NAME).read_text().splitlines())
    entries = [{k: entry[k] for k in ("name", "recipe", "input", "output")} for entry in entries]
    for entry in entries:
        entry["output"]["modified"] += later * 10**9
    Path("out", NAME).write_text("\n".join(map(json.dumps, [header, *entries])))


def test_new_external_weights_are_a_new_model():
    assert statuses(with_external_weights(Path(), 0.5, True)) == RESTORED
    assert statuses(with_external_weights(Path(), 0.5, True)) == KEPT
    assert statuses(with_external_weights(Path(), 0.9, True)) == RESTORED
    means = [np.mean(Image.open(f"{folder}/grey.png")) for folder in ("out", "inputs")]
    assert means[0] == pytest.approx(0.9 * means[1], rel=0.01)


@pytest.mark.parametrize(("later", "expected"), [(60, KEPT), (-60, RESTORED)])
def test_an_old_ledger_trusts_weights_that_are_older_than_its_outputs(later, expected):
    model = with_external_weights(Path(), 0.5, True)
    statuses(model)
    as_release_1_0_0_wrote_it(later)
    os.utime("m.onnx.data", (0, 0))  # as after a copy that keeps times
    assert statuses(model) == expected
    assert statuses(with_external_weights(Path(), 0.9, True)) == RESTORED


def test_a_sidecar_that_comes_changes_or_goes_makes_its_image_stale():
    world, grey_again = Path("inputs/grey.pgw"), ["kept", "restored"]
    statuses(suffix=".tif")
    for east in (500, 600):
        world.write_text(f"10\n0\n0\n-10\n{east}\n900\n")
        assert [statuses(suffix=".tif"), statuses(suffix=".tif")] == [grey_again, KEPT]
    as_release_1_0_0_wrote_it(60)
    assert statuses(suffix=".tif") == KEPT
    world.unlink()
    assert statuses(suffix=".tif") == grey_again


STEP = 1


def shift(by=1, axis=0, sign=1):
    class Shift(Transform):
        elements = (0, 1)
        along = axis

        def __init__(self):
            self.by = np.array([by])

        def apply(self, x, g):
            return np.roll(x, sign * g * STEP * self.by[0], self.along)

        def adjoint(self, y, g):
            return self.apply(y, -g)

    return Shift()


def test_a_transformations_parameters_count(monkeypatch):
    assert [statuses(transform=shift()), statuses(transform=shift())] == [RESTORED, KEPT]
    assert statuses(transform=shift(by=2)) == RESTORED
    variants = [shift(), shift(by=2), shift(axis=1), shift(sign=-1)]
    variants += [
        Mixture(shift(), Flip()),
        Mixture(shift(by=2), Flip()),
        Mixture(shift(), Rotation()),
    ]
    digests = {object_digest(each) for each in variants}
    monkeypatch.setitem(globals(), "STEP", 3)
    assert len(digests | {object_digest(shift())}) == len(variants) + 1


def test_what_cannot_be_read_is_never_taken_for_unchanged():
    unreadable = shift()
    unreadable.lock = threading.Lock()
    assert object_digest(unreadable) != object_digest(unreadable)


def test_an_old_ledger_knows_a_stock_transformation_and_not_a_custom_one():
    for transform, expected in ((Flip(), KEPT), (shift(), RESTORED)):
        statuses(transform=transform)
        as_release_1_0_0_wrote_it(60)
        assert statuses(transform=transform) == expected


def test_another_process_has_the_same_digest():
    program = """
from dataclasses import dataclass
from functools import partial
import numpy
from ered_onnx._jobs.object_digest import object_digest

@dataclass
class Turn:
    names: frozenset = frozenset("abcdef")
    turn: object = partial(numpy.rot90, k=2)
    def apply(self, x):
        return [numpy.sin(self.turn(x)) for name in self.names if name in {"a", "b", "c"}]

print(object_digest(Turn()))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | {name: seed})
        for name, seed in (("PYTHONHASHSEED", "1"), ("PYTHONHASHSEED", "2"))
    )
    assert first == second


def report():
    return json.loads(Path("report.json").read_text())


def test_a_report_of_1_0_0_keeps_its_runs_whole_through_reruns(run):
    old = report()["runs"]
    for _ in range(2):
        assert "0 restored" in run(*DEBLUR).out and len(report()["kept"]) == 2
        for before, after in zip(old, report()["runs"], strict=True):
            assert before.items() <= after.items()
    Path("deblurred/colour.png").unlink()
    run(*DEBLUR)
    colour, grey = report()["runs"]
    assert colour["seconds"] != old[0]["seconds"] and old[1].items() <= grey.items()


@pytest.mark.parametrize("of_1_0_0", [True, False])
def test_scores_of_outputs_that_were_replaced_are_not_kept(run, of_1_0_0):
    if of_1_0_0:
        os.utime("report.json", (0, 0))
    else:
        run(*DEBLUR)
    run(*DEBLUR[:-2], "--noise", 9)
    assert "0 restored" in run(*DEBLUR, "--noise", 9).out
    assert report()["runs"] == []


def test_an_interrupted_batch_reports_what_it_did_and_loses_nothing(run, monkeypatch):
    def interrupted(job, execution, real=batch.run_job):
        if job.source.name == "d.png":
            raise KeyboardInterrupt
        return real(job, execution)

    for folder in ("inputs", "clean"):
        for name in "ad":
            shutil.copy(f"{folder}/grey.png", f"{folder}/{name}.png")
    with monkeypatch.context() as patch:
        patch.setattr(batch, "run_job", interrupted)
        assert run(*DEBLUR).status == 130
    assert [Path(each["output"]).stem for each in report()["runs"]] == ["a", "colour", "grey"]
    assert "1 restored" in run(*DEBLUR).out
    assert [each["psnr"] > 15 for each in report()["runs"]] == [True] * 4


def test_a_later_report_is_not_overwritten_and_a_damaged_one_is(run):
    Path("report.json").write_text('{"format_version": 2, "ered_onnx": "9"}')
    assert run(*DEBLUR).refused("later release")
    Path("report.json").write_text('{"runs": [')
    assert run(*DEBLUR).status == 0 and len(report()["kept"]) == 2
