"""The service's token, limits, recovery and shutdown."""

import http.client
import io
import os
import select
import shutil
import signal
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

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


def test_a_prefix_is_a_plain_path_and_opens_no_route(server):
    def get(path, prefix):
        return server.client.get(path, headers={"X-Forwarded-Prefix": prefix, "Authorization": ""})

    assert get("/x/metrics", "/x").status_code == 404
    assert get("/openapi.json", "/a/b/").json()["servers"] == [{"url": "/a/b"}]
    assert "servers" not in get("/openapi.json", "").json()
    for prefix in ("//other.test", "http://other.test", "/\\other.test", "/a" * 200):
        assert refused(get("/openapi.json", prefix), 400, "X-Forwarded-Prefix")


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


def is_closed(connection):
    """Reads whatever the server has sent."""
    with suppress(ConnectionError):
        while select.select([connection], [], [], 0)[0]:
            if not connection.recv(1 << 20):
                return True
        return False
    return True


def test_connections_that_stall_are_closed_and_those_that_wait_for_work_are_not(server, png):
    head = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
    (worker,) = server.workers()
    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        worker.suspend()
        stack.callback(worker.resume)
        patient = pool.submit(server.restore, png, **QUICK)
        wait_for(lambda: server.metric("ered_running"))
        silent, halting, again, dripping, deaf = (
            stack.enter_context(socket.create_connection(server.address)) for _ in range(5)
        )
        halting.sendall(head)
        again.sendall(head + b"\r\n")
        assert again.recv(1000).startswith(b"HTTP/1.1 200")
        again.sendall(head)
        deaf.sendall((head.replace(b"healthz", b"openapi.json") + b"\r\n") * 1000)
        dripping.sendall(head + b"Slow: ")

        def drip():
            with suppress(ConnectionError):
                dripping.sendall(b"x")
            return is_closed(dripping)

        wait_for(drip)
        wait_for(lambda: all(map(is_closed, (silent, halting, again))))
        held = psutil.Process(server.process.pid).net_connections
        wait_for(lambda: deaf.getsockname() not in [each.raddr for each in held()])
    assert patient.result().status_code == 200


def test_more_idle_connections_than_files_stop_nothing(tmp_path, png):
    with (
        serving(tmp_path, "--upload-timeout", 600, open_files=200) as server,
        ThreadPoolExecutor() as pool,
        ExitStack() as stack,
    ):
        (worker,) = server.workers()
        worker.suspend()
        stack.callback(worker.resume)
        patient = pool.submit(server.restore, png, **QUICK)
        wait_for(lambda: server.metric("ered_running"))
        idle = [stack.enter_context(socket.create_connection(server.address)) for _ in range(220)]
        assert server.client.get("/healthz").status_code == 200
        assert is_closed(idle[0]) and not is_closed(idle[-1])
        worker.resume()
        assert patient.result().status_code == 200


def test_a_deleted_temporary_folder_is_made_again_for_its_owner_alone(server, png, tmp_path):
    (root,) = server.temporary.glob(".ered-*")
    server.finished(job := server.job(png, **QUICK))
    shutil.rmtree(root)
    assert refused(server.client.get(f"{job}/result"), 404, "were deleted")
    server.client.delete(job)
    root.symlink_to(tmp_path)
    assert refused(server.restore(png, **QUICK), 507, "was replaced")
    root.unlink()
    assert server.restore(png, **QUICK).status_code == 200
    assert stat.S_IMODE(root.stat().st_mode) == 0o700


@pytest.mark.skipif(not psutil.LINUX, reason="looks in /proc")
def test_a_worker_does_not_wait_on_its_standard_input(server):
    assert Path(f"/proc/{server.workers()[0].pid}/fd/0").samefile(os.devnull)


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
