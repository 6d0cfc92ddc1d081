"""Naming the kind of a file that no reader takes, from its first bytes."""

import re

_EXPORT = "; export the image as TIFF"
_DEVELOP = "a camera's raw file; develop it to a 16-bit TIFF first"
#: A regular expression for the first bytes, and what to say of such a file.
_KINDS = {
    rb".{128}DICM|\x08\0[\0\x05\x08\x16]\0|\0\x08\0[\0\x05\x08\x16](UL|CS|UI)": "a DICOM file"
    + _EXPORT,
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to GeoTIFF or netCDF",
    rb".{344}n[+i]1\0|.{4}n[+i]2\0": "a NIfTI volume" + _EXPORT,
    rb".{208}MAP ": "an MRC volume" + _EXPORT,
    rb"XISF0100": "an XISF file; export the image as FITS",
    rb"\x76\x2f\x31\x01": "an OpenEXR image" + _EXPORT,
    rb"#\?(RADIANCE|RGBE)": "a Radiance HDR image" + _EXPORT,
    rb"\xff\x0a|\0\0\0\x0cJXL ": "a JPEG XL image" + _EXPORT,
    rb"FUJIFILMCCD-RAW|II(R[OS]|U\0)|MMOR|.{4}ftypcrx |II\*\0.{4}CR\x02": _DEVELOP,
    rb".{4}ftyp(isom|mp4|qt  |M4V|3gp)|RIFF.{4}AVI |\x1a\x45\xdf\xa3|LUCAM-RECORDER": (
        "a video; save its frames as images"
    ),
    rb"%PDF": "a PDF document" + _EXPORT,
    rb"%!PS|\xc5\xd0\xd3\xc6|[^\0]*<svg": "a drawing" + _EXPORT,
    rb"(?i:\s*<(!doctype )?html)": "a web page, as a failed download leaves",
    rb"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
    rb"MATLAB \d": "a MATLAB file, which is read only as a PSF" + _EXPORT,
    rb"PK\x03\x04.{26}S1\w_": "a zipped Sentinel-1 product, read only if it is a whole .zip file",
    rb"PK\x03\x04|\x1f\x8b|BZh\d|\xfd7zXZ|7z\xbc\xaf|.{257}ustar": "an archive; unpack it first",
}


def kind_of(start: bytes) -> str | None:
    """What a file that begins with these bytes is, and what to do with it, if that is known."""
    return next((kind for mark, kind in _KINDS.items() if re.match(mark, start, re.DOTALL)), None)
