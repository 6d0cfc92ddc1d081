"""Z-stacks: quality beside Richardson-Lucy, the gain from turns, time and memory."""

import argparse
import math
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import fft, ndimage, signal

import ered_onnx
from ered_onnx._physics.volume.convolution import Convolution, corner, grid_shape
from ered_onnx._physics.volume.counts import RichardsonLucy, first_root
from ered_onnx._physics.volume.diffraction import Objective, computed_psf
from ered_onnx._types import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "training"))
from toolkit.specimens import drawn_psfs, drawn_stack, specimens

OPTICS = {"na": 1.3, "immersion": 1.515, "wavelength": 520, "voxel_size": (250, 100)}
OWN, FFDNET = (ered_onnx.Denoiser(x, "cpu", threads=1) for x in (None, "ffdnet-color"))


def decibels(volume: Array, truth: Array) -> float:
    return 10 * math.log10(float(truth.max()) ** 2 / np.mean((volume - truth.astype(float)) ** 2))


def restored(counts: Array, **settings: Any) -> Array:
    how: dict[str, Any] = {"task": "deblur", "denoiser": OWN} | settings
    return ered_onnx.restore(counts, volume=True, **how).image


def cases(data: Path) -> Iterator[tuple[str, Array, Array, Array]]:
    """The name, counts, truth and PSF of each simulated stack."""
    for path in sorted((data / "stacks").glob("*_truth.tif")):
        name = path.stem.removesuffix("_truth")
        names = (name, path.stem, f"psf_{name.split('_')[1]}")
        counts, truth, psf = (tifffile.imread(path.with_stem(stem)) for stem in names)
        yield name, counts, truth, psf


def best_richardson_lucy(counts: Array, truth: Array, psf: Array) -> float:
    """With momentum and open borders, at whichever of 150 steps is closest to the truth."""
    blur, counts = Convolution(psf, counts.shape), counts.astype(np.float32)
    flat = np.full(blur.grid, np.sqrt(counts.mean()), np.float32)
    best = -np.inf
    for start in (flat, first_root(counts, blur.grid)):
        fit, scores = RichardsonLucy(blur, counts, start, 1, 1.0), list[float]()
        while len(scores) < 150 and (len(scores) < 5 or scores[-1] > max(scores) - 0.3):
            scores.append(decibels(fit.first_guess(0.0)[corner(truth.shape)] ** 2, truth))
        best = max(best, *scores)
    return best


def table(columns: str, rows: dict[str, list[float]]) -> None:
    print(f"| | {columns} |")
    for name, row in (rows | {"mean": np.mean(list(rows.values()), 0).tolist()}).items():
        print(f"| {name} | " + " | ".join(f"{x:.2f}" for x in row) + " |", flush=True)


def quality(data: Path) -> None:
    rows = {}
    for name, counts, truth, psf in cases(data):
        result = restored(counts, kernel=psf)
        computed = restored(counts, microscope=name.split("_")[1], **OPTICS)
        scores = [decibels(x, truth) for x in (counts, result, computed)]
        rows[name] = [*scores, 100 * (result.sum() / truth.sum() - 1)]
    table("observed | given PSF | computed PSF | light, %", rows)


def drawn(data: Path) -> None:
    """Other optics and specimens, drawn as for training but from other seeds."""
    rng, bank, rows = np.random.default_rng(77), specimens(16, 77), {}
    for number in range(16):
        case = drawn_stack(rng, bank, drawn_psfs(rng), (20, 52, 52))
        best = best_richardson_lucy(case.counts, case.truth, case.psf)
        ours = decibels(restored(case.counts, kernel=case.psf), case.truth)
        rows[f"{number}: peak {case.blurred.max():.0f}"] = [best, ours, ours - best]
    table("Richardson-Lucy's best | ours | gain", rows)


def turns(data: Path) -> None:
    rows = {}
    for name, counts, truth, psf in cases(data):
        ways = [{"denoiser": x, "transform": t} for x in (OWN, FFDNET) for t in ("none", None)]
        ways += [{"quality": "draft"}, {"quality": "best"}]
        rows[name] = [decibels(restored(counts, kernel=psf, **way), truth) for way in ways]
    table("no turns | turns | FFDNet, no turns | FFDNet, turns | draft | best", rows)


def algorithm_1(data: Path) -> None:
    rows = {
        name: [decibels(restored(counts, kernel=psf, method="ered"), truth)]
        for name, counts, truth, psf in cases(data)
    }
    table("Algorithm 1", rows)


