"""Parsing a kernel from text, as people, spreadsheets, NumPy and MATLAB write it."""

import codecs
import re
import unicodedata

import numpy as np

from ered_onnx._types import Array

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_QUOTED_DECIMAL = re.compile(r'"([+-]?\d+),(\d+(?:e[+-]?\d+)?)"', re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #DIV/0! or #N/A stands where a number should, and starts no comment.
_ERROR = r"#([A-Z/¡¿]+0?[!?]|N/[AD]\b|NV\b)"
_COMMENT = re.compile(rf"^\s*(%|//|```).*|(^|\s)(?!{_ERROR})#.*")
_OPENING = r"^[ \t]*(\w+\s*=\s*)?([\w.]*array\()?\["
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CLEANED = str.maketrans("−", "-", "\"'\ufeff\u200b\x1a")


def parse(content: bytes) -> Array:
    """The matrix in a text file. A ValueError names the line that is wrong."""
    lines = _lines(_decode(content))
    # A title may hold any separator, so it is chosen from the lines of numbers.
    numeric = [line for _, line in lines if _is_numeric(line)]
    if not numeric:
        raise ValueError("it holds no rows of numbers")
    separator = _separator(numeric)
    first = next(i for i, (_, line) in enumerate(lines) if _is_numeric(line))
    rows = [(number, _cells(line, separator)) for number, line in lines]
    # What precedes the numbers is a title, unless it looks like a row with a typo in it.
    while first and _looks_like_row(rows[first - 1][1], len(rows[first][1])):
        first -= 1
    rows = rows[first:]

    # Spreadsheets pad with empty columns on either side.
    used = [i for _, cells in rows for i, cell in enumerate(cells) if cell]
    matrix = [(n, [_value(x, n) for x in _trimmed(cells[min(used) :])]) for n, cells in rows]
    for number, values in matrix:
        if len(values) != len(matrix[0][1]):
            raise ValueError(
                f"line {number} has {len(values)} numbers and line {matrix[0][0]} has "
                f"{len(matrix[0][1])}; start a line that is not part of the kernel with #"
            )
    _check_thousands(rows)
    kernel = np.array([values for _, values in matrix])
    if min(kernel.shape) > 2 and np.array_equal(kernel[0], np.arange(kernel.shape[1])):
        raise ValueError(
            f"line {matrix[0][0]} looks like column numbers; remove it or start it with #"
        )
    return kernel


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        # UTF-16 without a mark: digits have a zero for their high byte.
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    # A legacy code page can only matter to a title, which is skipped.
    text = content.decode(encoding or "utf-8", errors="replace")
    if "\0" in text:
        raise ValueError("it is not a .npy, MATLAB, image or text file")
    text = _QUOTED_DECIMAL.sub(r"\1.\2", unicodedata.normalize("NFKC", text))
    return text.translate(_CLEANED)


def _lines(text: str) -> list[tuple[int, str]]:
    """Each row that holds something, with the number of its line, less comments and brackets."""
    text = "\n".join(_COMMENT.sub("", line) for line in text.splitlines())
    if re.search(r"\[\s*\[", text):
        if re.search(r"\]\s*\][\s,]*\[", text):
            raise ValueError("it holds several matrices; keep one")
        # NumPy and JSON may spread a row over several lines.
        rows, number, seen = [], 1, 0
        for row in re.finditer(r"\[([^][]*)\]", text):
            number, seen = number + text.count("\n", seen, row.start()), row.start()
            rows.append((number, row[1].replace("\n", " ")))
    else:
        rows = list(enumerate(text.split("\n"), 1))
        if re.search(_OPENING + r"\s*[-+.\d]", text, re.MULTILINE):
            # Between MATLAB's brackets, a semicolon ends a row.
            rows = [
                (number, part)
                for number, line in rows
                for part in re.split(r"\][\s,)]*\[?|;", re.sub(_OPENING, "", line))
            ]
    return [(number, row) for number, row in rows if row.strip(" \t,;|")]


def _is_numeric(line: str) -> bool:
    return all(_NUMBER.fullmatch(word) for word in re.split(r"[\s,;|]+", line) if word)


def _separator(lines: list[str]) -> str | None:
    """The character between cells, or None for spaces. Any other comma is a decimal one."""
    text = "\n".join(line.strip().rstrip(";") for line in lines)
    for separator in ";|":
        if separator in text:
            return separator
    words = text.split()
    spaced = any(len(line.split()) > 1 for line in lines)
    decimal = all(_DECIMAL_COMMA.fullmatch(word) for word in words)
    if "," in text and not (decimal and spaced):
        if decimal and any(re.search(r",0\d", word) or word.startswith("0,") for word in words):
            raise ValueError(
                f"{words[0]} may be one number or two; use decimal points, or ; between numbers"
            )
        return ","
    # Among tabs, the space in 1 200 does not make two numbers of it.
    return "\t" if "\t" in text and not re.search(r"\S +(?!\d{3}\b)\S", text) else None


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip() for cell in line.rstrip().rstrip(";").split(separator)]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _looks_like_row(cells: list[str], width: int) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells)
    failed = any(re.match(_ERROR, cell) for cell in cells)
    return failed or (len(cells) == width and 2 * numbers > width)


def _check_thousands(rows: list[tuple[int, list[str]]]) -> None:
    """Among whole numbers, 1,200 and 1.200 may each be a count or a fraction."""
    cells = [(number, cell) for number, row in rows for cell in row if cell.strip("0")]
    marked = [(number, cell) for number, cell in cells if not cell.lstrip("+-").isdigit()]
    if 0 < len(marked) < len(cells) and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
        number, cell = marked[0]
        raise ValueError(
            f"{cell} in line {number} may be a whole number or a fraction; "
            f"write {re.sub('[.,]', '', cell)} or {cell}0"
        )


def _value(cell: str, line: int) -> float:
    number = cell.replace(",", ".")
    if not _NUMBER.fullmatch(number):
        what = f"{cell[:20]!r}, which is not a number" if cell else "an empty cell"
        raise ValueError(f"line {line} has {what}")
    return float(number)
