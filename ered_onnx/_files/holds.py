"""Flags for the kinds of data and metadata that a file format can store."""

from enum import Flag, auto

from ered_onnx._files.frames import Frame


class Holds(Flag):
    NOTHING = 0
    GREY = auto()  # as one channel
    GREY_AS_RGB = auto()  # as three equal ones, where the input had them
    CMYK = auto()
    ALPHA = auto()
    BANDS = auto()
    PAGES = auto()
    ICC = auto()
    EXIF = auto()
    XMP = auto()
    PNG_CHUNKS = auto()
    STACKS = auto()  # OME's and ImageJ's metadata
    FITS_HEADER = auto()
    SNAP_PRODUCT = auto()  # its metadata, its grids and the bands that are not restored
    RESOLUTION = auto()
    GEO = auto()  # with band names, the no-data value and the mask
    ENCODINGS = auto()  # zero as white, and premultiplied alpha
    VALUES = auto()  # numbers without metadata: written in physical units, with NaN for nodata


def keeps_profile(holds: Holds, frame: Frame) -> bool:
    """Whether the ICC profile survives: it does not if the format changes the colour space."""
    grey = Holds.GREY_AS_RGB if frame.grey_as_rgb else Holds.GREY
    space = {"grey": grey, "rgb": Holds.NOTHING, "cmyk": Holds.CMYK}[frame.colour]
    return (Holds.ICC | space) in holds