def denoising(data: Path) -> None:
    """What the stacks' noise hides is not on file, so each truth is blurred and counted anew."""
    rows = {}
    for name, _, truth, psf in cases(data):
        padded = np.pad(truth, [(side // 2,) * 2 for side in psf.shape], "reflect")
        clean = signal.fftconvolve(padded, psf, "valid").clip(0)
        counts = np.random.default_rng(0).poisson(clean).astype(np.float32)
        how: dict[str, Any] = {"denoiser": OWN, "gain": 1, "offset": 0, "read_noise": 0}
        planes = np.stack([ered_onnx.restore(x, "denoise", **how).image for x in counts])
        results = [planes, *(restored(counts, task="denoise", transform=x) for x in ("none", None))]
        rows[name] = [decibels(x, clean) for x in (counts, *results)]
    table("observed | plane by plane | volume, no turns | volume", rows)


def captured(data: Path) -> None:
    """A widefield nucleus against its confocal twin, and a computed PSF against a bead."""
    pair = tifffile.imread(data / "real/stacks/nucleus_confocal_widefield.tif")
    optics = {"na": 1.2, "immersion": 1.333, "wavelength": 455, "voxel_size": (499, 512)}
    twin = ndimage.gaussian_filter(pair[:, 0].astype(float), 0.7).ravel()
    for volume in (pair[:, 1], restored(pair[:, 1], microscope="widefield", **optics)):
        print(f"correlation with the confocal twin: {np.corrcoef(volume.ravel(), twin)[0, 1]:.3f}")
    from ered_onnx._physics.volume.beads import psf_from

    bead = psf_from(tifffile.imread(data / "real/stacks/bead.tif"))[0]
    z, y, x = (side // 2 for side in bead.shape)
    model = computed_psf(Objective(0.85, 1.0), 0.52, (0.3, 0.13, 0.13), (z, y, x))
    print(
        f"bead and computed PSF: correlation {np.corrcoef(bead.ravel(), model.ravel())[0, 1]:.3f}"
    )
    for name, psf in (("bead", bead), ("computed", model)):
        lines = ((psf[:, y, x], 300), (psf[z, y], 130))
        widths = [nm * signal.peak_widths(v, [v.argmax()])[0][0] for v, nm in lines]
        print(
            "{}: {:.0f} nm along the axis and {:.0f} across, at half height".format(name, *widths)
        )


def _large_planes(data: Path, shape: tuple[int, int, int]) -> Iterator[Array]:
    """A widefield stack, repeated in mirror image to this shape."""
    counts = tifffile.imread(data / "stacks/filaments_widefield_2000.tif")
    deep = np.pad(counts, [(0, shape[0] - len(counts)), (0, 0), (0, 0)], "symmetric")
    return (np.pad(x, [(0, side - 80) for side in shape[1:]], "symmetric") for x in deep)


def speed(data: Path) -> None:
    """In seconds of the process's CPU time. Run it on one core."""
    counts = np.stack(list(_large_planes(data, (40, 512, 512))))
    psf = tifffile.imread(data / "stacks/psf_widefield.tif")
    began = time.process_time()
    restored(counts, kernel=psf)
    ours, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    grid, frame = grid_shape(counts.shape, psf.shape), corner(counts.shape)
    transfer, x = fft.rfftn(psf, grid), np.ones(grid, np.float32)
    back, ratio, steps = transfer.conj(), np.zeros(grid, np.float32), 10
    began = time.process_time()
    for _ in range(steps):
        ratio[frame] = counts / fft.irfftn(fft.rfftn(x) * transfer, grid)[frame].clip(1e-3)
        x *= fft.irfftn(fft.rfftn(ratio) * back, grid).clip(1e-3)
    plain = (time.process_time() - began) * 50 / steps
    print(f"{ours:.1f} s in {peak / 2**20:.2f} GiB; 50 plain steps on {grid} take {plain:.1f} s")


def memory(data: Path, share: float = 0.04) -> None:
    """The peak, in a process of its own, over this share of the work on 2048×2048×60."""
    done = []

    def advance(fraction: float) -> None:
        done.append(fraction)
        if sum(done) > share:
            raise KeyboardInterrupt

    with tempfile.TemporaryDirectory() as folder, suppress(KeyboardInterrupt):
        source, shape = Path(folder) / "in.tif", (60, 2048, 2048)
        tifffile.imwrite(source, _large_planes(data, shape), shape=shape, dtype="u2")
        how: dict[str, Any] = {"kernel": data / "stacks/psf_widefield.tif", "denoiser": OWN}
        ered_onnx.restore_file(source, source.with_stem("out"), "deblur", advance=advance, **how)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{peak:.2f} GiB over the first {sum(done):.1%} of the work, in {len(done)} steps")


def main() -> None:
    every = (memory, speed, quality, drawn, turns, algorithm_1, denoising, captured)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.data)


if __name__ == "__main__":
    main()
