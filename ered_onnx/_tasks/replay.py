"""A record before any rule has run: what the user has given, and what an earlier run supplies."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._measures.sample import Sample
from ered_onnx._notes import Note, coded
from ered_onnx._physics.psf import ColourPsf, psf_of
from ered_onnx._records.decisions import INSTRUMENT, Decisions
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.reports import EarlierRun, is_same
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings
from ered_onnx._records.used import given_entries, photon_numbers, record_of
from ered_onnx._types import Denoise
from ered_onnx.errors import InputError

_OF_DENOISER = ("model", "model_sha256", "precision")
_AVERAGED = Note("psf-averaged", "the image is grey, so the kernel's channels are averaged")
_OWN_PSFS = Note(
    "from-report", "the report's images differ in their PSFs, so none is taken from it"
)


def digest_of(observation: Observation, sample: Sample) -> str:
    """Return a hash by which an image is known again, from its shape, extremes and sample."""
    digest = hashlib.sha256(repr((observation.shape, sample.lowest, sample.highest)).encode())
    digest.update(np.ascontiguousarray(sample.patches).data)
    return digest.hexdigest()[:32]


def first_record(
    asked: Settings, denoiser: Denoise, observation: Observation, digest: str
) -> Decisions:
    """Return the record that the rules start from, for the image with this digest."""
    given = replace(_given(asked, observation), image=digest)
    return with_earlier(given, asked, denoiser, observation)


def with_earlier(
    given: Decisions, asked: Settings, denoiser: Denoise, observation: Observation
) -> Decisions:
    """Add to what the settings decide the denoiser's entries, and those of an earlier run."""
    given, digest = given.settling("user", **_of_denoiser(denoiser)), given.image
    if record := record_of(asked):
        same = _matching([record], digest)
        if same and _of_denoiser(denoiser) == _theirs(same, _OF_DENOISER):
            return _replayed(same)
    report = asked.from_report
    if not isinstance(report, EarlierRun):
        return given
    same = _matching([record for _, record in report.pages], digest)
    given = _with_their_model(given, same or report.pages[0][1], report.name)
    if same and _agrees(given, same):
        # The user's own objects, such as a transformation, are only named in a file.
        return replace(given.over(_replayed(same)), notes=same.notes)
    records = [record for page, record in report.pages if page == observation.page]
    records = [same] if same else records or [record for _, record in report.pages]
    return _with_instrument(given, records, observation, same is not None)


def _given(asked: Settings, observation: Observation) -> Decisions:
    """Return a record of what the settings decide."""
    given = Decisions(task=asked.task).settling("user", **given_entries(asked))
    kernel, told = loaded_kernel(asked.kernel)
    if kernel is None:
        return given
    psf, notes = psf_of(kernel), coded("psf-cleaned", told)
    if isinstance(psf, ColourPsf) and len(observation.shape) == 2:
        psf, notes = psf_of(psf.grey), (*notes, _AVERAGED)
    return given.settling("user", *notes, psf=psf)


def _of_denoiser(denoiser: Denoise) -> dict[str, Any]:
    """Return the entries that the user decided by passing this denoiser."""
    if not isinstance(denoiser, Denoiser):
        return {"model": ""}
    entries: dict[str, Any] = {"precision": "full"} if denoiser._precision == "full" else {}
    if denoiser._model in shipped_models():
        return entries | {"model": denoiser._model}
    if denoiser._model is not None:
        return entries | {"model": Path(denoiser._model).name, "model_sha256": denoiser.sha256}
    return entries


def _theirs(record: Decisions, names: Sequence[str]) -> dict[str, Any]:
    """Return those of the named entries that the user of an earlier run had decided."""
    return {name: getattr(record, name) for name in names if record.origins.get(name) == "user"}


def _with_their_model(given: Decisions, record: Decisions, name: str) -> Decisions:
    """Add the model and the precision that the earlier run was given, where today's are open."""
    theirs = _theirs(record, ("model", "precision"))
    own = "model" in theirs and (record.model_sha256 or record.model not in shipped_models())
    if own and given.is_open("model"):
        what = f"the model {record.model}" if record.model else "a denoiser of your own"
        raise InputError(f"{name} was made with {what}: give that, or another, with --model")
    return given.settling("user", **theirs)


def _matching(records: Sequence[Decisions], digest: str) -> Decisions | None:
    """Find the record of the image with this digest, among the dates of a series too."""
    every = (x for record in records for x in (record, *(record.parts if record.series else ())))
    return next((record for record in every if record.image == digest), None)


def _values(record: Decisions, names: Sequence[str]) -> dict[str, Any]:
    """Return the named entries, with the photon numbers of any parts gathered into tuples."""
    values = vars(record) | photon_numbers(record)
    return {name: values[name] for name in names}


def _agrees(given: Decisions, record: Decisions, names: Sequence[str] | None = None) -> bool:
    """Tell whether today's user asks for what the record has, in these entries or in all."""
    names = [*given.origins, *record.origins] if names is None else names
    values = _values(record, [name for name in names if not given.is_open(name)])
    if "transform" in values and not isinstance(given.transform, str):
        values["transform"] = given.transform
    return _theirs(record, names).keys() <= values.keys() and all(
        is_same(getattr(given, name), value) for name, value in values.items()
    )


def _replayed(record: Decisions) -> Decisions:
    """Return the record with what was estimated then marked as coming from the report."""
    origins = {name: "report" if x == "estimate" else x for name, x in record.origins.items()}
    return replace(record, origins=origins, parts=tuple(map(_replayed, record.parts)))


def _with_instrument(
    given: Decisions, records: Sequence[Decisions], observation: Observation, same: bool
) -> Decisions:
    """Add the PSF, noise and curve of the typical record, where the user has not overridden them.

    `same` says that the records are of this very image.
    """
    usable = [x for x in records if not x.declined or not x.strength] or records
    record = sorted(usable, key=lambda x: x.noise or x.looks or 0)[len(usable) // 2]
    groups = [name for name, entries in INSTRUMENT.items() if _agrees(given, record, entries)]
    left, notes = set[str](), list[Note]()
    if psf := record.psf:
        alike = all(is_same(psf, other.psf) for other in usable)
        fits = psf.blurs and (same or not psf.of_scene)
        fits &= (given.scale or record.scale) == record.scale
        if not (alike and fits and "PSF" in groups):
            # The level includes that PSF's error, and no curve is chosen without a blur.
            left = {*INSTRUMENT["PSF"], "noise", "noise_range", "camera_noise", "noise_spectrum"}
            left |= set() if record.gain is not None else {"noise_model"}
            left |= set() if psf.blurs else {*INSTRUMENT["tone curve"]}
            notes += [_OWN_PSFS] if not alike and given.is_open("psf") else []
    if not record.is_open("full_scale") and record.full_scale != observation.full_scale:
        # Stored values mean something else in another type.
        photon = photon_numbers(record)["gain"] is not None
        left |= {*INSTRUMENT["noise"]} if photon else {"noise_range"}
    names = [name for group in groups for name in INSTRUMENT[group] if name not in left]
    entries = {
        name: value
        for name, value in _values(record, names).items()
        if value is not False
        and (record.origins.get(name, "default") != "default" or name in _gathered(record))
    }
    if "noise" in entries and record.origins["noise"] != "user" and "noise_range" in names:
        entries["noise_range"] = record.noise_range
    else:
        entries.pop("noise_range", None)
    return given.settling("report", *notes, **entries)


def _gathered(record: Decisions) -> tuple[str, ...]:
    """Return the names of the entries whose values a record's parts hold for it."""
    return PHOTON_NUMBERS if record.parts and not record.series else ()
