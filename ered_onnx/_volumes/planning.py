"""From the user's settings and a channel of a z-stack to that channel's record."""

import hashlib
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ered_onnx._notes import Note
from ered_onnx._physics.volume.psf import VolumePsf
from ered_onnx._records.choices import PER_CHANNEL, VOLUME_OPTIONS
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.reports import EarlierRun
from ered_onnx._records.settings import Settings
from ered_onnx._records.used import given_entries
from ered_onnx._records.values import flag
from ered_onnx._records.volume_kernel import VolumeKernel
from ered_onnx._tasks.replay import with_earlier
from ered_onnx._tasks.rules import decide
from ered_onnx._types import Denoise
from ered_onnx._volumes.channel import StackChannel
from ered_onnx._volumes.rules import OPTICS, RULES, VolumeCase, voxel_of
from ered_onnx.errors import InputError

_TAKEN = (
    *VOLUME_OPTIONS, *PER_CHANNEL, "task", "strength", "from_report", "kernel", "nodata",
    "clipping", "method", "quality", "transform", "iterations", "step", "decay", "lambda_", "sigma",
    "final_lambda", "final_sigma", "seed", "tile",
)  # fmt: skip
#: The values of other settings that say what a volume has anyway.
_IMPLIED = {"noise_model": "photon", "boundary": "open", "linear": True, "tone_curve": "none"}


def for_planes_only(asked: Settings) -> list[str]:
    """The options among those given that a volume does not take."""
    names = (field.name for field in fields(asked) if field.name not in _TAKEN)
    others = [x for x in names if getattr(asked, x) not in (None, "auto", _IMPLIED.get(x))]
    return [*map(flag, others), *["--gain 0"] * bool(np.any(np.equal(asked.gain, 0)))]


def _own(name: str, values: Any, channel: StackChannel) -> Any:
    """This channel's value of a setting that has one for all channels, or one for each."""
    if not isinstance(values, tuple | list):
        return values
    if len(values) not in (1, channel.count):
        raise InputError(
            f"{flag(name)} is for {len(values)} channels, and {channel.name} has {channel.count}"
        )
    return values[channel.index % len(values)]


def _given_psf(asked: Settings, channel: StackChannel) -> tuple[VolumePsf, list[Note]]:
    kernel, voxel = asked.kernel, voxel_of(asked.voxel_size) or channel.voxel
    if not isinstance(kernel, VolumeKernel):
        raise InputError("a volume needs a PSF with several planes; a 2D PSF acts plane by plane")
    values, cleaning = _own("psf", kernel.cleaned, channel)
    own = voxel_of(asked.psf_voxel_size) or kernel.voxel
    psf, notes = VolumePsf(np.asarray(values, np.float64), own).fitted(voxel)
    if bool(own) != bool(voxel) and kernel.file:
        option = "--psf-voxel-size" if voxel else "--voxel-size"
        text = f"the PSF and the stack are taken to have the same voxels; if not, give {option}"
        notes.append(Note("psf-voxel", text))
    if len(kernel.stacks) < channel.count:
        notes.append(
            Note("psf-shared", "one PSF serves all channels; a file can hold one for each")
        )
    return psf, [*cleaning, *notes]


def _earlier(asked: Settings, channel: StackChannel) -> Settings:
    """Narrow any report to the records of this channel."""
    if not isinstance(report := asked.from_report, EarlierRun):
        return asked
    if not report.pages[0][1].volume:
        raise InputError(f"{report.name} is not of a volume")
    pages = [page for page in report.pages if page[0] == channel.page]
    if not pages and len(report.pages) % channel.count:
        raise InputError(f"{report.name} has other channels than {channel.name}")
    pages = pages or list(report.pages[channel.index :: channel.count])
    return replace(asked, from_report=replace(report, pages=tuple(pages)))


def _given(asked: Settings, channel: StackChannel) -> Decisions:
    """A record of what the user has decided for this channel, today or in a report."""
    entries = given_entries(asked) | {"volume": True}
    entries |= {x: _own(x, entries[x], channel) for x in PER_CHANNEL if x in entries}
    given = Decisions(task=asked.task).settling("user", **entries)
    if asked.kernel is not None:
        psf, notes = _given_psf(asked, channel)
        given = given.settling("user", *notes, psf=psf)
    if asked.from_report:
        record = asked.from_report.pages[0][1]
        names = [*PER_CHANNEL, *["psf"] * all(map(given.is_open, OPTICS))]
        theirs = [name for name in names if record.origins.get(name) == "user"]
        given = given.over(record.only(theirs))
    return given


def record_of_channel(channel: StackChannel, asked: Settings, denoiser: Denoise) -> Decisions:
    """Decide all that is open."""
    if others := for_planes_only(asked):
        raise InputError(f"{others[0]} does not apply to a volume, only to planes (--no-volume)")
    blocks = channel.sample(asked.nodata)
    if not any(np.isfinite(block).any() for block in blocks):
        raise InputError(f"{channel.name} has no valid voxel: all are nodata, NaN or infinity")
    digest = hashlib.sha256(repr((channel.shape, channel.voxel, channel.optics)).encode())
    for block in blocks:
        digest.update(block.data)
    asked = _earlier(asked, channel)
    observation = Observation(values=blocks[0][0], full_scale=channel.full_scale, page=channel.page)
    given = replace(_given(asked, channel), image=digest.hexdigest()[:32])
    first = with_earlier(given, asked, denoiser, observation)
    if isinstance(first.psf, VolumePsf):  # a report's may be of a stack with other voxels
        psf, notes = first.psf.fitted(voxel_of(first.voxel_size) or channel.voxel)
        first = replace(first, psf=psf).settling("report", *notes)
    how: dict[str, Any] = {"asked": asked, "denoiser": denoiser, "channel": channel}
    return decide(VolumeCase(observation=observation, decided=first, blocks=blocks, **how), RULES)
