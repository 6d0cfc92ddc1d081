"""The JSON that the service sends, and how OpenAPI describes its other bodies."""

import json
from typing import Any, Literal

from pydantic import BaseModel, Field

REPORT_HEADER = "Ered-Report"
# nginx allows 4 kB for all the headers of a response. These are the report's share, and its share
# together with the file's name.
_REPORT_BYTES, _VARYING_BYTES = 3000, 3300


Outcome = Literal["restored", "doubtful", "unchanged"]


class Error(BaseModel):
    detail: str = Field(description="One line that names the cause.")


class Page(BaseModel):
    name: str = Field(description="Of the page or band. Empty if the file has only one.")
    estimates: dict[str, Any] = Field(
        description="The settings that were measured on the image. Of a PSF, its sides."
    )
    seconds: float
    outcome: Outcome = "restored"


class Report(BaseModel):
    outcome: Outcome = Field(
        "restored", description="Doubtful if a note gives a reason to distrust the result."
    )
    notes: list[str] = Field(description="What a user would want to be told.")
    note_codes: list[str] = Field([], description="For each note, a code that does not change.")
    pages: list[Page]
    omitted: int = Field(0, description="How many notes and pages did not fit in a header.")

    def header(self, name_bytes: int = 0) -> str:
        """Return it as JSON in printable ASCII, cut to fit beside the file's name."""
        room = min(_REPORT_BYTES, _VARYING_BYTES - name_bytes)
        notes, pages = list(self.notes), [page.model_dump() for page in self.pages[:100]]
        while True:
            omitted = len(self.notes) + len(self.pages) - len(notes) - len(pages)
            report = {"notes": notes, "pages": pages, "omitted": omitted}
            report |= {"outcome": self.outcome, "note_codes": self.note_codes[: len(notes)]}
            text = json.dumps(report, separators=(",", ":")).replace("\x7f", r"\u007f")
            if len(text) <= room:
                return text
            (pages if len(pages) > 1 or not notes else notes).pop()


class JobStatus(BaseModel):
    id: str
    state: Literal["queued", "running", "done", "failed"]
    ahead: int | None = Field(description="While it is queued: how many waiting jobs go first.")
    progress: float = Field(description="From 0 to 1. It stays 0 while the blur is estimated.")
    error: str | None = Field(description="Why it failed.")
    report: Report | None
    summary: list[str] = Field(description="What the command would print of the first page.")
    has_psf: bool = Field(description="Whether it is done, and used a PSF.")
    filename: str | None = Field(description="A name to save the result under.")
    expires_in: float | None = Field(description="Seconds until a finished job is removed.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    version: str


class Readiness(BaseModel):
    status: Literal["ready"] = "ready"
    devices: list[str] = Field(description="That of each worker.")


_REFUSALS = {
    400: "A parameter or the multipart body is wrong.",
    401: "The token is missing or wrong.",
    403: "The Host or Origin is foreign.",
    404: "There is no such job, or it has no such file.",
    408: "The upload stalled.",
    409: "The job has not finished.",
    413: "Too many bytes or pixels.",
    415: "The server does not read this format.",
    422: "The image or PSF cannot be restored with these settings.",
    429: "The queue is full. Retry-After says when to try again.",
    500: "The worker or its device failed.",
    503: "The server takes no work now. Retry-After says when to try again.",
    504: "The work passed the server's time limit.",
    507: "The server is out of disk space or memory.",
}
#: The ways in which a restoration fails once it is queued.
FAILURES = (413, 415, 422, 500, 503, 504, 507)
_BINARY = {"type": "string", "format": "binary"}
Responses = dict[int | str, dict[str, Any]]


def refusals(*statuses: int) -> Responses:
    return {code: {"model": Error, "description": _REFUSALS[code]} for code in sorted(statuses)}


def binary(description: str, *media_types: str) -> Responses:
    content = {media_type: {"schema": _BINARY} for media_type in media_types}
    return {200: {"description": description, "content": content}}


RESTORED = binary(
    "The file that `ered-onnx restore` would write.", "image/*", "application/octet-stream"
)
RESTORED[200]["headers"] = {
    REPORT_HEADER: {
        "description": "The estimates and notes: a Report, as JSON in ASCII.",
        "required": True,
        "schema": {"type": "string"},
    }
}
UPLOAD = {
    "description": "The image file itself, or a multipart form with the files `image`, `psf` and "
    "`report`, which is an earlier run's, to repeat.",
    "required": True,
    "content": {
        "application/octet-stream": {"schema": _BINARY},
        "multipart/form-data": {
            "schema": {
                "type": "object",
                "properties": {"image": _BINARY, "psf": _BINARY, "report": _BINARY},
                "required": ["image"],
                "additionalProperties": False,
            }
        },
    },
}
