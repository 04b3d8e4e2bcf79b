"""How a summary differs from the one that it would replace, in a steward's words."""

import re
from collections.abc import Sequence

from pydantic import BaseModel, Field

from subspan.data.labels import label_keys, quoted
from subspan.io.subspace_files import decode_summary
from subspan.protocol.descriptions import spoken
from subspan.protocol.schemas import Delivery
from subspan.settings import SIDE_NAMES, SideName
from subspan.source.summary import Summary
from subspan_node.provenance import Provenance, moments, noun
from subspan_node.state import Kept

# Striking out a few wrong values is upkeep. A file that was cut short loses more.
_TOLERATED_LOSS = 0.01
_NAMED_LABELS = 5


class Changes(BaseModel):
    """Each entry is a phrase, such as "30 new days (2024-04-01 to 2024-04-30)"."""

    losses: list[str] = Field([], description="Where it covers less.")
    widenings: list[str] = Field([], description="What would leave that is of a kind that has not left.")
    others: list[str] = []
    study_changed: bool = Field(False, description="Whether the study's settings have a part in it.")
    is_complete: bool = Field(True, description="False if the earlier summary is not here to compare with.")

    def cautions(self) -> list[str]:
        groups = {
            "It covers LESS than the last one": self.losses,
            "More would leave than before": self.widenings,
        }
        return [f"{opening}: {'; '.join(group)}." for opening, group in groups.items() if group]

    def remarks(self) -> list[str]:
        return [f"What changed: {'; '.join(self.others)}."] if self.others else []

    def sentences(self) -> list[str]:
        """The losses come first."""
        return self.cautions() + self.remarks()


def compare(earlier: Kept, later: Kept, *, is_stale: bool = False) -> Changes:
    """`is_stale` is the coordinator's word that the study has changed since the earlier one."""
    old, new = decode_summary(earlier.content), decode_summary(later.content)
    changes = Changes(study_changed=is_stale)
    _compare_settings(changes, old, new, earlier.provenance, later.provenance)
    for side in SIDE_NAMES:
        if old.basis(side) is not None and new.basis(side) is not None:
            _compare_shared(changes, side, old, new)
            continue
        if new.basis(side) is not None:
            changes.widenings.append(_new_side(side, new))
            # Release 1 did not note the study's settings, so they may be the cause.
            changes.study_changed |= earlier.provenance is None
        elif old.basis(side) is not None:
            changes.others.append(f"the {side} now stay here")
        if earlier.provenance and later.provenance:
            before, after = earlier.provenance.lines[side], later.provenance.lines[side]
            _compare_counts(changes, before.count, after.count, after.noun)
    _compare_amounts(changes, old, new, earlier.provenance, later.provenance)
    _compare_privacy(changes, old, new)
    if not changes.sentences():
        changes.others.append("only the numbers differ, since values or options were changed")
    return changes


def compare_outline(held: Delivery, new: Summary) -> Changes:
    """What can be told from the coordinator's note of each side's size, and its first and last label."""
    changes = Changes(is_complete=False, study_changed=held.status == "stale")
    for side in SIDE_NAMES if held.extents else ():
        basis, labels, extent = new.basis(side), new.labels(side), held.extents.get(side)
        if basis is None:
            changes.others += [f"the {side} now stay here"] if extent else []
        elif extent is None:
            changes.widenings.append(_new_side(side, new))
        else:
            _compare_counts(changes, extent.size, len(basis), noun(labels, side))
            ends = [end for end in dict.fromkeys((extent.first, extent.last)) if end is not None]
            if lost := _absent(ends, labels or ()):
                changes.losses.append(f"it lacks {_listed(lost)}, where the {side} were {extent}")
    return changes


def _new_side(side: SideName, new: Summary) -> str:
    labels = new.labels(side)
    named = f", with {_count(len(labels), 'label')} ({_listed(labels)})" if labels else ""
    return f"a subspace of the {side}{named}"


def _compare_settings(
    changes: Changes, old: Summary, new: Summary, before: Provenance | None, after: Provenance | None
) -> None:
    was = before.study if before else {"transform": old.settings.transform}
    now = after.study if before and after else {"transform": new.settings.transform}
    names = [name for name in sorted(was | now) if was.get(name) != now.get(name)]
    for name in names:
        value = f"is now {now[name]}" if isinstance(now.get(name), str | int) else "changed"
        changes.others.append(f"the study's {spoken(name)} {value}")
    is_other_way = old.settings.standardize != new.settings.standardize
    if is_other_way:
        way = "a table in mixed units" if new.settings.standardize else "a matrix in one unit"
        changes.others.append(f"the data is now taken as {way}")
    changes.study_changed |= bool(names) or is_other_way


