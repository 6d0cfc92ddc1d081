"""Folders: names, failures, interruptions and resuming."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ered_onnx._jobs.ledger import NAME

IMAGES = ["a.png", "sub/B.JPG", "sub/deep/写真 é.tif"]
COMMAND = ("restore", "in", "-o", "out", "--task", "denoise", "--noise", 10)


def save(name, seed, side=24):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(90, 160, (side, side, 3), "u1")).save(name)


def listing(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != NAME)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(IMAGES):
        save(f"in/{name}", seed)
    Path("in/notes.txt").write_text("no image")
    Path("in/._a.png").write_text("a resource fork")


def test_names_are_kept_and_a_bad_file_does_not_stop_the_rest(run):
    Path("in/0-empty.png").touch()
    outcome = run(*COMMAND, "--report", "r.json")
    assert outcome.refused("0-empty.png") and "3 restored, 0 already done, 1 failed" in outcome.out
    assert sorted(listing("out")) == IMAGES
    report = json.loads(Path("r.json").read_text())
    assert (len(report["runs"]), len(report["failed"])) == (3, 1)
    run("restore", f"in/{IMAGES[2]}", "-o", "alone.tif", *COMMAND[4:])
    assert Path("alone.tif").read_bytes() == listing("out")[IMAGES[2]]


def test_only_what_is_missing_damaged_or_changed_is_done_again(run):
    run(*COMMAND)
    first = listing("out")
    assert "0 restored, 3 already done" in run(*COMMAND).out
    Path("out/a.png").unlink()
    Path("out/sub/B.JPG").write_bytes(b"damaged")
    with Path("out", NAME).open("a") as ledger:
        ledger.write('\n{"name": "torn')
    assert "2 restored, 1 already done" in run(*COMMAND).out
    assert listing("out") == first
    save("in/a.png", 99)
    assert "1 restored, 2 already done" in run(*COMMAND).out
    shutil.copytree("out", "copy", copy_function=shutil.copyfile)
    assert "0 restored" in run(*COMMAND, "-o", "copy").out
    changed = run(*COMMAND, "--noise", 20).out
    assert "3 restored" in changed and "settings" in changed


def test_a_ledger_of_a_later_release_is_not_misread(run):
    Path("out").mkdir()
    Path("out", NAME).write_text('{"format_version": 2}')
    assert run(*COMMAND).refused("upgrade")


def test_inputs_are_never_overwritten_and_outputs_never_shared(run):
    before = listing("in")
    assert run(*COMMAND, "-o", "in").refused("overwritten")
    assert run("restore", "in/a.png", "in/sub/B.JPG", "-o", "in", *COMMAND[4:]).refused(
        "overwritten"
    )
    assert listing("in") == before
    save("in/a.bmp", 5)
    assert run(*COMMAND, "--format", "png").refused("both")
    save("other/a.png", 6)
    run("restore", "in/a.png", "other/a.png", "-o", "two", *COMMAND[4:])
    assert sorted(listing("two")) == ["in/a.png", "other/a.png"]


def test_an_output_folder_inside_the_input_is_not_read_again(run):
    for _ in range(2):
        run(*COMMAND, "-o", "in/done")
    assert sorted(listing("in/done")) == IMAGES


def command_line():
    return [sys.executable, "-m", "ered_onnx", *map(str, COMMAND)]


def is_writing(process):
    """Whether it has a temporary file, which on Linux has no name."""
    with suppress(OSError):
        for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
            if descriptor.readlink().match("out/*(deleted)"):
                return True
    return any(Path("out").glob(".*.partial"))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_an_interrupted_job_leaves_whole_files_and_resumes(run, stop):
    for seed in range(3):
        save(f"in/b{seed}.png", seed, 260)
    process = subprocess.Popen(
        command_line(),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (Path("out", NAME).exists() and is_writing(process)):
        assert process.poll() is None
        time.sleep(0.005)
    process.send_signal(getattr(signal, stop))
    assert b"Traceback" not in process.communicate()[1] and process.returncode
    assert stop == "SIGKILL" or not any(Path("out").glob(".*.partial"))
    early = {name: data for name, data in listing("out").items() if not name.startswith(".")}
    assert run(*COMMAND).status == 0
    run(*COMMAND, "-o", "uninterrupted")
    assert early.items() < listing("out").items() == listing("uninterrupted").items()


def test_a_full_disk_leaves_no_half_file(run):
    resource = pytest.importorskip("resource")
    save("in/large.bmp", 0, 200)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    ended = subprocess.run(command_line(), capture_output=True, text=True, preexec_fn=limit)
    assert ended.returncode == 1 and len(ended.stderr.splitlines()) == 1
    assert sorted(listing("out")) == IMAGES
    assert "1 restored, 3 already done" in run(*COMMAND).out
