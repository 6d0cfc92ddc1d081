"""Published checkpoints, served from this machine: no test reaches their real hosts."""

import hashlib
import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

torch = pytest.importorskip("torch")

from export_references import stack_weights, traced_once  # noqa: E402, F401

from ered_onnx._engine.catalogue import PUBLISHED, Published  # noqa: E402

pytestmark = pytest.mark.usefixtures("traced_once")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        self.send_response(server.status)
        self.send_header("Content-Length", str(len(server.body) + server.withheld))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A server, and the names `hashed` and `unhashed` for the checkpoint on it."""
    saved = io.BytesIO()
    torch.save(stack_weights(1, 1), saved)
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.body, server.status, server.withheld, server.requests = saved.getvalue(), 200, 0, 0
    url = f"http://127.0.0.1:{server.server_port}/tiny.pth"
    digest = hashlib.sha256(server.body).hexdigest()
    monkeypatch.setitem(PUBLISHED, "hashed", Published("tiny", url, digest))
    monkeypatch.setitem(PUBLISHED, "unhashed", Published("tiny", url))
    monkeypatch.setenv("ERED_ONNX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield server
    server.shutdown()
    thread.join()
    server.server_close()


@pytest.mark.parametrize("name", ["hashed", "unhashed"])
def test_a_name_is_downloaded_once(name, host, run):
    for _ in range(2):
        assert run("export", name).status == 0
    assert host.requests == 1
    assert PUBLISHED[name].cached_path.read_bytes() == host.body
    assert PUBLISHED[name].url in run("models", f"{name}.onnx").out


def test_a_damaged_copy_in_the_cache_is_replaced(host, run):
    cached = PUBLISHED["hashed"].cached_path
    cached.parent.mkdir(parents=True)
    cached.write_bytes(host.body[:100])
    assert run("export", "hashed").status == 0
    assert cached.read_bytes() == host.body


@pytest.mark.parametrize(
    ("name", "fault", "cause"),
    [
        ("hashed", {"body": b"something else"}, "SHA-256"),
        ("unhashed", {"body": b"<html>Log in</html>"}, "not a checkpoint"),
        ("unhashed", {"status": 404}, "404"),
        ("unhashed", {"withheld": 1000}, "connection failed"),
    ],
)
def test_a_failed_download_leaves_nothing(name, fault, cause, host, run, tmp_path):
    vars(host).update(fault)
    assert run("export", name).refused(cause)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
