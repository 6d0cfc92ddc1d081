"""The text in which the command line and the service report a run."""

from collections.abc import Callable, Mapping
from functools import partial

from ered_onnx._notes import Note
from ered_onnx._physics.psf import PsfGrid, RadiusMap
from ered_onnx._records.decisions import INSTRUMENT
from ered_onnx._records.results import Run
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings
from ered_onnx._records.used import record_of

_MOST_NAMED = 4  # pages, beside one note


def _kernel(settings: Settings) -> str:
    if settings.volume:
        return "computed a {2}×{1}×{0} PSF".format(*settings.kernel.shape)
    height, width = settings.kernel.shape[:2]
    if (record := record_of(settings)) and isinstance(record.psf, RadiusMap):
        return f"estimated defocus with a radius of up to {record.psf.values.max():.1f}"
    if record and isinstance(record.psf, PsfGrid):
        rows, cols = record.psf.values.shape[:2]
        return f"estimated {cols}×{rows} PSFs of up to {width}×{height}"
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
    "correlation": lambda s: "estimated correlation {:.2f}/{:.2f}".format(*s.correlation),
}


def _taken(run: Run) -> str:
    """Name what came from an earlier run's report, or return ""."""
    record = record_of(run.settings)
    origins = record.origins if record else {}
    names = [name for name, x in INSTRUMENT.items() if "report" in map(origins.get, x)]
    return f"took the {' and '.join(names)} from the report" if names else ""


def facts(run: Run) -> list[str]:
    """What was estimated, what it cost and how it scored, as short phrases."""
    told = [tell(run.settings) for name, tell in _ESTIMATES.items() if name in run.estimated]
    told += [_taken(run), "unchanged" * (run.outcome == "unchanged")]
    told.append(f"{run.calls} denoiser call{'s' * (run.calls != 1)} in {run.seconds:.1f} s")
    if run.psnr is not None:
        told.append(f"PSNR {run.psnr:.2f} dB")
    if run.ssim is not None:
        told.append(f"SSIM {run.ssim:.4f}")
    return list(filter(None, told))


def outcome(runs: Mapping[str, Run]) -> str:
    """Return the outcome of a file's pages together: "doubtful" if they differ, "" for none."""
    first, *others = {run.outcome for run in runs.values()} or {""}
    return "doubtful" if others else first


def notes(runs: Mapping[str, Run]) -> list[Note]:
    """Return the notes of a file's pages, each once. One that not all have names its pages."""
    pages: dict[str, list[str]] = {}
    for page, run in runs.items():
        for note in dict.fromkeys(run.notes):
            pages.setdefault(note, []).append(page)
    told = []
    for note, names in pages.items():
        assert isinstance(note, Note)
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        where = f"[{', '.join(names[:_MOST_NAMED])}{more}] " * (len(names) < len(runs))
        told.append(Note(note.code, where + note, note.doubt))
    return told
