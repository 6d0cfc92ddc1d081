"""What a result loses in a format, and what a format cannot hold at all."""

import numpy as np

from ered_onnx._files.fits import wcs
from ered_onnx._files.format import Format
from ered_onnx._files.frames import BAND, Frame, full_scale
from ered_onnx._files.holds import Holds, keeps_profile
from ered_onnx._files.metadata import png_chunks, xmp
from ered_onnx._files.pages import ImageFile
from ered_onnx._notes import Note, coded


def stored_type(target: Format, frame: Frame) -> np.dtype:
    if target.bits:
        return np.dtype(np.uint8 if target.bits == 8 or frame.dtype.itemsize == 1 else np.uint16)
    if frame.dtype.kind == "c":
        return np.dtype(np.float32)
    if frame.dtype == np.float16 and Holds.FITS_HEADER in target.holds:
        return np.dtype(np.float32)
    counts = frame.dtype.kind != "f" and (not frame.is_array or frame.maximum)
    return np.dtype(np.float32) if counts and Holds.VALUES in target.holds else frame.dtype


def refusal(target: Format, like: ImageFile, scale: int) -> str | None:
    """The reason why the format cannot hold the result, or None if it can."""
    title, holds = target.title, target.holds
    if len(like.frames) > 1 and Holds.PAGES not in holds:
        return f"{title} holds one page and {like.path} has {len(like.frames)}; use .tif"
    for frame in like.frames:
        height, width = frame.height * scale, frame.width * scale
        if max(height, width) > target.max_side or height * width > target.max_pixels:
            advice = "; use .tif" if target.bits else ""
            return f"{width}×{height} pixels are too many for {title}{advice}"
        if BAND in frame.extras and Holds.BANDS not in holds:
            return f"{title} cannot hold the {frame.samples} bands of {like.path}; use .tif"
        if frame.colour == "cmyk" and not target.bits and Holds.CMYK not in holds:
            return f"{title} cannot say that it is CMYK, as {like.path} is; use .tif"
        if like.radar and target.bits and stored_type(target, frame) != frame.dtype:
            return f"{title} cannot hold {frame.dtype} radar values; use .tif or .npy"
    return None


def losses(target: Format, frame: Frame, scale: int, radar: bool) -> list[Note]:
    """Notes on the depth, data and metadata of the frame that this format will not keep."""
    title, holds = target.title, target.holds
    stored = stored_type(target, frame)
    notes = list(coded("damaged-file", frame.notes, doubt=True))
    if target.bits and stored != frame.dtype:
        clipped = "" if frame.dtype.kind == "u" else ", clipped to black and white"
        text = f"{title} cannot hold {frame.dtype}: writing {8 * stored.itemsize} bits{clipped}"
        notes.append(Note("depth-lost", text))
    elif frame.maximum and frame.maximum > 1 and stored.kind == "u" and not radar:
        text = f"white is {frame.maximum} before and {full_scale(stored)} after"
        notes.append(Note("white-rescaled", text))
    if frame.palette:
        text = "the palette is not kept: the result has colours that are not in it"
        notes.append(Note("palette-lost", text))
    if target.lossy and not frame.lossy:
        text = f"{title} compression alters the result; .png and .tif do not"
        notes.append(Note("lossy-output", text))
    if frame.colour == "cmyk" and Holds.CMYK not in holds:
        text = f"{title} cannot hold CMYK: converting to RGB without a profile"
        notes.append(Note("cmyk-converted", text))
    lost = [name for name, gone in _lost(target, frame).items() if gone]
    lost += [] if Holds.PNG_CHUNKS in holds else png_chunks.contents(frame.png_chunks)
    if frame.exif and Holds.EXIF in holds:
        from ered_onnx._files.metadata import exif

        lost += exif.losses(
            frame, scale > 1 or frame.reframed, target.max_exif, Holds.STACKS in holds
        )
    if frame.fits and Holds.FITS_HEADER in holds:
        distorted = any(map(wcs.DISTORTION.fullmatch, frame.fits.values))
        lost += ["its WCS's distortion tables"] * distorted
        if scale > 1:
            text = f"values keep their level, so a sum over pixels grows by {scale**2}"
            notes.append(Note("sums-grow", text))
    if frame.description and Holds.STACKS in holds:
        from ered_onnx._files.tiff import lookup, stacks

        lost += stacks.losses(frame, scale > 1 or frame.reframed)
        lost += lookup.losses(frame, scale > 1 or frame.reframed)
    if lost := [*lost, *frame.dropped]:
        notes.append(Note("metadata-lost", f"not kept in {title}: {', '.join(lost)}"))
    if holes := _unmarked_holes(target, frame):
        filling = "NaN" if Holds.VALUES in holds or stored.kind == "f" else "black"
        text = f"any {holes} pixels are {filling} in {title}; .tif keeps them as they are"
        notes.append(Note("holes-unmarked", text))
    return notes


def _keeps_alpha(target: Format, frame: Frame) -> bool:
    return Holds.ALPHA in target.holds or (frame.is_array and Holds.VALUES in target.holds)


def _unmarked_holes(target: Format, frame: Frame) -> str:
    """The kinds of hole that the frame may have and the format cannot mark in the same way."""
    kinds = {
        "transparent": frame.alphas and not _keeps_alpha(target, frame),
        "nodata": (frame.nodata is not None or frame.mask) and Holds.GEO not in target.holds,
        "NaN": frame.dtype.kind == "f" and target.bits,
    }
    return " or ".join(kind for kind, unmarked in kinds.items() if unmarked)


def _lost(target: Format, frame: Frame) -> dict[str, object]:
    holds = target.holds
    return {
        "alpha": frame.alphas and not _keeps_alpha(target, frame),
        "further alpha channels": len(frame.alphas) > 1 and target.bits and Holds.ALPHA in holds,
        "the ICC profile": frame.icc and not keeps_profile(holds, frame),
        "EXIF": frame.exif and Holds.EXIF not in holds,
        "XMP": frame.xmp
        and (Holds.XMP not in holds or len(xmp.cleaned(frame.xmp)) > target.max_xmp),
        "its FITS header": frame.fits and Holds.FITS_HEADER not in holds,
        "its OME or ImageJ metadata": Holds.STACKS not in holds
        and (frame.description.startswith("ImageJ=") or "OME>" in frame.description),
        "its lookup table": frame.lookup is not None and Holds.STACKS not in holds,
        "the resolution": frame.resolution and Holds.RESOLUTION not in holds,
        "georeferencing, band names and the nodata mark": frame.geo and Holds.GEO not in holds,
    }
