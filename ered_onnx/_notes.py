"""What a run tells its user: a sentence, and a code that a program can test."""

from collections.abc import Iterable
from typing import Self


class Note(str):
    """A note's text. The words may change between releases, and the `code` does not."""

    code: str
    #: Whether it is a reason to distrust the result, which makes the run's outcome "doubtful".
    doubt: bool

    def __new__(cls, code: str, text: str, doubt: bool = False) -> Self:
        note = super().__new__(cls, text)
        note.code, note.doubt = code, doubt
        return note

    def __getnewargs__(self) -> tuple[str, str, bool]:  # type: ignore[override]
        return self.code, str(self), self.doubt


def coded(code: str, texts: Iterable[str], doubt: bool = False) -> tuple[Note, ...]:
    """Give this code to each of the texts that is not a `Note` already."""
    return tuple(text if isinstance(text, Note) else Note(code, text, doubt) for text in texts)
