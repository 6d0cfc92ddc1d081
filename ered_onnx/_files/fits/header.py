"""Parsing FITS headers, and finding the first header-and-data unit (HDU) that is an image."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import IO

import numpy as np

BLOCK, CARD = 2880, 80
_MAX_CARDS = 200_000
# A card, with those that continue its text.
_CARD = re.compile(r".{80}(?:CONTINUE.{72})*", re.DOTALL)


@dataclass(frozen=True)
class Header:
    text: str  # its cards of 80 characters, without END
    #: The cards of an empty primary HDU that this extension does not inherit.
    primary: str = ""

    @cached_property
    def values(self) -> dict[str, str]:
        """By keyword, as text. Quotes and comments are removed, and with them any "/"."""
        cards = (card for card in reversed(_CARD.findall(self.text)) if card[8] == "=")
        return {card[:8].strip(): card[9:].partition("/")[0].strip("' ") for card in cards}

    def number(self, keyword: str, default: float = 0) -> float:
        return float(self.values.get(keyword, "").upper().replace("D", "E") or default)

    def axes(self, prefix: str = "") -> list[int]:
        """The lengths, width first. The prefix "Z" gives those of a tile-compressed image."""
        count = int(self.values[f"{prefix}NAXIS"])
        return [int(self.values[f"{prefix}NAXIS{axis + 1}"]) for axis in range(count)]

    @property
    def data_bytes(self) -> int:
        axes = self.axes()[self.values.get("GROUPS") == "T" :]
        count = self.number("GCOUNT", 1) * (self.number("PCOUNT") + math.prod(axes)) if axes else 0
        return int(count * abs(self.number("BITPIX"))) // 8

    @property
    def is_compressed(self) -> bool:
        return self.values.get("ZIMAGE") == "T"

    @property
    def is_top_down(self) -> bool:
        """FITS puts the bottom row first, unless capture software says otherwise."""
        return self.values.get("ROWORDER", "").upper() == "TOP-DOWN"

    def inheriting(self, primary: "Header") -> "Header":
        """With the cards of an empty primary HDU, which describe the whole observation."""
        if self.values.get("INHERIT") == "F":
            return Header(self.text, primary.text)
        others = (c for c in _CARD.findall(primary.text) if c[:8].strip() not in self.values)
        return Header(self.text + "".join(others))


@dataclass(frozen=True)
class Unit:
    header: Header
    index: int
    start: int  # of its data
    primary: Header  # the file's first header if it describes no data, or else an empty one


def zero_of(dtype: np.dtype) -> int:
    """The BZERO that stores this type. FITS has unsigned bytes, and signed integers otherwise."""
    if dtype.kind == "f" or (dtype.kind == "u") == (dtype.itemsize == 1):
        return 0
    return -128 if dtype.itemsize == 1 else 1 << (8 * dtype.itemsize - 1)


def _read_header(file: IO[bytes]) -> Header | None:
    """None where no further header begins."""
    cards: list[str] = []
    while len(cards) < _MAX_CARDS:
        block = file.read(BLOCK).decode("latin-1")
        if not cards and not block.startswith(("SIMPLE", "XTENSION")):
            return None
        if len(block) < BLOCK:
            break
        for card in (block[i : i + CARD] for i in range(0, BLOCK, CARD)):
            if card[:8].strip("\0 ") == "END":
                return Header("".join(cards))
            cards.append(card)
    raise ValueError("it is truncated or damaged")


def _content(header: Header) -> str:
    """What an HDU holds, in words, or "image"."""
    if "TABLE" in header.values.get("XTENSION", "") and not header.is_compressed:
        return "a table"
    if header.values.get("GROUPS") == "T":
        return "interferometer visibilities"
    axes = header.axes("Z" * header.is_compressed)
    return "" if not axes or 0 in axes else "image" if axes[1:] else "a spectrum"


def first_image(file: IO[bytes]) -> Unit:
    """Find the first image, only ever seeking forwards, so that the file may be gzipped."""
    primary, found = Header(""), list[str]()
    while header := _read_header(file):
        start = file.tell()
        if (content := _content(header)) == "image":
            return Unit(header, len(found), start, primary)
        if not found and not content:
            primary = header
        found.append(content)
        if header.data_bytes < 0:
            raise ValueError("it is damaged")
        file.seek(start + -(-header.data_bytes // BLOCK) * BLOCK)
    kinds = " and ".join(filter(None, dict.fromkeys(found))) or "only headers"
    raise ValueError(f"it is a FITS file with {kinds}, and no image")
