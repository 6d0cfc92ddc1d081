"""A click command whose options are listed under headings in `--help`."""

from collections.abc import Mapping, Sequence
from typing import Any

import click


class GroupedCommand(click.Command):
    """`groups` are its parameters by heading. Those under the heading "" work but are unlisted."""

    def __init__(
        self, name: str, groups: Mapping[str, Sequence[click.Parameter]], **attributes: Any
    ) -> None:
        super().__init__(name, params=[p for group in groups.values() for p in group], **attributes)
        self._groups = groups

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        added = [option for option in self.get_params(ctx) if option not in self.params]
        for heading, options in {**self._groups, "Help": added}.items():
            records = (x.get_help_record(ctx) for x in options if isinstance(x, click.Option))
            rows = list(filter(None, records))
            if heading and rows:
                with formatter.section(heading):
                    formatter.write_dl(rows, col_max=26)