def _compare_shared(changes: Changes, side: SideName, old: Summary, new: Summary) -> None:
    before, after = old.labels(side), new.labels(side)
    if before is None or after is None:
        sizes = [len(basis) for basis in (old.basis(side), new.basis(side)) if basis is not None]
        _compare_counts(changes, sizes[0], sizes[1], side[:-1])
        if after is not None:
            changes.widenings.append(f"the labels of the {side} ({_listed(after)})")
        elif before is not None:
            changes.losses.append(f"the {side} no longer have labels")
        return
    if lost := _absent(before, after):
        changes.losses.append(f"it lacks {_count(len(lost), noun(before, side))} ({_listed(lost)})")
    added = _absent(after, before)
    # A table's new column is a new variable, whatever its name. And a study that asks for more is no growth.
    may_grow = not changes.study_changed and not (side == "columns" and new.settings.standardize)
    known = set(_patterns(before)) if may_grow else set()
    fits = [pattern in known for pattern in _patterns(added)]
    for is_growth, phrases in ((True, changes.others), (False, changes.widenings)):
        if labels := [label for label, fit in zip(added, fits, strict=True) if fit == is_growth]:
            name = noun(after, side) if noun(after, side) != side[:-1] else noun(labels, side)
            phrases.append(f"{_count(len(labels), f'new {name}')} ({_listed(labels)})")


def _patterns(labels: Sequence[str]) -> list[str | None]:
    """Labels of one pattern continue a series: all dates, or "week 51" and "week 52"."""
    pairs = zip(labels, moments(labels), strict=True)
    return [None if moment else re.sub(r"\d+", "#", label.casefold()) for label, moment in pairs]


def _absent(labels: Sequence[str], others: Sequence[str]) -> list[str]:
    spellings, keys = set(others), set(label_keys(others))
    pairs = zip(labels, label_keys(labels), strict=True)
    return [label for label, key in pairs if label not in spellings and key not in keys]


def _compare_counts(changes: Changes, before: int, after: int, name: str) -> None:
    if after > before:
        changes.others.append(_count(after - before, f"new {name}"))
    elif after < before:
        changes.losses.append(f"{_count(after, name)} in place of {before:,}")


def _compare_amounts(
    changes: Changes, old: Summary, new: Summary, before: Provenance | None, after: Provenance | None
) -> None:
    if before and after:
        _compare_counts(changes, before.matrices, after.matrices, "matrix")
    # A private summary's count is noisy.
    if not (old.privacy or new.privacy):
        was, now = old.count, new.count
    elif before and after:
        was, now = before.values, after.values
    else:
        return
    if now != was:
        phrases = changes.losses if now < was * (1 - _TOLERATED_LOSS) else changes.others
        phrases.append(f"{_count(now, 'value')} in place of {was:,}")


def _compare_privacy(changes: Changes, old: Summary, new: Summary) -> None:
    before, after = old.privacy, new.privacy
    if before == after:
        return
    if after is None:
        changes.widenings.append("it has no differential privacy, which the last one had")
        return
    is_weaker = before is not None and (
        after.epsilon > before.epsilon or after.delta > before.delta or after.unit != before.unit
    )
    phrase = f"its privacy is now epsilon {after.epsilon:g} and delta {after.delta:g} for one {after.unit}"
    (changes.widenings if is_weaker else changes.others).append(phrase)


def _count(number: int, name: str) -> str:
    plural = f"{name[:-1]}ces" if name.endswith("matrix") else f"{name}s"
    return f"{number:,} {name if number == 1 else plural}"


def _listed(labels: Sequence[str]) -> str:
    if len(labels) > 2 and all(moments([labels[0], labels[-1]])):
        return f"{labels[0]} to {labels[-1]}"
    shown = labels if len(labels) <= _NAMED_LABELS else labels[: _NAMED_LABELS - 1]
    return ", ".join(map(quoted, shown)) + (
        f" and {len(labels) - len(shown):,} more" if shown != labels else ""
    )
