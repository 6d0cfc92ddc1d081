"""Small z-stacks for the tests, drawn in a way that no model was trained on."""

import numpy as np
import tifffile
from scipy import signal

from ered_onnx._files.frames import Frame
from ered_onnx._files.microscopy import ome
from ered_onnx._files.microscopy.hyperstack import Channel, Hyperstack, numbered
from ered_onnx._physics.volume.optics import Optics

VOXEL = (0.25, 0.1, 0.1)
OPTICS = Optics("confocal", 1.3, 1.515, 520.0, 488.0, 1.0)


def gaussian(shape, widths, centre=None):
    centre = [side // 2 for side in shape] if centre is None else centre
    axes = zip(np.ogrid[tuple(map(slice, shape))], centre, widths, strict=True)
    return np.exp(-sum(((places - middle) / width) ** 2 for places, middle, width in axes) / 2)


PSF = gaussian((9, 11, 11), (1.3, 1.3, 1.3))
PSF /= PSF.sum()


def specimen(shape, peak, seed=0):
    """Blobs and rods on a faint background."""
    rng = np.random.default_rng(seed)
    count = max(np.prod(shape) // 1200, 3)
    light = sum(
        gaussian(shape, rng.choice([0.8, 1.2, 4], 3), rng.uniform(0, shape)) for _ in range(count)
    )
    return 2 + peak * light / light.max()


def observed(shape=(12, 32, 32), peak=200, psf=PSF, seed=0):
    """Photon counts, their expectation and the truth, which goes on beyond all six sides."""
    scene = specimen(np.add(shape, psf.shape) - 1, peak, seed)
    blurred = signal.fftconvolve(scene, psf, "valid")
    truth = scene[tuple(slice(n // 2, n // 2 + x) for n, x in zip(psf.shape, shape, strict=True))]
    return np.random.default_rng(seed).poisson(blurred).astype(np.uint16), blurred, truth


def gain(result, before, truth):
    """In decibels."""
    return 10 * np.log10(np.mean((before - truth) ** 2) / np.mean((result - truth) ** 2))


def write_imagej(path, array, axes="ZYX", voxel=VOXEL, **more):
    metadata = {"axes": axes, "spacing": voxel[0], "unit": "um"} | more
    dots = (1 / voxel[2], 1 / voxel[1])
    tifffile.imwrite(path, array, imagej=True, resolution=dots, metadata=metadata)
    return path


def write_ome(path, array, channels=None):
    """T×C×Z×Y×X, with optics."""
    planes = numbered("TCZ", dict(zip("TCZ", array.shape, strict=False)))
    stack = Hyperstack(planes, channels or (Channel(optics=OPTICS),), voxel=VOXEL)
    pages = array.reshape(-1, *array.shape[3:])
    text = ome.described([stack], [Frame.of(page[..., None]) for page in pages])
    tifffile.imwrite(path, pages, description=text, metadata=None, photometric="minisblack")
    return path
