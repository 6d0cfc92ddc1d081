"""Showing names that come from users."""


def printable(text: str) -> str:
    """One line, with control characters written as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
