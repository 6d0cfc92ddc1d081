"""ONNX Runtime's telemetry is off by the time that ONNX Runtime starts.

A process in which it would be on is ended just before that, so even a failure sends nothing.
"""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ered_onnx import Denoiser

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests/released/1.0.0"
SWITCH, STOPPED = "ORT_DISABLE_TELEMETRY", 77
GUARD = f"""
import os, sys
def guard(event, arguments):
    if event == "import" and arguments[0].startswith("onnxruntime"):
        if os.environ.get("{SWITCH}") != "1":
            os._exit({STOPPED})
sys.addaudithook(guard)
"""
# The real package is never loaded.
NODE_STAND_IN = f"""
require = (name) =>
  name === "onnxruntime-node" && process.exit(process.env.{SWITCH} === "1" ? 0 : {STOPPED});
"""


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


def status(command, home, given=b"", **variables):
    """Of a new user's process. ONNX Runtime also keeps quiet where it detects CI."""
    kept = {"PATH", "PYTHONPATH", "SYSTEMROOT", "LD_LIBRARY_PATH", "ERED_ONNX_CACHE"}
    environment = {name: os.environ[name] for name in kept & os.environ.keys()} | variables
    environment |= dict.fromkeys(("HOME", "USERPROFILE", "LOCALAPPDATA"), str(home))
    return subprocess.run(command, env=environment, input=given, check=False).returncode


def python(program, *arguments):
    return [sys.executable, "-c", GUARD + program, *arguments]


def test_the_command_leaves_an_empty_home_folder_empty(home, tmp_path):
    restore = ("restore", STORED / "inputs/grey.png", "-o", tmp_path / "out.png")
    options = ("--task", "denoise", "--model", STORED / "model.onnx")
    assert status(python("from ered_onnx._cli import main; main()", *restore, *options), home) == 0
    assert (tmp_path / "out.png").exists() and not list(home.iterdir())


def test_so_does_a_worker_that_is_only_sent_a_denoiser(home):
    sent = pickle.dumps(Denoiser(STORED / "model.onnx", "cpu"))
    assert status(python("import pickle; pickle.load(sys.stdin.buffer)"), home, sent) == 0
    assert not list(home.iterdir())


def test_the_guard_stops_a_program_that_imports_onnx_runtime_first(home, tmp_path):
    (tmp_path / "onnxruntime.py").touch()  # in case the guard itself is broken
    first = python("sys.path.insert(0, sys.argv[1]); import onnxruntime, ered_onnx", tmp_path)
    assert status(first, home) == STOPPED


def test_a_users_own_setting_is_kept(home):
    program = f"import ered_onnx; sys.exit(os.environ['{SWITCH}'] != '0')"
    assert status(python(program), home, **{SWITCH: "0"}) == 0


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
@pytest.mark.parametrize(("variables", "expected"), [({}, 0), ({SWITCH: "0"}, STOPPED)])
def test_the_node_example_switches_it_off_first(home, variables, expected):
    example = (ROOT / "examples/node/restore.js").read_text("utf-8")
    assert status(["node", "-e", NODE_STAND_IN + example], home, **variables) == expected
