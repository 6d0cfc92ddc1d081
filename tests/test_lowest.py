"""The four tasks, the formats and the extras, with the lowest versions that we allow.

`python3 scripts/run.py lowest` makes that environment, and runs this file in it.
"""

import io
import os
import runpy
from importlib.metadata import version
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from PIL import Image
from serving import QUICK, encoded, serving

import ered_onnx
from ered_onnx._files.images import read_array

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(
    os.environ.get("ERED_ONNX_TEST_ENVIRONMENT") != "lowest", reason="scripts/run.py lowest runs it"
)


def as_bytes(image):
    return (255 * image.clip(0, 1)).round().astype(np.uint8)


def gain(result, seen, clean):
    return ered_onnx.psnr(result, clean) - ered_onnx.psnr(seen, clean)


def opened(bundle):
    """As a user's program opens it, with every optimisation."""
    return onnxruntime.InferenceSession(bundle.path, providers=["CPUExecutionProvider"])


def test_each_version_is_the_lowest_allowed():
    script = runpy.run_path(ROOT / "scripts/run.py")
    for needed in map(Requirement, script["requirements"](*script["LIGHT_EXTRAS"])):
        if not needed.marker or needed.marker.evaluate():
            (floor,) = (bound.version for bound in needed.specifier if bound.operator == ">=")
            assert Version(version(needed.name)) == Version(floor), needed


def test_blind_deblurring(run, photo, tmp_path):
    shaken = ROOT / "samples/shaken.jpg"
    assert run("deblur", shaken, "-o", tmp_path / "sharp.png", "--quality", "draft").status == 0
    result, seen = (np.asarray(Image.open(path)) / 255 for path in (tmp_path / "sharp.png", shaken))
    assert np.diff(result, axis=1).std() > 1.3 * np.diff(seen, axis=1).std()


def test_deblurring_with_a_psf_from_matlab(run, face, tmp_path):
    import h5py

    kernel = np.outer([1, 4, 6, 4, 1], [1, 2, 3, 4, 3, 2, 1]) / 256
    with h5py.File(tmp_path / "psf.mat", "w", userblock_size=512) as file:
        file["psf"] = kernel.T
        file["psf"].attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "psf.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    seen = ered_onnx.degrade(face, "deblur", kernel=kernel, noise=2)
    Image.fromarray(as_bytes(seen)).save(tmp_path / "in.png")
    files = (tmp_path / "in.png", "-o", tmp_path / "out.png", "--psf", tmp_path / "psf.mat")
    assert run("deblur", *files).status == 0
    assert gain(np.asarray(Image.open(tmp_path / "out.png")) / 255, seen, face) > 3


def test_upscaling(face):
    small = ered_onnx.degrade(face, "sr", scale=2, noise=1)
    repeated = small.repeat(2, 0).repeat(2, 1)
    assert gain(ered_onnx.restore(small, "sr", scale=2).image, repeated, face) > 3


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "bmp", "tif", "npy", "fits"])
def test_denoising_reads_and_writes_each_format(run, face, tmp_path, suffix):
    clean = face[:64, :64, 1]
    seen = ered_onnx.degrade(clean, "denoise", noise=20)
    Image.fromarray(as_bytes(seen)).save(tmp_path / "in.png")
    between, last = tmp_path / f"between.{suffix}", tmp_path / "last.png"
    assert run("denoise", tmp_path / "in.png", "-o", between).status == 0
    assert run("denoise", between, "-o", last, "--noise", 1).status == 0
    result = np.asarray(Image.open(last))
    assert gain(np.atleast_3d(result)[..., 0] / np.iinfo(result.dtype).max, seen, clean) > 5


def test_a_fax_is_read_and_a_truncated_file_is_refused(tmp_path):
    Image.fromarray(np.eye(9) > 0).save(tmp_path / "fax.tif", compression="group4")
    np.testing.assert_array_equal(read_array(tmp_path / "fax.tif"), np.eye(9))
    Image.new("RGB", (30, 20), "red").save(tmp_path / "cut.dds")
    os.truncate(tmp_path / "cut.dds", 900)
    with pytest.raises(ered_onnx.InputError):
        read_array(tmp_path / "cut.dds")


def test_despeckling_keeps_georeferencing(run, tmp_path):
    import rasterio

    speckle = np.random.default_rng(0).exponential(size=(1, 96, 96)).astype(np.float32)
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    layout = {"width": 96, "height": 96, "count": 1, "dtype": "float32", "compress": "lzw"}
    with rasterio.open(tmp_path / "in.tif", "w", **layout, **place) as file:
        file.write(speckle)
    files = (tmp_path / "in.tif", "-o", tmp_path / "out.tif")
    assert run("despeckle", *files, "--sar", "intensity").status == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.crs, file.transform) == (place["crs"], place["transform"])
        assert file.read().std() < 0.25 and abs(file.read().mean() - 1) < 0.05


@pytest.mark.parametrize(
    ("task", "how"),
    [
        ("deblur", {"kernel": "line:5,20", "noise": 3, "tone_curve": "none"}),
        ("sr", {"scale": 2, "kernel": "bicubic", "noise": 2}),
    ],
)
def test_a_bundle_gives_the_image_of_restore(face, tmp_path, task, how):
    seen = ered_onnx.degrade(face[:40, :48], task, **how).astype(np.float32)
    session = opened(ered_onnx.bundle(tmp_path / "b.onnx", task, **how))
    expected = ered_onnx.restore(seen, task, denoiser=ered_onnx.Denoiser(precision="full"), **how)
    np.testing.assert_allclose(
        session.run(None, {"observation": seen})[0], expected.image, atol=2e-3
    )


@pytest.mark.parametrize(
    ("task", "how"),
    [
        ("deblur", {"tone_curve": "srgb"}),
        ("sr", {"kernel": "auto"}),
        ("denoise", {}),
        ("despeckle", {"sar": "amplitude"}),
    ],
)
def test_every_other_kind_of_bundle_runs(face, tmp_path, task, how):
    bundle = ered_onnx.bundle(tmp_path / "b.onnx", task, **how)
    image = face[:40, :48, 0] + 0.1 if task == "despeckle" else face[:40, :48]
    given = {"observation": image, "kernel": [[1, 1]], "noise": [3], "looks": [4]}
    result = opened(bundle).run(None, {name: np.float32(given[name]) for name in bundle.inputs})[0]
    assert abs(result.mean() - image.mean()) < 0.05


def test_the_service(face, tmp_path):
    seen = ered_onnx.degrade(face, "denoise", noise=10).clip(0, 1)
    with serving(tmp_path) as server:
        response = server.restore(files={"image": ("in.png", encoded(seen))}, **QUICK)
        assert server.client.get("/openapi.json").status_code == response.status_code == 200
    assert gain(np.asarray(Image.open(io.BytesIO(response.content))) / 255, seen, face) > 3


def test_the_doctor_is_content(run):
    assert run("doctor").status == 0
