"""Draw a specimen, take a widefield stack of it, and show that before and after deconvolution."""

import sys
from pathlib import Path

import numpy as np
from scipy import signal

import ered_onnx
from ered_onnx._files.images import write_array
from ered_onnx._jobs.plot import joined
from ered_onnx._jobs.volume_views import busiest_place, sections
from ered_onnx._physics.volume.optics import Optics

sys.path.insert(0, str(Path(__file__).parent / "training"))
from toolkit.specimens import specimens

VOXEL, PEAK = (0.25, 0.1, 0.1), 600


def main() -> None:
    filaments, cells, spots = specimens(3, seed=11)
    psf = Optics("widefield", 1.3, 1.515, 520).psf(VOXEL)
    scene = 0.01 + filaments + 0.4 * cells + spots
    blurred = signal.fftconvolve(np.pad(scene, [(0, 0), (20, 20), (20, 20)], "wrap"), psf, "valid")
    scale = PEAK / blurred.max()
    counts = np.random.default_rng(0).poisson(scale * blurred)
    result = ered_onnx.restore(counts, "deblur", volume=True, kernel=psf).image
    truth = scale * scene[len(psf) // 2 : -(len(psf) // 2)]
    white, place = np.quantile(truth, 0.998), busiest_place(truth)
    shown = {"observed": counts / PEAK, "deblur": result / white, "truth": truth / white}
    columns = [sections(x, title, place, VOXEL[0] / VOXEL[2]) for title, x in shown.items()]
    write_array(Path(__file__).parents[1] / "docs/images/volumes.jpg", joined(columns, 1) / 255)


if __name__ == "__main__":
    main()
