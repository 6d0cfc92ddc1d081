"""A real `ered-onnx serve` on loopback, for the service's tests."""

import io
import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import psutil
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[1]
QUICK = {"task": "denoise", "noise": 10}
#: Takes far longer than any test, in short steps.
ENDLESS = {"task": "deblur", "kernel": "box:3", "noise": 5, "method": "ered", "iterations": 100_000}


def encoded(image, kind="PNG", **options):
    content = io.BytesIO()
    pixels = image if image.dtype.kind == "u" else (image * 255).round().astype(np.uint8)
    Image.fromarray(pixels).save(content, kind, **options)
    return content.getvalue()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def refused(response, status, cause):
    detail = response.json()["detail"]
    assert (response.status_code, cause in detail) == (status, True), detail
    assert detail.isprintable() and "ered-copy" not in detail
    return True


@dataclass
class Server:
    process: subprocess.Popen
    url: str
    client: httpx.Client
    temporary: Path

    @property
    def address(self):
        return "127.0.0.1", httpx.URL(self.url).port

    def restore(self, content=None, headers=None, files=None, **query):
        how = {"content": content, "headers": headers, "files": files}
        return self.client.post("/v1/restore", params=query, **how)

    def job(self, content, **query):
        response = self.client.post("/v1/jobs", params=query, content=content)
        assert response.status_code == 202, response.text
        return response.headers["Location"]

    def status(self, job):
        return self.client.get(job).json()

    def finished(self, job):
        wait_for(lambda: self.status(job)["state"] in ("done", "failed"))
        return self.status(job)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.client.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def files(self):
        return [name for _, _, names in os.walk(self.temporary) for name in names]

    def workers(self):
        return psutil.Process(self.process.pid).children()


@contextmanager
def serving(temporary, *arguments, token="", open_files=None):
    command = [sys.executable, "-m", "ered_onnx", "serve", "--port", "0", "--threads", "1"]
    command += ["--device", "cpu", "--workers", "1", *map(str, arguments)]
    if open_files:
        command = ["sh", "-c", f'ulimit -n {open_files} && exec "$@"', "sh", *command]
    variables = os.environ | {"TMPDIR": str(temporary), "ERED_ONNX_TOKEN": token}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables, cwd=ROOT) as p:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", p.stdout.readline())[0]
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            with httpx.Client(
                base_url=url, headers=headers, timeout=120, trust_env=False
            ) as client:
                yield Server(p, url, client, temporary)
        finally:
            p.terminate()
            with suppress(subprocess.TimeoutExpired):
                p.wait(10)
            p.kill()
