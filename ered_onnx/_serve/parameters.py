"""A request's query, read by the same options as the command line's arguments."""

from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click

from ered_onnx._files import registry
from ered_onnx._jobs.job import Window
from ered_onnx._physics.kernels import SHAPES, from_specification
from ered_onnx._records.choices import PER_CHANNEL, TASK_OPTIONS
from ered_onnx._records.kernel_source import Bicubic, frozen_kernel
from ered_onnx._records.settings import Settings
from ered_onnx.errors import InputError

# Numbers, flags and choices cannot name a file. Any other text might, so it is offered only here.
_SAFE_TEXT = (
    "kernel",
    "tone_curve",
    "correlation",
    "transform",
    "window",
    "nodata",
    "noise_region",
    *PER_CHANNEL,
    "voxel_size",
    "psf_voxel_size",
)
_JSON_TYPES = {
    click.types.IntParamType: "integer",
    click.types.FloatParamType: "number",
    click.types.BoolParamType: "boolean",
    click.Choice: "string",
}
# What `Settings` is given for each word. It would look for a file called "bicubic" first, and it
# makes a `Bicubic` anew for its own scale.
_KERNEL_WORDS: dict[str, Any] = {"auto": "auto", "bicubic": Bicubic(2)}
_KERNELS = ", ".join([*_KERNEL_WORDS, *(usage for _, usage in SHAPES.values())])
_SUFFIXES = [
    end[1:] for known in registry.formats() for end in known.suffixes if registry.can_write(end)
]
_OWN_OPTIONS = (
    click.Option(
        ["--format"],
        type=click.Choice(_SUFFIXES, case_sensitive=False),
        help="The result's. By default the input's, or PNG or TIFF if that cannot be written.",
    ),
    click.Option(
        ["--from-report"],
        help="The id of a finished job to repeat. A report's file goes in the part `report`.",
    ),
    click.Option(["--name"], help="What messages and the result's Content-Disposition call it."),
)
PREVIEWS = click.Option(
    ["--previews"], type=bool, help="Also draw the input, result and PSF for a browser to show."
)


@dataclass(frozen=True)
class Query:
    settings: Settings
    window: Window | None
    #: Of the result's format, with its dot. None leaves the choice to the input's format.
    suffix: str | None
    #: The client's name for the input. It is only ever shown.
    name: str
    previews: bool
    #: The id of the job whose report is to be followed.
    earlier_job: str | None = None


def _json_type(option: click.Option) -> str | None:
    return next((name for kind, name in _JSON_TYPES.items() if isinstance(option.type, kind)), None)


def _with_value(option: click.Option) -> click.Option:
    """Adapt an option to a query, in which a flag has a value, as in `series=true`."""
    if option.is_flag:
        return click.Option([*option.opts, str(option.name)], type=bool, help=option.help)
    if option.name == "kernel":
        option = copy(option)
        option.help = f"The PSF: {_KERNELS}. Send a PSF file as the part `psf` instead."
    return option


def _kernel(text: str, task: str) -> Any:
    """Turn the parameter `kernel` into a value that `Settings` cannot take for a file's name."""
    if text.lower() == "bicubic" and "scale" not in TASK_OPTIONS[task].settings:
        raise InputError("the kernel 'bicubic' is only for upscaling")
    if text.lower() in _KERNEL_WORDS:
        return _KERNEL_WORDS[text.lower()]
    if (kernel := from_specification(text)) is None:
        raise InputError(
            f"the kernel {text!r} is none of {_KERNELS}; send a PSF file as the part 'psf'"
        )
    return frozen_kernel(kernel)


def base_name(name: str) -> str:
    """A client's name for a file, without folders, and short enough for a header."""
    return Path(name.replace("\\", "/")).name[-200:]


class Parameters:
    """Those of `options` that are settings and cannot name anything on the server."""

    def __init__(self, options: Iterable[click.Parameter], *more: click.Option) -> None:
        offered = {field.name for field in fields(Settings)} | {"window"}
        self._options = [
            _with_value(option)
            for option in options
            if isinstance(option, click.Option)
            and option.name in offered
            and (_json_type(option) or option.name in _SAFE_TEXT)
        ]
        self._options += [*_OWN_OPTIONS, *more]
        self._by_flag = {flag: option for option in self._options for flag in option.opts}
        self._command = click.Command(None, params=[*self._options], add_help_option=False)

    def parse(self, pairs: Sequence[tuple[str, str]]) -> Query:
        """Read a query's keys and values. An InputError has the line that the command prints."""
        flags = ["--" + key.replace("_", "-") for key, _ in pairs]
        for flag, (key, _) in zip(flags, pairs, strict=True):
            if flag not in self._by_flag:
                raise InputError(f"there is no parameter called {key!r}: see /docs")
        for option, count in Counter(self._by_flag[flag] for flag in flags).items():
            if count > 1:
                raise InputError(f"{option.opts[0]} is given {count} times")
        words = [word for flag, pair in zip(flags, pairs, strict=True) for word in (flag, pair[1])]
        try:
            values = dict(self._command.make_context("restore", words).params)
        except click.ClickException as error:
            raise InputError(error.format_message()) from error
        window, suffix, name = values.pop("window"), values.pop("format"), values.pop("name")
        previews, earlier = bool(values.pop("previews", False)), values.pop("from_report")
        if values["kernel"] is not None:
            values["kernel"] = _kernel(values["kernel"], values["task"])
        suffix = suffix and f".{suffix}"
        return Query(Settings(**values), window, suffix, base_name(name or ""), previews, earlier)

    def openapi(self) -> list[dict[str, Any]]:
        described = []
        for option in self._options:
            schema: dict[str, Any] = {"type": _json_type(option) or "string"}
            if isinstance(option.type, click.Choice):
                schema["enum"] = list(option.type.choices)
            if isinstance(option.default, str | int | float):
                schema["default"] = option.default
            form = f"{option.metavar}. " if option.metavar and option.name != "kernel" else ""
            described.append(
                {
                    "name": option.opts[0].removeprefix("--").replace("-", "_"),
                    "in": "query",
                    "required": option.required,
                    "description": " ".join(f"{form}{option.help or ''}".split()),
                    "schema": schema,
                }
            )
        return described
