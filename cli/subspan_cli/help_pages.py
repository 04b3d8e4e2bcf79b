"""Help as plain text under headings. Typer's own boxes leave the descriptions a quarter of the width."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup


class HeadedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = [
            (_heading(parameter, f"{parameter.param_type_name.capitalize()}s"), record)
            for parameter in self.get_params(ctx)
            if (record := parameter.get_help_record(ctx))
        ]
        _write_sections(formatter, sorted(records, key=lambda item: item[0] not in ("Arguments", "Options")))


class HeadedGroup(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        records = [
            (_heading(command, "Commands"), (name, command.get_short_help_str(limit=100)))
            for name, command in self.commands.items()
        ]
        _write_sections(formatter, records)


def _heading(item: object, default: str) -> str:
    heading = getattr(item, "rich_help_panel", None)
    return heading if isinstance(heading, str) else default


def _write_sections(formatter: Any, records: Iterable[tuple[str, tuple[str, str]]]) -> None:
    sections: dict[str, list[tuple[str, str]]] = {}
    for heading, (term, text) in records:
        sections.setdefault(heading, []).append((term.removesuffix(" <bool>"), text))
    for heading, rows in sections.items():
        with formatter.section(heading):
            formatter.write_dl(rows)
