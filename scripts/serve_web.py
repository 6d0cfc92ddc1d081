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
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import ered_onnx

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "examples" / "web"
RUNTIME = ("ort.wasm.min.mjs", "ort-wasm-simd-threaded.mjs", "ort-wasm-simd-threaded.wasm")
#: (scale, channels), both of which a bundle fixes. A scale of 1 is deblurring.
BUNDLES = tuple(product((1, 2, 3, 4), (3, 1)))
#: page/main.js sets the controls to match.
SAMPLES: dict[str, dict[str, Any]] = {
    "simulated-blur.png": {"task": "deblur", "kernel": "line:13,30", "noise": 2},
    "simulated-reduction.png": {"task": "sr", "scale": 2, "noise": 1},
}


def build(site: Path, bundles: Iterable[tuple[int, int]] = BUNDLES) -> None:
    shutil.copytree(EXAMPLE / "page", site, dirs_exist_ok=True)
    for folder in ("runtime", "samples", "bundles"):
        (site / folder).mkdir(exist_ok=True)
    for name in RUNTIME:
        shutil.copy(EXAMPLE / "node_modules" / "onnxruntime-web" / "dist" / name, site / "runtime")
    shutil.copy(ROOT / "LICENSE", site)

    portrait = np.asarray(Image.open(ROOT / "samples" / "astronaut.png"))[16:336, 64:384] / 255
    for name, settings in SAMPLES.items():
        degraded = ered_onnx.degrade(portrait, **settings).clip(0, 1)
        Image.fromarray((255 * degraded).round().astype(np.uint8)).save(site / "samples" / name)

    for scale, channels in bundles:
        task = "deblur" if scale == 1 else "sr"
        fixed: dict[str, Any] = {"scale": scale, "kernel": "bicubic"} if task == "sr" else {}
        path = site / "bundles" / f"{task}-{scale}-{'grey' if channels == 1 else 'colour'}.onnx"
        written = ered_onnx.bundle(path, task, channels=channels, **fixed)
        # The card gives the terms of the weights and of their training data.
        shutil.copy((ROOT / "models" / written.model).with_suffix(".md"), site / "bundles")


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
