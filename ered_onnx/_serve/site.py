"""What a browser loads: the page, and the description of the API."""

import re
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.responses import FileResponse, JSONResponse

from ered_onnx._serve.limits import Refusal

_PAGE = Path(__file__).with_name("page")
_PREFIX = re.compile(r"(/[\w.~%@+-]+)*", re.ASCII)
_LONGEST_PREFIX = 200
# Python's own table differs between systems, and a browser refuses a script of the wrong type.
_MEDIA_TYPES = {
    **{f".{name}": f"image/{name}" for name in ("png", "jpeg", "webp", "bmp", "tiff")},
    **dict.fromkeys((".jpg", ".jpe", ".jfif"), "image/jpeg"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "image/fits"),
    ".tif": "image/tiff",
    ".json": "application/json",
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
}


def media_type_of(name: str) -> str:
    return _MEDIA_TYPES.get(Path(name).suffix, "application/octet-stream")


def path_prefix(request: Request) -> str:
    """The path under which a proxy offers this server, such as "/ered", or else "".

    It only goes into addresses that the same client is told. It is not made the ASGI root path,
    by which a client could choose a route other than the one whose token was checked.
    """
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    if len(prefix) > _LONGEST_PREFIX or not _PREFIX.fullmatch(prefix):
        raise Refusal(400, f"X-Forwarded-Prefix is a path such as /ered, not {prefix[:100]!r}")
    return prefix


def add_site(app: FastAPI) -> None:
    """Add the routes of the page, of /docs and of /openapi.json."""

    def add_file(route: str, path: Path) -> None:
        @app.get(route, include_in_schema=False)
        async def send_file() -> Response:
            return FileResponse(path, media_type=media_type_of(path.name))

    add_file("/", _PAGE / "index.html")
    add_file("/docs", _PAGE / "docs.html")
    for path in _PAGE.iterdir():
        add_file(f"/page/{path.name}", path)

    @app.get("/openapi.json", include_in_schema=False)
    async def describe(request: Request) -> Response:
        prefix = path_prefix(request)
        return JSONResponse(app.openapi() | ({"servers": [{"url": prefix}]} if prefix else {}))
