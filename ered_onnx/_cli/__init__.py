"""The command line. Commands import their heavy dependencies only once they run."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import NoReturn

import click

from ered_onnx import __version__
from ered_onnx._cli.streams import tolerant_streams
from ered_onnx._files.disk.termination import cleaning_up_on_sigterm
from ered_onnx._text import FAILURES, error_line, printable

# Each of the other commands is `command` in the module of its name.
_SHORT = ("deblur", "upscale", "denoise", "despeckle")  # in the module `restore`
_OTHERS = ("restore", "serve", "degrade", "export", "bundle", "models", "bench", "doctor")
_COMMANDS = (*_SHORT, *(name for name in _OTHERS if find_spec(f"{__name__}.{name}")))


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"{__name__}.{'restore' if cmd_name in _SHORT else cmd_name}")
        return getattr(module, cmd_name, None) or module.command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ered-onnx")
@click.pass_context
def cli(context: click.Context) -> None:
    """Deblur (deconvolve), upscale, denoise and despeckle images, on ONNX Runtime."""
    import logging

    # A failure is reported in one line. Dask would also log it, with a traceback.
    before = logging.root.manager.disable
    logging.disable()
    context.call_on_close(lambda: logging.disable(before))


def _fail(message: str, status: int) -> NoReturn:
    click.echo("error: " + printable(" ".join(message.split())), err=True)
    sys.exit(status)


@cleaning_up_on_sigterm()
@tolerant_streams()
def main(arguments: Sequence[str] | None = None) -> NoReturn:
    try:
        sys.exit(cli.main(arguments, prog_name="ered-onnx", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except FAILURES as error:
        _fail(error_line(error), 1)
