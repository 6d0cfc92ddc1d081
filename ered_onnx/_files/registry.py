"""Finding a file's format from its first bytes or its suffix."""

import re
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx.errors import OutputError

_MODULES = (
    "png jpeg tiff webp bmp npy gif avif heic jpeg2000 pnm pfm sgi fits fits_gz dimap "
    "czi nd2 lif deltavision stills gdal"
)
#: How many bytes tell a format.
START = 512


def formats() -> Iterator[Format]:
    return (import_module(f"{__package__}.formats.{name}").FORMAT for name in _MODULES.split())


def for_content(start: bytes) -> Format | None:
    """The format whose files begin with these bytes."""
    return next((f for f in formats() if f.signature and re.match(f.signature, start)), None)


def for_name(path: Path) -> Format | None:
    return next((known for known in formats() if path.name.lower().endswith(known.suffixes)), None)


def can_write(suffix: str) -> bool:
    known = for_name(Path(f"result{suffix}"))
    return bool(
        known and known.write and (not known.write_needs or find_spec(known.write_needs[0]))
    )


def stem(path: Path) -> str:
    """The file's name without its suffix, which may be double, as .fits.gz is."""
    return Path(path.stem).stem if path.suffix.lower() in (".gz", ".fz") else path.stem


def for_output(path: Path) -> Format:
    if (named := for_name(path)) and named.write:
        if named.write_needs:
            require(*named.write_needs, f"writing {path}")
        return named
    known = ", ".join(candidate.suffixes[0] for candidate in formats() if candidate.write)
    raise OutputError(f"cannot write {path}: its name must end in one of {known}")
