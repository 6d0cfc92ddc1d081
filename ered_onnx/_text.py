"""Showing errors, and names that come from users, as one line of text."""

from ered_onnx.errors import EredError

#: The exceptions that are reported as one line, since they are not bugs.
FAILURES = (EredError, OSError, MemoryError)


def printable(text: str) -> str:
    """Return text as one line, with control characters written as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def error_line(error: BaseException, subject: object = None) -> str:
    """The cause of one of the `FAILURES`, made to name `subject` if one is given."""
    text = "out of memory" if isinstance(error, MemoryError) else str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    if subject is not None and str(subject) not in text:
        text = f"{subject}: {text}"
    return printable(" ".join(text.split()))
