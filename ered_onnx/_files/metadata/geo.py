"""A raster's georeferencing, band descriptions and tags, as GDAL reports them."""

import re
from dataclasses import dataclass
from typing import Any

UNIT_KEY = re.compile(r"(.*[_ ])?(units?|unittype|scale|scaling)", re.IGNORECASE)
_UNIT_WORDS = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude", "magnitude"},
    "intensity": {"intensity", "power"},
}
# Pixel scale, tie points, transformation, three of GeoTIFF keys, GDAL's metadata and no-data, RPCs.
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844)

UNIT_LABELS = {"amplitude": "amplitude", "intensity": "intensity", "db": "dB"}

Domains = dict[str | None, dict[str, str]]


@dataclass(frozen=True)
class Band:
    name: str
    unit: str
    scale: float
    offset: float
    role: Any
    tags: Domains


@dataclass(frozen=True)
class Geo:
    crs: Any
    transform: Any
    gcps: tuple[list[Any], Any]
    rpcs: Any
    nodata: float | None
    tags: Domains
    bands: list[Band]  # empty for a palette, whose one band has become colours

    @property
    def is_informative(self) -> bool:
        """Whether any field differs from GDAL's defaults for a plain image."""
        placed = self.crs or self.gcps[0] or self.rpcs or not self.transform.is_identity
        bands = any(b.name or b.unit or (b.scale, b.offset) != (1, 0) for b in self.bands)
        return bool(placed or bands or self.nodata is not None)

    def labels(self, index: int) -> list[str]:
        """The texts that may state a band's units, the most trustworthy first."""
        labels, tags = [], list(self.tags[None].items())
        if self.bands:
            band = self.bands[index]
            labels, tags = [band.unit, band.name], [*band.tags[None].items(), *tags]
        return labels + [value for key, value in tags if UNIT_KEY.fullmatch(key)]


def units_in(text: str) -> list[str]:
    """Those of 'db', 'amplitude' and 'intensity' that the text mentions, in that order."""
    words = set(re.findall("[a-z]+", text.lower()))
    return [units for units, names in _UNIT_WORDS.items() if words & names]
