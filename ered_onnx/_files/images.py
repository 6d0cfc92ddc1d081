"""Opening and writing images, whatever their format."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ered_onnx._files import registry
from ered_onnx._files.disk import atomic, neighbours
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.format import Format
from ered_onnx._files.formats import dimap
from ered_onnx._files.frames import Frame, Source, open_file, reading
from ered_onnx._files.gdal import snap_writer
from ered_onnx._files.holds import Holds
from ered_onnx._files.limits import check_pixel_limit
from ered_onnx._files.output import losses
from ered_onnx._files.output.samples import Output
from ered_onnx._files.output.writer import Writer
from ered_onnx._files.pages import ImageFile
from ered_onnx._files.quiet import quietly
from ered_onnx._files.tiff import crs_sidecar
from ered_onnx._files.unsupported import kind_of
from ered_onnx._grid import Grid
from ered_onnx._types import Array
from ered_onnx.errors import EredError, InputError, OutputError

SUFFIXES = frozenset(suffix for known in registry.formats() for suffix in known.suffixes)


def open_image(path: Path, *, radar: bool = False) -> ImageFile:
    """Open an image, or with `radar` a raster whose bands are measurements in their own units."""
    with ExitStack() as stack, reading(path):
        frames = _read(Source(path, stack.enter_context(open_file(path)), radar, stack))
        for dtype in () if radar else {frame.dtype for frame in frames}:
            if dtype.kind == "c":
                raise ValueError("it holds complex numbers, which only despeckling takes")
            if dtype.kind != "f" and dtype.itemsize == 8:
                raise ValueError(f"{dtype} has no usual white; save it as uint8, uint16 or float")
        pages = ImageFile(path, frames, radar, stack.close).pages
        check_pixel_limit(sum(page.shape[0] * page.shape[1] for page in pages))
        return ImageFile(path, frames, radar, stack.pop_all().close)


def _read(source: Source) -> list[Frame]:
    start = source.file.read(registry.START)
    known, kind = registry.for_content(start), kind_of(start)
    for candidate in filter(None, [known, *(f for f in registry.formats() if not f.signature)]):
        source.file.seek(0)
        try:
            frames = candidate.read(source)
        except Exception as error:
            # DICOM and cameras' raw files can begin as a TIFF does. Gzipped FITS is no archive.
            if kind is None or candidate.written_as or isinstance(error, EredError | MemoryError):
                raise
            break
        if frames:
            return [_with_sidecars(frames[0], source), *frames[1:]]
    if kind:
        raise ValueError(f"it is {kind}")
    more = "" if find_spec("rasterio") else "; the 'sar' extra adds GDAL's rasters"
    if is_confined(source.path):
        more = "; VRT, netCDF and GDAL's other rasters can name files, so they must come as a path"
    raise ValueError(f"it is not a PNG, JPEG, TIFF, .npy or other known image{more}")


def _with_sidecars(frame: Frame, source: Source) -> Frame:
    """Add the georeferencing of world files and .aux.xml, if the frame has none of its own."""
    beside = [] if frame.geo else neighbours.geographic(source.path)
    if not beside:
        return frame
    if not find_spec("rasterio"):
        lost = f"what {beside[0].name} says, which needs the 'sar' extra"
    else:
        from ered_onnx._files.gdal import reader as gdal_reader

        located = gdal_reader.locate(frame, source)
        # GIS programs leave files of mere statistics beside any image that they show.
        if not (located.geo and located.geo.is_informative) and not located.mask:
            return replace(frame, dropped=located.dropped)
        if not frame.reframed:
            return located
        lost = f"what {beside[0].name} says, which is of the image before it is turned upright"
    return replace(frame, dropped=(*frame.dropped, lost))


def result_suffix(path: Path) -> str:
    """The suffix of a result by default: the input's own, unless its format is only read."""
    known, suffix = registry.for_name(path), path.suffix
    if known is None and is_confined(path):
        with suppress(OSError, ValueError), open_file(path) as file:
            known = registry.for_content(file.read(registry.START))
        suffix = known.suffixes[0] if known and known.suffixes else ""
    if known and registry.can_write(own := known.written_as or suffix):
        return own
    plain = known and suffix.lower() in known.to_png and not neighbours.geographic(path)
    return ".png" if plain else ".tif"


