"""HEIC, as phones save it, through libheif."""

from dataclasses import replace

import numpy as np

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx._files.frames import PREMULTIPLIED_ALPHA, Frame, Source
from ered_onnx._files.limits import MAX_PIXELS_WHOLE, check_size


def read(source: Source) -> list[Frame]:
    require("pi_heif", "heic", f"the HEIC image {source.path}")
    import pi_heif
    from PIL import Image

    from ered_onnx._files.formats import pillow_reader
    from ered_onnx._files.metadata.png_chunks import code_points

    file = pi_heif.open_heif(source.file, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_size(file.size[1], file.size[0], MAX_PIXELS_WHOLE)
    main = file[file.primary_index]
    info, pixels = main.info, np.array(main)
    # libheif has turned the pixels already, and EXIF only repeats how.
    turned = pi_heif.set_orientation(info)
    metadata = Image.Image()
    metadata.info = {key: info[key] for key in ("exif", "xmp", "icc_profile") if info.get(key)}
    colour = info.get("nclx_profile", {})
    frame = pillow_reader.frame(
        metadata,
        source.radar,
        pixels,
        maximum=2 ** info["bit_depth"] - 1 if info["bit_depth"] > 8 else None,
        lossy=True,
        reframed=bool(turned),
        png_chunks=code_points(
            colour.get("color_primaries", 2), colour.get("transfer_characteristics", 2)
        ),
    )
    if main.premultiplied_alpha:
        frame = replace(frame, extras=(PREMULTIPLIED_ALPHA,))
    if len(file) > 1 or info.get("depth_images") or info.get("aux"):
        frame = replace(frame, dropped=("its further images, such as a depth or gain map",))
    return [frame]


_SIGNATURE = rb"(?s)....ftyp(he[iv][cxms]|m[is]f1)"
_SUFFIXES = (".heic", ".heif", ".hif")
FORMAT = Format("HEIC", _SUFFIXES, _SIGNATURE, read, to_png=_SUFFIXES)
