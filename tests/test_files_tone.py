"""The tone curve is read from whichever metadata states it."""

import struct

import imagecodecs
import pytest
from PIL import Image, ImageCms, PngImagePlugin
from PIL.ExifTags import IFD, Base

from ered_onnx._files.images import open_image
from ered_onnx._files.metadata.tone import Tone

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def chunks(**bodies):
    info = PngImagePlugin.PngInfo()
    for name, body in bodies.items():
        info.add(name.encode(), body)
    return {"pnginfo": info}


def exif(inner, **main):
    tags = Image.Exif()
    tags.update({Base[name]: value for name, value in main.items()})
    tags[IFD.Exif] = inner
    return {"exif": tags.tobytes()}


def tabulated(curve):
    table = [round(65535 * curve(i / 255)) for i in range(256)]
    tags = struct.pack(">I4sII4s4xI256H", 1, b"kTRC", 144, 524, b"curv", 256, *table)
    return {"icc_profile": bytes(128) + tags}


@pytest.mark.parametrize(
    ("options", "tone"),
    [
        ({}, Tone()),
        (chunks(gAMA=struct.pack(">I", 45455)), Tone("gamma", 2.2)),
        (chunks(gAMA=struct.pack(">I", 100_000)), Tone("linear")),
        (chunks(gAMA=struct.pack(">I", 45455), sRGB=b"\0"), Tone("srgb")),
        ({**chunks(cICP=bytes([9, 16, 0, 1])), "icc_profile": SRGB}, Tone("pq")),
        ({"icc_profile": SRGB}, Tone("srgb")),
        ({"icc_profile": SRGB[:200]}, Tone()),
        ({"icc_profile": imagecodecs.cms_profile("adobergb")}, Tone("gamma", 2.2)),
        ({"icc_profile": imagecodecs.cms_profile("gray", gamma=1.0)}, Tone("linear")),
        (tabulated(lambda x: x**1.8), Tone("gamma", 1.8)),
        (tabulated(lambda x: (x + x**3) / 2), Tone("other", 1.68)),
        (exif({Base.ColorSpace: 1}, Make="Acme"), Tone("srgb", camera=True)),
        (exif({Base.ColorSpace: 65535, Base.Gamma: 2.2}), Tone("gamma", 2.2)),
        (exif({Base.ColorSpace: 65535}, Model="One"), Tone(camera=True)),
    ],
)
def test_the_stated_curve(tmp_path, options, tone):
    Image.new("RGB", (4, 4)).save(tmp_path / "in.png", **options)
    with open_image(tmp_path / "in.png") as image:
        assert image.tone == tone
