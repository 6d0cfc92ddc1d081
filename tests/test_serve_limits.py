"""The service's token, limits, recovery and shutdown."""

import http.client
import io
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import tifffile
from serving import ENDLESS, QUICK, encoded, refused, serving, wait_for
from starlette.datastructures import Headers

from ered_onnx._serve.guards import Access
from ered_onnx._serve.limits import Refusal

TOKEN = "for-these-tests-only"
LIMITS = ("--queue", 1, "--max-bytes", 50_000, "--max-pixels", 5000, "--upload-timeout", 2)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server"), *LIMITS, "--keep-bytes", 1, token=TOKEN) as it:
        yield it


@pytest.fixture(scope="module")
def png(face):
    return encoded(face[:40, :48])


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "lab.test"])
def test_any_address_but_loopback_needs_a_token(run, monkeypatch, host):
    monkeypatch.delenv("ERED_ONNX_TOKEN", raising=False)
    monkeypatch.setattr(Access, "listen", lambda self: pytest.fail("it went on to listen"))
    assert run("serve", "--host", host).refused("needs a token")
    monkeypatch.setenv("ERED_ONNX_TOKEN", "short")
    assert run("serve", "--host", host).refused("at least 16")


def test_with_a_token_any_address_is_a_host_but_not_any_name():
    access = Access("0.0.0.0", 0, TOKEN, ())
    access.check("/", Headers({"host": "192.0.2.1:8000"}))
    with pytest.raises(Refusal, match="allow-host"):
        access.check("/", Headers({"host": "other.test"}))


def test_a_server_that_cannot_start_says_why(run, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert run("serve", "--port", taken.getsockname()[1]).refused("cannot listen")
    assert run("serve", "--port", 0, "--model", tmp_path / "no.onnx").refused("no.onnx")
    assert run("serve", "--token-file", tmp_path / "none").refused("none")
    assert run("serve", "--max-seconds", "nan").refused("nan is not from")


def test_the_token_guards_the_api_and_not_the_page(server, png):
    for wrong in ("", TOKEN, f"Bearer {TOKEN}x", f"Basic {TOKEN}", b"Bearer \xff"):
        headers = {"Authorization": wrong}
        response = server.restore(png, headers, **QUICK)
        assert refused(response, 401, "token") and response.headers["WWW-Authenticate"] == "Bearer"
        for path, status in {"/metrics": 401, "/v1/jobs/x": 401, "/": 200, "/readyz": 200}.items():
            assert server.client.get(path, headers=headers).status_code == status
    assert server.restore(png, **QUICK).status_code == 200


def test_too_many_bytes_and_stalled_uploads_are_refused(server):
    def post(length, body):
        connection = http.client.HTTPConnection(*server.address, timeout=120)
        headers = {"Authorization": f"Bearer {TOKEN}", "Connection": "close"}
        connection.request("POST", "/v1/jobs?task=sr", body, headers | {"Content-Length": length})
        with connection.getresponse() as response:
            return response.status

    assert post(10**12, b"") == 413  # without waiting for any of it
    assert post(20_000_000, bytes(20_000_000)) == 413  # to a client that writes before it reads
    assert refused(server.restore(iter([bytes(30_000)] * 2), **QUICK), 413, "50,000 bytes")
    assert post(100, b"x") == 408
    assert not server.files()


@pytest.mark.parametrize("bands", [None, "separate"])
def test_the_pixels_of_all_pages_and_bands_count(server, bands):
    layout = {"photometric": "minisblack", "planarconfig": bands}
    tifffile.imwrite(stack := io.BytesIO(), np.ones((5, 40, 40), np.uint8), **layout)
    assert refused(server.restore(stack.getvalue(), **QUICK), 413, "8,000 pixels")


def test_a_full_queue_answers_at_once(server, png):
    running, waiting = server.job(png, **ENDLESS), server.job(png, **ENDLESS)
    response = server.restore(png, **QUICK)
    assert refused(response, 429, "full") and int(response.headers["Retry-After"]) >= 1
    server.client.delete(waiting)
    assert refused(server.restore(png, task="sr"), 413, "7,680 pixels")
    server.client.delete(running)
    wait_for(lambda: not server.files())


def test_kept_results_are_bounded(server, png):
    server.finished(job := server.job(png, **QUICK))
    response = server.client.post("/v1/jobs", params=QUICK, content=png)
    assert refused(response, 503, "no room") and "Retry-After" in response.headers
    server.client.delete(job)
    assert server.metric("ered_kept_bytes") == 0


def test_a_worker_that_dies_fails_one_request_and_is_replaced(server, png):
    doomed, spared = server.job(png, **ENDLESS), server.job(png, **QUICK)
    wait_for(lambda: server.status(doomed)["progress"] > 0)
    server.workers()[0].kill()
    assert server.finished(spared)["state"] == "done"
    assert refused(server.client.get(f"{doomed}/result"), 500, "worker died")
    for job in (doomed, spared):
        server.client.delete(job)


def test_sigterm_finishes_what_is_running_and_leaves_nothing(tmp_path, png):
    with serving(tmp_path, "--keep-seconds", 2) as server, ThreadPoolExecutor() as pool:
        (worker,) = server.workers()
        expiring = server.job(png, **QUICK)
        wait_for(lambda: server.client.get(expiring).status_code == 404 and not server.files())
        assert server.metric("ered_restorations_total", outcome="done") == 1

        worker.suspend()
        running = pool.submit(server.restore, png, **QUICK)
        wait_for(lambda: server.metric("ered_running"))
        waiting = pool.submit(server.restore, png, **QUICK)
        wait_for(lambda: server.metric("ered_waiting"))
        for process in (server.process, worker):  # as systemd does
            process.send_signal(signal.SIGTERM)
        for response in (
            waiting.result(),
            server.restore(png, **QUICK),
            server.client.get("/readyz"),
        ):
            assert refused(response, 503, "shutting down") and "Retry-After" in response.headers
        worker.resume()
        assert running.result().content.startswith(b"\x89PNG")
        assert server.process.wait(60) == 0
    assert not list(tmp_path.iterdir()) and not worker.is_running()


def test_a_stuck_worker_is_killed_and_a_killed_server_leaves_nothing(tmp_path, png):
    with serving(tmp_path, "--max-seconds", 0.1) as server:
        (stuck,) = server.workers()
        stuck.suspend()
        assert refused(server.restore(png, **QUICK), 504, "limit of 0.1 s")
        assert not stuck.is_running()
        wait_for(lambda: server.metric("ered_worker_starts_total") == 2)
        (worker,) = server.workers()
        assert list(tmp_path.iterdir())
        server.process.kill()
        wait_for(lambda: not list(tmp_path.iterdir()))
        wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
