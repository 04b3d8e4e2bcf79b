"""Decides where the rows of a new file or data frame go in a stored target, and whether it belongs there.

The first row of one table of patients is not the first row of the next, so such rows are never matched by
position. A batch without a `shape` names its cells one by one, and is taken at its word.
"""

from subspan.data.axes import Axes, Axis, can_join, examples
from subspan.data.declared import entries_for
from subspan.errors import InputError
from subspan.protocol.json_targets import Dictionary, keys_of
from subspan.serving.batches import StoredBatch
from subspan.settings import SIDE_NAMES, SideName
from subspan_coordinator.store.batch_index import Outline

_GIVE_IDENTIFIERS = (
    "Give every file a first column with a different identifier for each row, or store this one as another "
    "target."
)


def holds_records(batch: StoredBatch, held: Axes, *, is_table: bool) -> bool:
    """Tell whether a batch is a whole table whose rows are not among those that the sites have in common."""
    has_headings = isinstance(batch.observations[0]["column"], str)
    return batch.shape is not None and "rows" not in held and (is_table or has_headings)


def is_appended(records: StoredBatch, outline: Outline) -> bool:
    """Tell whether the rows go after the stored ones, since they have no labels to be matched by.

    Raises:
        InputError: They can be neither appended nor matched.
    """
    has_labels = isinstance(records.observations[0]["row"], str)
    if not outline.rows.size:
        return not has_labels
    if has_labels == ("rows" in outline.positional):
        having, lacking = ("new", "stored") if has_labels else ("stored", "new")
        raise InputError(
            f"The {having} rows have identifiers, but the {lacking} rows have none, or one that repeats, so "
            f"they cannot be matched. {_GIVE_IDENTIFIERS}"
        )
    if records.replace and not has_labels:
        raise InputError(
            "The rows have no identifiers, so it is not known which stored rows they replace. Add them "
            f"without replacing, or delete the target first. {_GIVE_IDENTIFIERS}"
        )
    return not has_labels


def refuse_counted_rows(records: StoredBatch) -> None:
    """Refuse rows that meet stored ones if their labels only count the lines of the file."""
    labels = list(map(str, dict.fromkeys(keys_of(records.observations, "rows"))))
    counts = [[str(start + at) for at in range(len(labels))] for start in (0, 1)]
    if len(labels) > 1 and labels in counts:
        raise InputError(
            f"The rows are numbered {labels[0]} to {labels[-1]}, as stored rows are, so different records "
            f"could be averaged together. {_GIVE_IDENTIFIERS} If they are the same records, replace them."
        )


def check_belongs(upload: StoredBatch, held: Axes, dictionary: Dictionary) -> None:
    """Refuse a file whose labels are not the study's. Its rows may be new, as a later month's are.

    The message quotes none of the study's labels, since some may be withheld from the caller.
    """
    labels = {side: dict.fromkeys(keys_of(upload.observations, side)) for side in SIDE_NAMES}
    side: SideName = "columns" if "columns" in held else "rows"
    own = tuple(key for key in labels[side] if isinstance(key, str))
    declared = (
        entries_for(own, {**(dictionary or {}), **(upload.dictionary or {})}) if side == "columns" else {}
    )
    names = tuple(declared[at][0] if at in declared else label for at, label in enumerate(own))
    if own and side in held and held[side].labels and not can_join({side: Axis(len(own), names)}, held):
        raise InputError(
            f"The file's {side} ({examples(own)}) are not those of the study, so nothing was stored. Check "
            "that it is the right file, and that its rows and columns are not swapped."
        )
