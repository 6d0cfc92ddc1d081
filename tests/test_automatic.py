"""Which device "auto" takes, among stand-ins with a clock of their own."""

from types import SimpleNamespace

import pytest
from test_devices import OURS, gpu, install_wheel, spoil_a_corner  # noqa: F401

from ered_onnx import Denoiser
from ered_onnx._engine import needs, runtime, verdicts
from ered_onnx._engine.device import CPU, PROVIDERS
from ered_onnx._engine.session import Session

NEW = ["coreml", "directml", "migraphx", "openvino"]


@pytest.fixture
def machine(gpu, monkeypatch, tmp_path):  # noqa: F811
    """A call takes one second on the CPU, and `seconds` on the device."""
    clock, usual = [0.0], Session.run

    def run(session, feeds):
        clock[0] += 1 if session.provider == CPU else gpu.seconds
        return usual(session, feeds)

    monkeypatch.setenv("ERED_ONNX_CACHE", str(tmp_path))
    monkeypatch.setattr(Session, "run", run)
    monkeypatch.setattr(verdicts, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    return gpu


@pytest.mark.parametrize("kind", NEW)
@pytest.mark.parametrize(("seconds", "taken"), [(0.5, True), (0.95, False), (3, False)])
def test_a_device_is_taken_only_if_it_is_quicker(machine, monkeypatch, kind, seconds, taken):
    install_wheel(monkeypatch, kind)
    for machine.seconds in (seconds, 1 / seconds):  # the first verdict stands
        denoiser = Denoiser(OURS)
        assert denoiser.provider == (PROVIDERS[kind].name if taken else CPU)
        assert denoiser.device.startswith(kind if taken else "cpu")
        assert denoiser.fallback is None if taken else "quicker" in denoiser.fallback
    assert Denoiser(OURS, kind).provider == PROVIDERS[kind].name


def test_a_kept_verdict_does_not_excuse_a_wrong_result(machine, monkeypatch):
    install_wheel(monkeypatch, "coreml")
    machine.seconds = 0.1
    assert Denoiser(OURS).device == "coreml"
    machine.spoil = spoil_a_corner
    assert Denoiser(OURS).device == "cpu" and "wrong results" in Denoiser(OURS).fallback


def test_cuda_is_not_timed(machine):
    machine.seconds = 3
    assert Denoiser(OURS).device == "cuda:0"


def test_the_reason_is_about_the_provider_that_the_build_has(machine, monkeypatch):
    install_wheel(monkeypatch, "migraphx")
    monkeypatch.setattr(needs, "_AMD_DRIVERS", ())
    assert Denoiser(OURS).fallback == "no AMD GPU driver is loaded"
    monkeypatch.setattr(runtime, "built_providers", lambda: [CPU])
    assert "doctor" in Denoiser(OURS).fallback and not machine.opened
