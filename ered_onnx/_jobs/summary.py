"""The text in which the command line and the service report a run."""

from collections.abc import Callable, Mapping
from functools import partial

from ered_onnx._physics.kernel_grid import grid_of
from ered_onnx._records.results import Run
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings


def _kernel(settings: Settings) -> str:
    height, width = settings.kernel.shape[:2]
    if (grid := grid_of(settings.kernel)) is not None:
        return f"estimated {grid.shape[1]}×{len(grid)} PSFs of up to {width}×{height}"
    return f"estimated a {width}×{height} PSF" if settings.kernel.size > 1 else ""


def _photon_number(name: str, settings: Settings) -> str:
    values = getattr(settings, name)
    text = "/".join(f"{x:.4g}" for x in (values if isinstance(values, tuple) else [values]))
    return f"estimated {name.replace('_', ' ')} {text}"


#: How each name in `Run.estimated` is told, in this order. An empty text is left out.
_ESTIMATES: dict[str, Callable[[Settings], str]] = {
    "kernel": _kernel,
    "noise": lambda s: f"estimated noise {s.noise:.3g}",
    **{name: partial(_photon_number, name) for name in PHOTON_NUMBERS},
    "tone_curve": lambda s: f"chose tone curve {s.tone_curve}",
    "looks": lambda s: f"estimated looks {s.looks:.3g}",
    "correlation": lambda s: "estimated correlation {:.2f} down and {:.2f} across".format(
        *s.correlation
    ),
}


def facts(run: Run) -> list[str]:
    """What was estimated, what it cost and how it scored, as short phrases."""
    told = [tell(run.settings) for name, tell in _ESTIMATES.items() if name in run.estimated]
    told.append(f"{run.calls} denoiser call{'s' * (run.calls != 1)} in {run.seconds:.1f} s")
    if run.psnr is not None:
        told.append(f"PSNR {run.psnr:.2f} dB")
    if run.ssim is not None:
        told.append(f"SSIM {run.ssim:.4f}")
    return list(filter(None, told))


def notes(runs: Mapping[str, Run]) -> list[str]:
    """The notes of a file's pages, each once."""
    return list(dict.fromkeys(note for run in runs.values() for note in run.notes))
