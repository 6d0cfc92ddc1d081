"""Whole restorations on a real provider other than the CPU's: OpenVINO, on the processor.

`python3 scripts/run.py openvino` makes that environment, and runs this file in it.
"""

import os
import pickle
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image

from ered_onnx import Denoiser, DeviceError, degrade, restore
from ered_onnx._engine import runtime
from ered_onnx._engine.session import Session

pytestmark = pytest.mark.skipif(
    os.environ.get("ERED_ONNX_TEST_ENVIRONMENT") != "openvino",
    reason="scripts/run.py openvino runs it",
)
DEVICE, PROVIDER = "openvino,device_type=CPU", "OpenVINOExecutionProvider"
STORED = Path(__file__).parent / "released/1.0.0"


@pytest.fixture(scope="module")
def denoisers():
    return Denoiser(device=DEVICE), Denoiser(device="cpu", precision="full")


@pytest.fixture
def without_a_gpu():
    if runtime.openvino_devices() != ["CPU"]:
        pytest.skip("OpenVINO finds more than the processor")


@pytest.mark.parametrize(
    ("task", "how"),
    [
        ("deblur", {"kernel": "line:7,20", "noise": 4}),
        ("deblur", {"kernel": "disk:2", "noise": 1}),  # for which the model is another
        ("sr", {"scale": 2, "kernel": "bicubic", "noise": 3}),
        ("denoise", {"noise": 20}),
        ("despeckle", {"looks": 1, "sar": "intensity"}),
    ],
)
def test_each_task_gives_the_cpus_image(denoisers, face, capfd, task, how):
    clean = face[:70, :86, 0] + 0.1 if task == "despeckle" else face[:70, :86]
    seen = degrade(clean, task, **how)
    result, expected = (restore(seen, task, denoiser=each, **how) for each in denoisers)
    assert result.provider == PROVIDER and capfd.readouterr() == ("", "")
    np.testing.assert_allclose(result.image, expected.image, atol=2e-4)


def test_the_provider_runs_every_convolution(monkeypatch, tmp_path):
    """One that starts may still leave every node to the CPU."""
    usual = runtime._options

    def profiled(*arguments):
        options = usual(*arguments)
        options.enable_profiling, options.profile_file_prefix = True, str(tmp_path / "calls")
        return options

    runtime.shared_arena()
    monkeypatch.setattr(runtime, "_options", profiled)
    for model in ("photo-net", "speckle-net"):
        (session,) = Denoiser(model, DEVICE)._network()._sessions.values()
        calls = Path(session._session.end_profiling()).read_text()
        assert PROVIDER in calls and not re.search(r'"op_name" *: *"\w*Conv', calls)


def test_tiles_have_one_shape_and_host_threads_change_nothing(denoisers, photo, monkeypatch):
    calls, usual = [], Session.run

    def watched(session, feeds):
        if session.provider == PROVIDER:
            calls.append((feeds["image"].shape, threading.get_ident()))
        return usual(session, feeds)

    how = {"kernel": "gaussian:1", "noise": 5, "tile": 60, "iterations": 2}
    seen = degrade(photo[:131, :233], "deblur", kernel="gaussian:1", noise=5)
    alone = restore(seen, "deblur", denoiser=denoisers[0], host_threads=1, **how)
    monkeypatch.setattr(Session, "run", watched)
    together = restore(seen, "deblur", denoiser=denoisers[0], host_threads=3, **how)
    shapes, threads = map(set, zip(*calls, strict=True))
    assert together.tiles >= 6 and len(shapes) == 1 and len(threads) > 1
    np.testing.assert_array_equal(together.image, alone.image)


@pytest.mark.parametrize("model", [STORED / "model.onnx", STORED / "foreign.onnx", "photo-net"])
def test_any_model_runs_at_any_size_and_from_the_cache(face, model):
    on_cpu, first = Denoiser(model, "cpu"), Denoiser(model, DEVICE)
    for denoiser in (first, pickle.loads(pickle.dumps(first))):
        assert denoiser.provider == PROVIDER
        for image in (face[:1, :1], face[:33, :47, 0], face):
            np.testing.assert_allclose(denoiser(image, 0.1), on_cpu(image, 0.1), atol=2e-5)


def test_a_missing_gpu_is_passed_over_or_refused_in_one_line(without_a_gpu, run, face, tmp_path):
    Image.fromarray((255 * face[:40, :40]).astype(np.uint8)).save(tmp_path / "in.png")
    command = ("denoise", tmp_path / "in.png", "-o", tmp_path / "out.png", "--noise", 9)
    assert run(*command, "--device", "openvino").refused("use openvino,device_type=CPU")
    assert run(*command, "--device", "cuda").refused("pip uninstall onnxruntime-openvino")
    automatic = run(*command)
    assert automatic.status == 0 and not automatic.err
    assert "device: cpu (OpenVINO finds no GPU.0" in automatic.out


@pytest.mark.parametrize(
    ("option", "said"), [("colour=red", "option: colour"), ("precision=FP4", "options that it")]
)
def test_an_option_that_it_refuses_never_leaves_the_work_to_the_cpu(option, said):
    with pytest.raises(DeviceError, match=said):
        Denoiser(device=f"{DEVICE},{option}")


def test_the_doctor_tries_it(run):
    outcome = run("doctor", "--device", DEVICE)
    assert outcome.status == 0 and f"works: {PROVIDER}" in outcome.out


@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF files")
def test_it_has_no_telemetry(tmp_path):
    """No library of the wheel can open a connection, and a run stores no identifier."""
    libraries = list(Path(onnxruntime.__file__).with_name("capi").glob("*.so*"))
    listed = ["nm", "--dynamic", "--undefined-only", *libraries]
    imported = set(re.findall(r" U (\w+)", subprocess.check_output(listed, text=True)))
    assert "malloc" in imported and not imported & {"socket", "connect", "getaddrinfo"}
    program = f"""
import sys, ered_onnx
assert ered_onnx.Denoiser(device={DEVICE!r}).provider == {PROVIDER!r}
assert not [name for name in sys.modules if name.startswith("openvino")]
"""
    environment = {"HOME": str(tmp_path), "ERED_ONNX_CACHE": os.environ["ERED_ONNX_CACHE"]}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert not list(tmp_path.iterdir())
