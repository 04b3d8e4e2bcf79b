"""How a selection of sites and a completion's report read in a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from subspan.protocol.schemas import Selection, SiteSelection
from subspan_cli import terminal

if TYPE_CHECKING:
    from subspan.estimation.report import Report

_MOST_OUTLIERS = 10


def print_selection(selection: Selection) -> None:
    terminal.say(f"Representation {selection.version}", style="bold")
    for name, side in selection.sides.items():
        kept = sum(site.selected for site in side.sites)
        terminal.say(
            f"\n{name.capitalize()}: {kept} of {len(side.sites)} sites kept, "
            f"sharing {side.dimension} of {side.size} dimensions."
        )
        if side.withheld_lines:
            terminal.say(f"{side.withheld_lines:,} {name} are withheld, as too few sites have them.")
        _print_verdicts(side.sites)
    for withheld in selection.withheld.values():
        terminal.say(f"\n{withheld.reason}")
        _print_verdicts(withheld.sites)
    for site, why in selection.set_aside.items():
        terminal.say(f"\n{terminal.printable(site)} is set aside. {why}")


def _print_verdicts(sites: Sequence[SiteSelection]) -> None:
    rows = [(site.site, "yes" if site.selected else "no", site.reason) for site in sites]
    terminal.print_table(("site", "kept", "why"), rows)


def print_report(report: Report, files: Sequence[Path], as_json: bool) -> None:
    if as_json:
        terminal.print_json({"files": files, "report": report})
    else:
        _print_findings(report)
        terminal.say(f"Wrote {', '.join(map(str, files))}")
    for warning in report.warnings:
        terminal.warn(warning)


def _print_findings(report: Report) -> None:
    terminal.say(report.model_copy(update={"warnings": []}))
    if report.outliers:
        terminal.say("Values that the fit set aside (they stay in the result):")
        rows = [(each.row, each.column, f"{each.value:g}", each.expected) for each in report.outliers]
        terminal.print_table(("row", "column", "value", "expected"), rows[:_MOST_OUTLIERS])
        if len(rows) > _MOST_OUTLIERS:
            terminal.say(f"and {len(rows) - _MOST_OUTLIERS} more, which --json lists.")
    if report.representation:
        terminal.say(f"Representation: {report.representation}")