def _checked_format(path: Path, like: ImageFile | None, scale: int) -> Format:
    if path.suffix.lower() in dimap.COPY.suffixes:
        target, reason = dimap.COPY, like and snap_writer.refusal(path, like, scale)
    else:
        target = registry.for_output(path)
        reason = like and losses.refusal(target, like, scale)
    if reason:
        raise OutputError(f"cannot write {path}: {reason}")
    return target


def check_output(path: Path, like: ImageFile | None, scale: int = 1) -> list[str]:
    """Refuse a format that cannot hold the result of `like`; else return notes on what it loses."""
    target = _checked_format(path, like, scale)
    if like is None or Holds.SNAP_PRODUCT in target.holds:
        return []
    notes = (
        note for frame in like.frames for note in losses.losses(target, frame, scale, like.radar)
    )
    crs = crs_sidecar.notes(path, like) if Holds.GEO in target.holds else []
    return list(dict.fromkeys([*notes, *crs]))


@contextmanager
def create_image(
    path: Path, like: ImageFile, grid: Grid, units: str | None = None, overwrite: bool = True
) -> Iterator[Writer]:
    """Yield a writer for a result with the type and metadata of `like`, which must stay open.

    The file appears if the block ends without an error. `units` are those of radar values.
    """
    target = _checked_format(path, like, grid.scale)
    shapes = [(*(n * grid.scale for n in page.shape[:2]), *page.shape[2:]) for page in like.pages]

    def encode(pieces: Iterator[Array]) -> None:
        assert target.write
        outputs = [
            Output(
                frame,
                like.pages_of(frame),
                pieces,
                grid,
                units,
                losses.stored_type(target, frame),
                target.holds,
                folder,
            )
            for frame in like.frames
        ]
        with temporary.open("w+b") as file, quietly():
            target.write(file, outputs)

    is_product = Holds.SNAP_PRODUCT in target.holds
    product = snap_writer.replacing_folder(path, like, overwrite)
    with (
        atomic.replacing(path, overwrite) as temporary,
        product if is_product else nullcontext(path.parent) as folder,
        closing(Writer(shapes, encode)) as writer,
    ):
        yield writer
        writer.finish()
        if Holds.GEO in target.holds and not is_product:
            crs_sidecar.write(path, like, overwrite)


def read_array(path: Path, *, radar: bool = False) -> Array:
    """The whole of a file that has one page."""
    with open_image(path, radar=radar) as image:
        if len(image.pages) > 1:
            raise InputError(f"{path} has {len(image.pages)} pages or bands, and one is needed")
        return image.pages[0][:, :]


def write_array(path: Path, array: Array, integers: type[np.integer] = np.uint8) -> None:
    """Write H×W or H×W×3 in [0, 1]: as floats to .npy and TIFF, otherwise as `integers`."""
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)) or not array.size:
        raise OutputError(f"cannot write {path}: the shape {array.shape} is not H×W or H×W×3")
    target = registry.for_output(path)
    double = Holds.VALUES in target.holds and array.dtype == np.float64
    frame = Frame(
        array.shape[0],
        array.shape[1],
        np.dtype(integers if target.bits else np.float64 if double else np.float32),
        lambda rows, cols: np.atleast_3d(array[rows, cols]),
        "rgb" if array.ndim == 3 else "grey",
        is_array=True,
    )
    like = ImageFile(path, [frame], radar=False, close=lambda: None)
    with create_image(path, like, Grid()) as writer:
        writer.write(array if array.dtype.kind == "f" else array.astype(np.float32))
