"""Build the browser example in examples/web/dist, and serve it to this machine alone.

`python3 scripts/run.py web` installs what this needs, and then runs it.
"""

import argparse
import re
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import ered_onnx
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._physics import kernels

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "examples" / "web"
RUNTIME = ("ort.wasm.min.mjs", "ort-wasm-simd-threaded.mjs", "ort-wasm-simd-threaded.wasm")
VIEWER = [ROOT / "ered_onnx" / "_serve" / "page" / name for name in ("viewer.js", "viewer.css")]
SAMPLES = ("shaken.jpg", "small.png", "grainy.jpg", "README.md")
SHAKE = (19, 3)  # the size and the seed with which draw_examples.py blurs the first of them
_TASKS: dict[str, dict[str, Any]] = {
    **{f"deblur-{curve}": {"task": "deblur", "tone_curve": curve} for curve in ("srgb", "none")},
    **{f"sr-{scale}": {"task": "sr", "scale": scale, "kernel": "auto"} for scale in (2, 3, 4)},
    "denoise": {"task": "denoise"},
}
#: The settings of each bundle, by the name under which the page asks for it.
BUNDLES: dict[str, dict[str, Any]] = {
    f"{name}-{kind}": settings | {"channels": channels}
    for name, settings in _TASKS.items()
    for kind, channels in (("colour", 3), ("grey", 1))
}


def build(site: Path, bundles: Iterable[str] = BUNDLES) -> None:
    shutil.copytree(EXAMPLE / "page", site, dirs_exist_ok=True)
    for folder in ("runtime", "samples", "bundles"):
        (site / folder).mkdir(exist_ok=True)
    for name in RUNTIME:
        shutil.copy(EXAMPLE / "node_modules" / "onnxruntime-web" / "dist" / name, site / "runtime")
    for path in (ROOT / "LICENSE", *VIEWER):
        shutil.copy(path, site)
    for name in SAMPLES:
        shutil.copy(ROOT / "samples" / name, site / "samples")
    write_kernel(site / "samples" / "shaken-psf.txt", kernels.shake(*SHAKE))

    for name in bundles:
        ered_onnx.bundle(site / "bundles" / f"{name}.onnx", **BUNDLES[name])
    # The cards give the terms of the weights and of their training data.
    for path in (*ROOT.glob("models/*.md"), *ROOT.glob("models/LICENSE*")):
        shutil.copy(path, site / "bundles")


class Handler(SimpleHTTPRequestHandler):
    # A browser refuses scripts of any other type, and the system's table may have one.
    extensions_map = {  # noqa: RUF012 (as the base class declares it)
        ".js": "text/javascript",
        ".mjs": "text/javascript",
        ".wasm": "application/wasm",
    }

    def end_headers(self) -> None:
        # A worker obeys the policy that comes with its own script, not the one in the page.
        page = (EXAMPLE / "page" / "index.html").read_text(encoding="utf-8")
        [policy] = re.findall(r'"Content-Security-Policy" content="([^"]+)"', page)
        self.send_header("Content-Security-Policy", policy)
        # Without these two, WebAssembly gets one thread.
        self.send_header("Cross-Origin-Opener-Policy", "same-origin")
        self.send_header("Cross-Origin-Embedder-Policy", "require-corp")
        self.send_header("Cache-Control", "no-cache")
        super().end_headers()

    def handle(self) -> None:
        with suppress(ConnectionError):  # Cancel cuts a download short
            super().handle()

    def log_message(self, *_: Any) -> None:
        pass


def server(site: Path, port: int) -> ThreadingHTTPServer:
    return ThreadingHTTPServer(("127.0.0.1", port), partial(Handler, directory=site))


def main() -> None:
    parser = argparse.ArgumentParser(prog="run.py web", description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=8000, help="8000 by default; 0 is any free one")
    port, site = parser.parse_args().port, EXAMPLE / "dist"
    try:
        listening = server(site, port)
    except (OSError, OverflowError) as error:
        sys.exit(f"error: cannot listen on port {port} ({error}): choose another with --port")
    with listening, suppress(KeyboardInterrupt):
        print(f"Writing {len(BUNDLES)} bundles and the page to {site}", flush=True)
        try:
            build(site)
        except (OSError, ered_onnx.EredError) as error:
            sys.exit(f"error: cannot build the page: {error}")
        print(f"Open http://127.0.0.1:{listening.server_port}/ (Ctrl+C stops it)", flush=True)
        listening.serve_forever()


if __name__ == "__main__":
    main()
