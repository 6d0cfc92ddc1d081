"""Which channel each image of a TIFF belongs to, by its ImageJ, OME or tifffile description."""

import json
import math
import re
from contextlib import suppress

_Axes = list[tuple[str, int]]  # letters and lengths, from the axis that changes fastest


def _imagej(text: str) -> list[_Axes]:
    sizes = dict(re.findall(r"(?m)^(channels|slices|frames)=(\d{1,9})$", text))
    names = {"C": "channels", "Z": "slices", "T": "frames"}
    return [[(letter, int(sizes.get(name, 1))) for letter, name in names.items()]]


def _ome(text: str) -> list[_Axes]:
    series = []
    for tag, inside in re.findall(r"(?s)<(?:\w+:)?Pixels\b([^>]*)>(.*?)Pixels>", text):
        values = dict(re.findall(r"(\w+)=[\"']([^\"']*)", tag))
        sizes = {letter: int(values[f"Size{letter}"]) for letter in "CZT"}
        # OME counts each colour of an RGB image as a channel.
        samples = re.search(r"SamplesPerPixel=[\"']([1-9]\d*)", inside)
        sizes["C"] //= int(samples[1]) if samples else 1
        series.append([(letter, sizes[letter]) for letter in values["DimensionOrder"][2:]])
    return series


def _shaped(text: str) -> list[_Axes]:
    account = json.loads(text)
    axes = zip(account["axes"], account["shape"], strict=True)
    found = [(letter, int(size)) for letter, size in axes if letter not in "YXS"][::-1]
    return [found] if all(letter in "CZT" for letter, _ in found) else []


def channels_of(description: str, count: int) -> list[tuple[int, int]] | None:
    """Return the series and the channel of each of `count` images. Those that agree in both are
    planes of one z-stack or time series. None if the description does not tell."""
    read = _ome if description.rstrip().endswith("OME>") else _shaped
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        series = (_imagej if description.startswith("ImageJ=") else read)(description)
        lengths = [math.prod(size for _, size in axes) for axes in series]
        if sum(lengths) != count or min(lengths) < 1:
            return None
        found = []
        for number, (axes, length) in enumerate(zip(series, lengths, strict=True)):
            letters, sizes = zip(*axes, ("C", 1), strict=True)
            place = letters.index("C")
            found += [(number, i // math.prod(sizes[:place]) % sizes[place]) for i in range(length)]
        return found
    return None
