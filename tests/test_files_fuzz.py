"""Our own parsers give a result or one line, whatever has happened to a file.

Set ERED_ONNX_FUZZ to a number of mutations for a longer run.
"""

import os
import random
from io import BytesIO

import numpy as np
import pytest
from PIL import Image, ImageCms
from PIL.ExifTags import IFD, Base
from scipy.io import savemat
from scipy.sparse import csc_array
from test_files_kernels import save_hdf5

from ered_onnx._files.images import check_output, create_image, open_image
from ered_onnx._files.kernels.loading import load_kernel
from ered_onnx._grid import Grid
from ered_onnx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
COUNT = int(os.environ.get("ERED_ONNX_FUZZ", "40"))
KERNEL = np.outer([1.0, 3, 4, 2], [1, 2, 3, 2, 1])
PIECES = [*(bytes([c]) for c in b"\0\1\xff\x7f\n\r\t ,;:.-e[]()#'9"), b"9" * 30, b"1e308", b"nan"]


def mutations(content, count=COUNT):
    chance = random.Random(len(content))
    for _ in range(count):
        changed = bytearray(content)
        for _ in range(chance.choice([1, 1, 2, 5])):
            at = chance.randrange(len(changed) + 1)
            piece = chance.choice(
                [chance.choice(PIECES), chance.randbytes(1), changed[at : at + 9]]
            )
            # Mostly in place, so that the offsets in a binary file still hold.
            changed[at : at + chance.choice([len(piece)] * 4 + [0, 3, 999])] = piece
        yield bytes(changed)


def check_kernel(name):
    try:
        kernel, _ = load_kernel(name)
    except InputError as error:
        assert len(str(error).splitlines()) == 1 and len(str(error)) < 1000
    else:
        np.testing.assert_allclose(kernel.sum((0, 1)), 1, atol=1e-6)


def check_image(path, target):
    """Whether the file could be read. If so, it can be written."""
    try:
        with open_image(path) as image:
            assert image.tone.gamma is None or image.tone.gamma > 0
            assert all(note.isprintable() for note in check_output(target, image, 2))
            with create_image(target, image, Grid.enlarged(2)) as writer:
                for page in image.pages:
                    writer.write(page[:, :].repeat(2, 0).repeat(2, 1))
    except InputError as error:
        assert len(str(error).splitlines()) == 1
        return False
    return True


@pytest.mark.parametrize("text", ["gaussian:3,1,45", "disk:4", "line:15,30", "box:9"])
def test_specifications(text):
    for content in mutations(text.encode(), 2 * COUNT):
        check_kernel(content.decode("latin-1"))


def saved(save, *arguments, **options):
    save(buffer := BytesIO(), *arguments, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        ("txt", saved(np.savetxt, KERNEL, "%g", header="shake")),
        ("csv", "PSF\r\n0,5;1,5;1\r\n2;4,25;1\r\n".encode("utf-16")),
        ("json", str(KERNEL.tolist()).encode()),
        ("m", b"k = [1 2 1; 2 4 2];"),
        ("npy", saved(np.save, KERNEL)),
        ("mat", saved(savemat, {"k": KERNEL}, format="4")),
        ("mat", saved(savemat, {"s": {"k": KERNEL, "name": "shake"}})),
        ("mat", saved(savemat, {"k": csc_array(KERNEL)})),
        ("mat", saved(savemat, {"k": KERNEL}, do_compression=True)),
        ("mat", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_kernel_files(tmp_path, capfd, suffix, content):
    path = tmp_path / f"k.{suffix}"
    if content is None:
        save_hdf5(path, {"k": KERNEL})
    for changed in mutations(content or path.read_bytes()):
        path.write_bytes(changed)
        check_kernel(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "content",
    [saved(np.save, KERNEL), b"P5 4 3 4095\n" + bytes(24), b"P2\n# a\n2 2\n9\n1 2 3 4"],
    ids=["npy", "pgm", "plain"],
)
def test_headers(tmp_path, content):
    for changed in mutations(content):
        (tmp_path / "in").write_bytes(changed)
        check_image(tmp_path / "in", tmp_path / "out.npy")


@pytest.mark.parametrize("suffix", ["jpg", "tif", "webp"])
def test_damaged_metadata_never_costs_the_image(tmp_path, capfd, suffix):
    exif = Image.Exif()
    exif.update({Base.Orientation: 6, Base.Make: "Acme", Base.ImageDescription: "a view"})
    exif.update({Base.XResolution: 72.0, Base.YResolution: 72.0, Base.ResolutionUnit: 2})
    exif[IFD.Exif] = {Base.ExposureTime: 0.25, Base.ExifImageWidth: 8, Base.Gamma: 2.2}
    exif[IFD.GPSInfo] = {1: "N", 2: (52.0, 30.0, 1.5)}
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    source = tmp_path / ("in.png" if suffix == "webp" else "in.jpg")
    for block, icc in zip(mutations(exif.tobytes()[6:]), mutations(profile), strict=True):
        Image.new("RGB", (8, 6)).save(source, exif=b"Exif\0\0" + block, icc_profile=icc)
        assert check_image(source, tmp_path / f"out.{suffix}")
    assert capfd.readouterr() == ("", "")
