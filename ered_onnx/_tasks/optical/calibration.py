"""Reading an image's black, white, greyness and defects off its values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._measures import levels
from ered_onnx._measures.defects import DefectTest, rough_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.sample import Sample, draw_sample, varies, without_holes
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import Settings
from ered_onnx._types import Array
from ered_onnx.errors import InputError

LARGEST = 1e15  # beyond it, squares overflow single precision
#: In a sharp image, a glint or a dot may differ from its surroundings by this share of white.
SHARP_DETAIL = 0.4
FAR_ABOVE = 2.5  # times white, which neither noise nor ringing takes a photograph to
_OWN_LEVELS = 1 / 8  # a page that spans less of its file's range gets a range of its own


@dataclass(frozen=True)
class Calibration:
    observation: Observation
    #: With black and white filled in, where they are those that its noise levels refer to.
    settings: Settings
    notes: tuple[str, ...]
    #: What a noise level of 1 is, between black at 0 and white at 1.
    per_level: float
    #: N×h×w[×3] on the scale of the observation's values, with holes.
    sample: Array
    #: Whether the image is a flat sky with a few bright points.
    sparse: bool

    def patches(self) -> Array:
        """Black at 0, white at 1, and valid pixels alone."""
        return without_holes(self.observation.screened(self.sample)[0])


def _sampled(observation: Observation) -> tuple[Observation, Sample]:
    sample = draw_sample(observation.values, to_edges=True)
    marker = levels.find_marker(sample, observation.full_scale)
    if marker is None:
        return observation, sample
    observation = replace(observation, marker=marker)
    return observation, draw_sample(observation, to_edges=True)


def calibrate(observations: Sequence[Observation], settings: Settings) -> Iterator[Calibration]:
    """The pages of a file share their levels. All are read first, so damage shows at once."""
    first, extents = observations[0], []
    for observation in observations:
        page, sample = _sampled(observation)
        empty = math.isnan(sample.lowest)
        extents.append(None if empty else levels.find_extent(sample, page.full_scale))
    if not any(extents):
        raise InputError(f"{first.name} has no valid pixel: all are nodata, NaN or infinity")
    types = [observation.full_scale for observation in observations]
    for observation, extent in zip(observations, extents, strict=True):
        if len(observations) > 1:  # the samples of a long stack would fill the memory
            page, sample = _sampled(observation)
        alike = (x for x, kind in zip(extents, types, strict=True) if kind == page.full_scale)
        whole = levels.joined([x for x in alike if x] or [levels.Extent(0, page.full_scale, 0)])
        _check(whole, settings, first.name)
        own = extent if extent and 0 < extent.span < _OWN_LEVELS * whole.span else whole
        yield _calibrated(page, sample, own, whole, settings)


def _check(extent: levels.Extent, settings: Settings, name: str) -> None:
    black, white = settings.black, settings.white
    if (peak := max(-extent.low, extent.high)) > LARGEST:
        raise InputError(f"{name} holds {peak:.3g}, and an image's white is about 1")
    if white is None and black is not None and extent.high < black:
        raise InputError(f"{name} holds only values below --black {black:g}")
    if white is None:
        return
    black = min(extent.low, 0) if black is None else black
    if extent.high - black > 1000 * (white - black) or white <= black:
        raise InputError(f"{name} holds values far above --white {white:g}")
    if white - extent.low > 1000 * (white - black):
        raise InputError(f"{name} holds values far below --black {black:g}")


def _calibrated(
    page: Observation, sample: Sample, own: levels.Extent, whole: levels.Extent, settings: Settings
) -> Calibration:
    full_scale = page.full_scale
    black, white = levels.infer_levels(own, full_scale, settings.black, settings.white)
    # A colour PSF tints a grey image.
    grey = sample.grey and np.ndim(settings.kernel) < 3
    page = replace(page, black=black / full_scale, white=white / full_scale, grey=grey)
    page = replace(page, peak=(sample.highest - page.black) / (page.white - page.black))
    patches = sample.patches[varies(sample.patches)] if page.marker else sample.patches
    noise = rough_noise(page.screened(patches[:16])[0])
    page = replace(page, defect_test=DefectTest(SHARP_DETAIL, noise))
    # No photograph has its black anywhere but at zero, or values far above its white.
    offset = black != 0 and None in (settings.black, settings.white)
    unbounded = offset or page.peak > FAR_ABOVE or (full_scale == 1 and 4 < white != 255)
    stated = page.tone.curve if page.tone else None
    sparse = levels.is_sparse(page.normalised(patches[:32]), noise, page.peak)
    # Lights that fill the type's range may as well be a photograph's lamps.
    starry = sparse and sample.highest != 1
    page = replace(page, linear=stated == "linear" if stated else unbounded or starry)

    inferred = levels_note(black, white, full_scale, settings)
    notes = inferred
    if page.marker is not None:
        notes += (f"taking {page.marker * full_scale:g} as nodata: it is far from all else",)
    resolved = replace(settings, black=black, white=white)
    calibration = Calibration(page, resolved, notes, 1 / 255, patches, sparse)
    if not inferred or not settings.noise:
        return calibration
    meant = _noise_scale(calibration, whole, settings)
    if meant == white - black:
        return calibration
    return replace(calibration, settings=settings, per_level=meant / (white - black) / 255)


def levels_note(black: float, white: float, full_scale: float, given: Settings) -> tuple[str, ...]:
    """What was inferred, where that is not the range of the type."""
    found = {"black": (black, 0), "white": (white, full_scale)}
    names = [k for k, (x, usual) in found.items() if x != usual and getattr(given, k) is None]
    taken = " and ".join(f"{found[name][0]:g} as {name}" for name in names)
    flags = " and ".join(f"--{name}" for name in names)
    return (f"taking {taken} ({flags} change{' them' if names[1:] else 's it'})",) if names else ()


def _noise_scale(calibration: Calibration, whole: levels.Extent, given: Settings) -> float:
    """The stored range that a given noise level is meant for. The image's noise tells which."""
    page, resolved = calibration.observation, calibration.settings
    assert given.noise and resolved.white is not None and resolved.black is not None
    span = resolved.white - resolved.black
    if given.white is not None:
        return given.white if given.white > 0 else span
    usual = levels.usual_white(whole.high, page.full_scale)
    scales = [span, page.full_scale, *([usual] if whole.within(0, 2 * usual) else [])]
    measured = NoiseReading.of(calibration.patches(), None, page.lossy).white * span
    errors = abs(np.log(np.multiply(scales, given.noise / max(measured, 1e-30))))
    return scales[errors.argmin()]
