"""The library leaves its host's process as it was, and no command fails on what it prints."""

import errno
import io
import logging
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np
import onnxruntime
import pytest
import torch
from distributed import LocalCluster
from export_references import stack_weights

import ered_onnx
from ered_onnx._cli import _COMMANDS, main
from ered_onnx._engine import runtime
from ered_onnx.export import export_checkpoint

STORED = Path(__file__).parent / "released" / "1.0.0"
MODEL, IMAGES = STORED / "model.onnx", STORED / "inputs"


def process_state():
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": {
            each.name: (each.level, [*each.handlers], [*each.filters])
            for each in loggers
            if isinstance(each, logging.Logger) and (each.level or each.handlers or each.filters)
        },
        "logging off": logging.root.manager.disable,
        "streams": (sys.stdout, sys.stderr),
        "environment": (dict(os.environ), Path.cwd()),
        "threads": (cv2.getNumThreads(), torch.get_num_threads()),
        "arithmetic": (np.geterr(), torch.is_grad_enabled(), torch.get_default_dtype()),
        "random": (np.random.get_state()[1].tobytes(), torch.get_rng_state().tolist()),  # noqa: NPY002
    }


def test_the_library_leaves_the_process_as_it_was(tmp_path, monkeypatch):
    torch.save(stack_weights(1, 1), tmp_path / "net.pth")
    monkeypatch.setattr(onnxruntime, "set_default_logger_severity", None)
    denoiser = ered_onnx.Denoiser(MODEL, "cpu", threads=1)

    def restore(number, **more):
        target = tmp_path / f"{number}.tif"
        source = IMAGES / "colour.png"
        ered_onnx.restore_file(source, target, "sr", denoiser=denoiser, **more)

    def work(scheduler):
        runtime.preload_cuda.__wrapped__()
        export_checkpoint(tmp_path / "net.pth", tmp_path / "net.onnx")
        ered_onnx.bundle(tmp_path / "bundle.onnx", "sr", model=MODEL, iterations=1)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(restore, range(8)))
        restore(0, scheduler=scheduler)

    here = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, silence_logs=False, **here) as cluster:
        work(cluster.scheduler_address)  # other packages add filters as they are first imported
        logging.getLogger("distributed").setLevel(logging.WARNING)
        warnings.resetwarnings()
        before = process_state()
        work(cluster.scheduler_address)
        assert process_state() == before


HOST_WITH_AN_ARENA = """
import sys, numpy, onnxruntime as ort, ered_onnx
kind = ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR
memory = ort.OrtMemoryInfo("Cpu", kind, 0, ort.OrtMemType.DEFAULT)
ort.create_and_register_allocator(memory, ort.OrtArenaCfg({"max_mem": 1 << 20}))
image = numpy.zeros((400, 400, 3), "f4")
ered_onnx.Denoiser(sys.argv[1], "cpu")(image, 0.1)
print("not held to the host's limit")
options = ort.SessionOptions()
options.add_session_config_entry("session.use_env_allocators", "1")
session = ort.InferenceSession(sys.argv[1], options, ["CPUExecutionProvider"])
session.run(None, {"image": image.T[None], "sigma": image[0, 0, :1]})
"""


def test_the_hosts_own_arena_is_neither_used_nor_replaced():
    command = [sys.executable, "-c", HOST_WITH_AN_ARENA, MODEL]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "not held" in ended.stdout and "is smaller than requested" in ended.stderr


def test_without_one_our_sessions_share_an_arena():
    assert runtime.shared_arena()


FORKING = """
import os, signal, sys
import numpy as np
from ered_onnx import Denoiser, restore

image, denoiser = np.random.default_rng(0).random((40, 40, 3), "f4"), Denoiser(threads=2)
work = lambda: restore(image, "sr", noise=5, iterations=1, denoiser=denoiser).image
expected = work()
for child in (lambda: True, lambda: np.array_equal(work(), expected)):
    if not (pid := os.fork()):
        signal.alarm(60)  # which ends a child that hangs
        sys.exit(not child())
    assert os.waitpid(pid, 0)[1] == 0
assert np.array_equal(work(), expected)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_after_a_restoration_restores_and_exits():
    subprocess.run([sys.executable, "-c", FORKING], check=True)


def status_of(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


def printing_commands(folder):
    """Each with its status. Between them they print with click, with `say`, and as errors."""
    name = folder / "σ雪.png"
    restore = ("restore", IMAGES / "grey.png", "-o", name, "--task", "sr", "--model", MODEL)
    yield from (((command, "--help"), 0) for command in _COMMANDS)
    yield from [(restore, 0), (("models", MODEL), 0), (("models", name), 1), (("σ",), 2), ((), 2)]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_no_command_fails_on_a_narrow_encoding(monkeypatch, tmp_path, encoding):
    for arguments, status in printing_commands(tmp_path):
        narrow = io.TextIOWrapper(io.BytesIO(), encoding)
        monkeypatch.setattr(sys, "stdout", narrow)
        monkeypatch.setattr(sys, "stderr", narrow)
        assert status_of(*arguments) == status
        assert narrow.buffer.getvalue().decode(encoding).strip() and sys.stdout is narrow


def test_no_command_fails_without_a_reader(monkeypatch, tmp_path):
    for arguments, status in printing_commands(tmp_path):
        reading, writing = os.pipe()
        os.close(reading)
        with os.fdopen(writing, "w") as pipe:
            for stream in (pipe, None):
                monkeypatch.setattr(sys, "stdout", stream)
                monkeypatch.setattr(sys, "stderr", stream)
                assert status_of(*arguments) == status


def test_a_process_whose_reader_has_left_ends_well():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "ered_onnx", "bench", "--help"]
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (0, b"")


def test_output_that_a_full_disk_loses_is_a_failure(monkeypatch, capsys):
    class Full(io.StringIO):
        def write(self, text):
            full, self.write = OSError(errno.ENOSPC, "No space left on device"), len
            raise full

    monkeypatch.setattr(sys, "stdout", Full())
    assert status_of("--version") == 1 and "No space" in capsys.readouterr().err
