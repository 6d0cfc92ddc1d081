"""What the server takes on, and how it turns a request down."""

from dataclasses import dataclass

from ered_onnx._cores import usable_cores


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The server's bounds, named as the options of `ered-onnx serve`, which describe them."""

    workers: int = min(usable_cores(), 2)
    queue: int = 16
    max_connections: int = 1000
    max_bytes: int = 256_000_000
    max_pixels: int = 200_000_000
    max_seconds: float = 3600
    upload_timeout: float = 30
    keep_seconds: float = 600
    keep_bytes: int = 4_000_000_000


class Refusal(Exception):
    """An HTTP error status, with one line that names the cause."""

    def __init__(self, status: int, line: str, retry_after: int | None = None) -> None:
        super().__init__(line)
        self.status, self.line, self.retry_after = status, line, retry_after
        self.headers = {} if retry_after is None else {"Retry-After": str(retry_after)}
