"""A real Dask cluster on loopback."""

import os
import signal
import socket
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ered_onnx
from ered_onnx._jobs import cluster as cluster_module


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_folder_comes_out_as_from_one_process(run, client, tmp_path, face):
    (tmp_path / "in").mkdir()
    for index in range(5):
        np.save(tmp_path / "in" / f"{index}.npy", face[index * 9 :][:32, :40])
    (tmp_path / "in" / "broken.npy").touch()
    command = ("restore", tmp_path / "in", "--task", "deblur", "--kernel", "disk:2", "--threads", 1)
    run(*command, "-o", tmp_path / "here")
    outcome = run(*command, "-o", tmp_path / "there", "--scheduler", client.scheduler.address)
    assert outcome.refused("broken.npy")
    for index in range(5):
        here, there = (np.load(tmp_path / place / f"{index}.npy") for place in ("here", "there"))
        np.testing.assert_array_equal(here, there)

    def opened():
        from ered_onnx._engine.denoiser import _opened

        return _opened.cache_info().misses

    assert max(client.run(opened).values()) == 1


def test_a_series_comes_out_as_from_one_process(run, client, tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).gamma(4, 1, (2, 24, 400)).astype("f4"))
    command = ("restore", tmp_path / "in.npy", "--task", "despeckle", "--sar", "intensity")
    command += ("--series", "--quality", "draft", "--tile", 128, "--threads", 1)
    run(*command, "-o", tmp_path / "here.npy")
    run(*command, "-o", tmp_path / "there.npy", "--scheduler", client.scheduler.address)
    np.testing.assert_array_equal(np.load(tmp_path / "here.npy"), np.load(tmp_path / "there.npy"))


def test_a_workers_error_is_one_line(run, client, tmp_path, face):
    np.save(tmp_path / "in.npy", face)
    remote = ("--scheduler", client.scheduler.address, "--device", "cuda:99")
    command = ("restore", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--task", "denoise")
    assert run(*command, *remote).refused("cuda:99")


def test_a_scene_survives_the_death_of_a_worker(client, tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).gamma(4, 1, (400, 500)).astype("f4"))
    settings = {"sar": "intensity", "tile": 100, "denoiser": ered_onnx.Denoiser(threads=1)}
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(share):
        if victims:
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

    remote = {"scheduler": client.scheduler.address, "advance": kill_once}
    for name, more in (("here.npy", {}), ("there.npy", remote)):
        runs = ered_onnx.restore_file(
            tmp_path / "in.npy", tmp_path / name, "despeckle", **settings, **more
        )
    assert runs[""].tiles > 10 and not victims
    np.testing.assert_array_equal(np.load(tmp_path / "here.npy"), np.load(tmp_path / "there.npy"))


def test_a_missing_scheduler_is_one_line(run, tmp_path, face, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECTING", 0.5)
    np.save(tmp_path / "in.npy", face)
    command = ("restore", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--task", "denoise")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert run(*command, "--scheduler", address).refused("no Dask scheduler")


def test_workers_that_pause_for_memory_are_told_from_none(tmp_path, face, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECTING", 1)
    monkeypatch.setattr(cluster_module, "_WITHOUT_WORKERS", 0.2)
    np.save(tmp_path / "in.npy", face)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    small = {"n_workers": 1, "processes": False, "memory_limit": "10MB", "silence_logs": 50}
    with LocalCluster(**local, **small) as cluster:
        while cluster.workers[0].status.name != "paused":
            time.sleep(0.02)
        with pytest.raises(ered_onnx.DeviceError, match=r"paused.*--memory-limit"):
            ered_onnx.restore_file(
                tmp_path / "in.npy", tmp_path / "o.npy", "sr", scheduler=cluster.scheduler_address
            )
