"""The service behind nginx, with the configuration that the manual gives."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
from contextlib import suppress
from dataclasses import replace
from urllib.parse import unquote

import httpx
import numpy as np
import pytest
import tifffile
from serving import QUICK, ROOT, encoded, refused, serving, wait_for
from test_examples import need

NAME, TOKEN = "lab.example.org", "for-these-tests-only"
FRAME = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    include site.conf;
}
"""


def site(port, upstream):
    """The manual's configuration, on loopback."""
    (text,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/serve.md").read_text(), re.DOTALL)
    assert "listen 8080;" in text and "http://127.0.0.1:8000/" in text
    text = text.replace("listen 8080;", f"listen 127.0.0.1:{port};")
    return text.replace("http://127.0.0.1:8000/", f"{upstream}/")


@pytest.fixture(scope="module")
def proxied(tmp_path_factory):
    """A server whose client goes through nginx, with the headers of a browser on the page."""
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    need(nginx, "nginx")
    folder = tmp_path_factory.mktemp("nginx")
    with serving(tmp_path_factory.mktemp("server"), "--allow-host", NAME, token=TOKEN) as server:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        (folder / "nginx.conf").write_text(FRAME)
        (folder / "site.conf").write_text(site(port, server.url))
        url, public = f"http://127.0.0.1:{port}", f"{NAME}:{port}"
        headers = {"Host": public, "Origin": f"http://{public}", "Authorization": f"Bearer {TOKEN}"}
        client = httpx.Client(base_url=f"{url}/ered", headers=headers, timeout=120, trust_env=False)

        def is_up():
            assert process.poll() is None
            with suppress(httpx.ConnectError):
                return client.head("/healthz").raise_for_status()

        command = [nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
        with subprocess.Popen(command) as process, client:
            try:
                wait_for(is_up)
                yield replace(server, url=url, client=client)
            finally:
                process.terminate()


def test_a_page_on_another_port_uploads_and_a_foreign_one_does_not(proxied, face):
    padded = encoded(face[:40, :48], "JPEG") + bytes(2_000_000)  # past nginx's default limit
    assert proxied.restore(padded, **QUICK).content.startswith(b"\xff\xd8")
    assert refused(proxied.restore(b"x", {"Origin": "http://other.test"}, **QUICK), 403, "may not")
    assert refused(proxied.restore(b"x", {"Authorization": "none"}, **QUICK), 401, "token")


def test_addresses_stay_inside_the_prefix(proxied, face):
    job = proxied.job(encoded(face[:40, :48]), **QUICK)
    assert job.startswith("/ered/v1/jobs/")
    assert proxied.finished(proxied.url + job)["state"] == "done"
    assert proxied.client.get("/openapi.json").json()["servers"] == [{"url": "/ered"}]
    for page in ("/", "/docs"):
        for address in re.findall(
            r'(?:href|src)="(?!data:|#)(.*?)"', proxied.client.get(page).text
        ):
            assert not address.startswith("/")
            assert proxied.client.get(address).status_code == 200


@pytest.mark.parametrize("letter", ["写", "\u200b"])
def test_a_long_name_and_a_long_report_fit_in_the_headers(proxied, letter):
    pages = np.random.default_rng(0).integers(90, 160, (60, 16, 16), np.uint8)
    tifffile.imwrite(stack := io.BytesIO(), pages)
    response = proxied.restore(stack.getvalue(), **QUICK, name=f"{letter * 250}.tif")
    assert response.status_code == 200 and json.loads(response.headers["Ered-Report"])["omitted"]
    name = re.search(r"""(?:''|")(.*-restored\.tif)""", response.headers["Content-Disposition"])[1]
    assert 200 < len(unquote(name).encode()) <= 255
