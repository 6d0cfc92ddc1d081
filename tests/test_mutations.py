"""Damaged checkpoints, ledgers and reports give a result or one line, in little memory.

ERED_ONNX_TEST_MUTATIONS=20000 makes a long run of it.
"""

import io
import json
import os
import random
import re
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import pytest
import torch
from export_references import stack_weights

from ered_onnx import Denoiser, EredError, FileOutcome, ModelError, restore_files
from ered_onnx._jobs.ledger import NAME, Ledger, Provenance
from ered_onnx._jobs.report import Report
from ered_onnx.export._checkpoint import read_weights
from ered_onnx.export._recognise import recognise

COUNT = int(os.environ.get("ERED_ONNX_TEST_MUTATIONS", "200"))
STORED = Path(__file__).parent / "released" / "1.0.0"
# A memo's index, an integer, bytes and a bytearray, each of many megabytes.
LARGE = [
    b"r\xff\xff\xff\x01",
    b"J\xff\xff\xff\x07",
    b"\x8e\0\0\0\x08\0\0\0\0",
    b"\x96\0\0\0\x08\0\0\0\0",
]
VALUES = [
    b"null",
    b"[]",
    b"{}",
    b'"x"',
    b'"\\u0000"',
    b"-1",
    b"1e999",
    b"NaN",
    b"true",
    b"[" * 5000,
]


def mutated(content, seed, insertions):
    rng, content = random.Random(seed), bytearray(content)
    for _ in range(rng.choice((1, 1, 2, 4))):
        here, there = (rng.randrange(len(content)) for _ in range(2))
        value = re.compile(rb'(?<=: )("[^"]*"|[\d.]+|\[[^][]*\]|\{[^{}]*\})').search(content, here)
        span, new = rng.choice(
            [
                ((here, here + 1), bytes([content[here] ^ 1 << rng.randrange(8)])),
                ((here, here + rng.randrange(1, 9)), b""),
                ((here, here), content[there : there + rng.randrange(1, 30)]),
                (value.span() if value else (here, here + 1), rng.choice(insertions)),
            ]
        )
        content[slice(*span)] = new
    return bytes(content)


@pytest.fixture
def bounded(capfd):
    """Call a function, and hold it to a result or one line, to silence, and to 16 MiB."""

    def call(function, *arguments):
        tracemalloc.start()
        try:
            return function(*arguments)
        except EredError as error:
            assert str(error).isprintable() and len(str(error)) < 600
            return None
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 16 << 20 and capfd.readouterr() == ("", "")

    return call


def saved(content, **options):
    file = io.BytesIO()
    torch.save(content, file, **options)
    return file.getvalue()


def with_mutated_pickle(archive, seed):
    """Inside the archive, or its checksum would catch every change."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            new.writestr(name, mutated(member, seed, LARGE) if name.endswith(".pkl") else member)
    return file.getvalue()


@pytest.mark.filterwarnings("ignore:Initializing zero-element", "ignore:invalid escape")
def test_checkpoints(tmp_path, bounded):
    content, path = {"state_dict": stack_weights(1, 1, 2), "epoch": [3, "x"]}, tmp_path / "net.pth"
    zipped = saved(content, pickle_protocol=4)
    legacy = saved(content, _use_new_zipfile_serialization=False)
    read = []
    for seed in range(COUNT):
        whole = mutated((zipped, legacy)[seed % 2], seed, LARGE)
        path.write_bytes(whole if seed % 4 else with_mutated_pickle(zipped, seed))
        read.append(bounded(lambda: recognise(read_weights(path), "net", None)) is not None)
    assert any(read) and not all(read)


def test_a_tensor_cannot_be_larger_than_its_file(tmp_path):
    path = tmp_path / "net.pth"
    path.write_bytes(saved({"model.0.weight": torch.zeros(1).expand(2**20, 2**20, 3, 3)}))
    with pytest.raises(ModelError, match="damaged"):
        read_weights(path)


@pytest.fixture
def finished(tmp_path, monkeypatch):
    """A folder whose ledger has lines of 1.0.0 and of today, and whose grey.png has changed."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy", copy_function=shutil.copyfile))
    Path("deblurred/grey.png").unlink()
    settings = {"kernel": "box:3", "noise": 2, "denoiser": Denoiser("model.onnx", threads=1)}
    restore_files("inputs", "deblurred", "deblur", **settings)
    shutil.copyfile("clean/grey.png", "inputs/grey.png")
    return Path("deblurred")


def test_ledgers_never_keep_a_stale_output(finished, bounded):
    whole = (finished / NAME).read_bytes()
    provenance = Provenance(json.loads(whole.splitlines()[-1])["recipe"])

    def current():
        ledger = Ledger(finished, provenance)
        names = ("colour.png", "grey.png")
        assert all(ledger.had_other_settings(finished / name) in (True, False) for name in names)
        return tuple(ledger.is_current(Path("inputs", name), finished / name) for name in names)

    found = set()
    for seed in range(COUNT):
        (finished / NAME).write_bytes(mutated(whole, seed, VALUES))
        found.add(bounded(current))
    assert found - {None} == {(True, False), (False, False)}


def test_reports_are_rewritten_as_json(finished, bounded):
    path, source = Path("report.json"), Path("inputs/colour.png")
    ledger = (finished / NAME).read_bytes()
    whole = json.dumps(json.loads(path.read_bytes())).encode()

    def rewrite():
        with Report(path, finished, 0) as report:
            report.add(FileOutcome(source=source, target=finished / source.name, status="kept"))
        return len(json.loads(path.read_bytes(), parse_constant=pytest.fail)["runs"])

    found = set()
    for seed in range(COUNT // 2):
        path.write_bytes(mutated(whole, seed, VALUES) if seed % 3 else whole)
        (finished / NAME).write_bytes(ledger if seed % 3 else mutated(ledger, seed, VALUES))
        found.add(bounded(rewrite))
    assert found >= {0, 1}
