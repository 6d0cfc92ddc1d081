"""Who may ask: the checks of Host, Origin and the token that every request passes first."""

import asyncio
import re
import secrets
import socket
import traceback
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ered_onnx._serve.limits import Refusal
from ered_onnx._serve.metrics import Metrics
from ered_onnx._text import printable
from ered_onnx.errors import InputError

TOKEN_VARIABLE = "ERED_ONNX_TOKEN"
_TOKEN = re.compile(r"[!-~]{16,}")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::[0-9]{1,5})?")
_NEED_TOKEN = ("/v1/", "/metrics")
_LINGER_SECONDS = 10
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src blob: data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host) is not None
    return False


def _name_in(authority: str) -> str:
    """The name or address in a text such as "lab.test:8000", or "" if it is malformed."""
    return (found[1] or found[2]) if (found := _HOST.fullmatch(authority)) else ""


def _is_own(origin: str, authority: str, fetch_site: str | None) -> bool:
    """Whether a page from `origin` is that of the server whose Host header is `authority`."""
    scheme, _, own = origin.partition("://")
    if scheme not in ("http", "https") or not _name_in(own):
        return False
    # nginx's $host leaves the port out. Over HTTPS and loopback, Sec-Fetch-Site still tells it.
    portless = re.sub(r":[0-9]+$", "", own) == authority and fetch_site in (None, "same-origin")
    return own == authority or portless


@dataclass(frozen=True)
class Access:
    """Where the server listens, and whom it answers."""

    host: str
    port: int
    token: str | None
    #: Further names that the Host header may have.
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            raise InputError("a token is at least 16 ASCII characters, without spaces")
        if self.token is None and not _is_loopback(self.host):
            raise InputError(
                f"--host {self.host} can be reached from other machines, and needs a token: "
                f"set {TOKEN_VARIABLE}, or give --token-file"
            )

    def listen(self) -> socket.socket:
        host = "127.0.0.1" if self.host == "localhost" else self.host
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            return socket.create_server((host, self.port), family=family)
        except OSError as error:
            reason = str(error.strerror or error).partition(" (while")[0]
            raise InputError(f"cannot listen on {self.host} port {self.port}: {reason}") from error

    def check(self, path: str, headers: Headers) -> None:
        """Raise Refusal if the Host or Origin is foreign, or the path needs a missing token."""
        authority = ",".join(headers.getlist("host")).lower()
        host = _name_in(authority)
        # A foreign page can point its own name at this server, but cannot take on an address.
        # Nor can it leave Host out, as the probes of load balancers do.
        known = "host" not in headers or _is_loopback(host) or (self.token and _is_address(host))
        if not known and host not in {name.lower() for name in (self.host, *self.names) if name}:
            line = f"the Host {authority[:100]!r} is not this server's: see --allow-host"
            raise Refusal(403, line)
        for origin in headers.getlist("origin"):
            if not _is_own(origin.lower(), authority, headers.get("sec-fetch-site")):
                line = f"pages from {origin[:100]!r} may not use the server at {authority[:100]!r}"
                raise Refusal(403, f"{line}; a proxy must pass Host on")
        if self.token and path.startswith(_NEED_TOKEN):
            scheme, _, given = headers.get("authorization", "").partition(" ")
            right = secrets.compare_digest(given.strip().encode(), self.token.encode())
            if scheme.lower() != "bearer" or not right:
                refusal = Refusal(401, "send the server's token, as 'Authorization: Bearer TOKEN'")
                refusal.headers["WWW-Authenticate"] = "Bearer"
                raise refusal


def one_line(text: str) -> str:
    return printable(" ".join(text.split()))[:2000]


def refusal_response(refusal: Refusal) -> JSONResponse:
    return JSONResponse({"detail": one_line(refusal.line)}, refusal.status, refusal.headers)


class Guard:
    """ASGI middleware that checks access, answers a Refusal, and counts every response."""

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics) -> None:
        self._app, self._access, self._metrics = app, access, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        unread, started = True, False

        async def receiving() -> Message:
            nonlocal unread
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def sending(message: Message) -> None:
            nonlocal started
            if message["type"] == "http.response.start":
                started = True
                MutableHeaders(scope=message).update(_HEADERS)
                route = getattr(scope.get("route"), "path", "other")
                self._metrics.requests.labels(route, message["status"]).inc()
            await send(message)

        try:
            self._access.check(scope["path"], Headers(scope=scope))
            await self._app(scope, receiving, sending)
            return
        except Refusal as error:
            response = refusal_response(error)
        except Exception:
            traceback.print_exc()
            response = refusal_response(Refusal(500, "an internal error: see the server's output"))
        if started:
            return
        start = {"status": response.status_code, "headers": response.raw_headers}
        await sending({"type": "http.response.start", **start})
        await send({"type": "http.response.body", "body": response.body, "more_body": True})
        # Many clients read nothing until they have sent everything. If the connection closed
        # under them, they would see a broken pipe and not the reason.
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER_SECONDS):
                while unread:
                    await receiving()
        await send({"type": "http.response.body"})
