"""The typed parts that a summary is made of.

The file codec, the steward's preview, the site's policy and the node's consent know a summary only through
the methods of `Part`. To add a kind of part, subclass it and list the class in `summary.PART_KINDS`.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from subspan.arrays import Floats
from subspan.data.coding import column_names
from subspan.data.labels import label_keys, quoted
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Privacy, Settings, SideName
from subspan.source.policy import FEWEST_ROWS, Policy
from subspan.wording import option

Statistic = Literal["cell", "mean", "scale", "singular value"]
Arrays = dict[str, Floats]

NUMBER_BYTES = 8  # Every number in a file is a double.
_ORTHONORMAL_TOLERANCE = 1e-5  # This leaves room for a basis that was computed in single precision.
_LABELS: TypeAdapter[dict[str, tuple[str, ...] | None]] = TypeAdapter(dict[str, tuple[str, ...] | None])


class DisclosedField(BaseModel):
    """One entry of a file, explained for the steward."""

    model_config = ConfigDict(frozen=True)

    name: str = Field(description="Its name in the file.")
    meaning: str
    size: int | None = Field(None, description="In bytes. Null for the few words of the header.")
    texts: tuple[str, ...] | None = Field(None, description="Every label or name that it holds.")

    @classmethod
    def of_texts(cls, name: str, meaning: str, texts: tuple[str, ...]) -> Self:
        return cls(name=name, meaning=meaning, size=len("".join(texts).encode()), texts=texts)


class PartContext(NamedTuple):
    """What a part needs to know about the rest of its summary in order to describe itself."""

    sides: frozenset[SideName]
    observations: int
    settings: Settings
    privacy: Privacy | None


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Figures of one kind about the rows or the columns of a site's data.

    Attributes:
        side: Whether the figures are about the rows or the columns.
        labels: The labels that leave with the figures, if there are any.
        first_format: The oldest file format that can hold this kind of part.
        header_fields: The fields of a file's JSON document that belong to this kind. Unused ones are null.
        array_names: The arrays of a file that belong to this kind.
        reveals: The statistics that this kind holds. The preview promises that all others are absent.
    """

    first_format: ClassVar[int]
    header_fields: ClassVar[frozenset[str]]
    array_names: ClassVar[frozenset[str]]
    reveals: ClassVar[frozenset[Statistic]]

    side: SideName
    labels: tuple[str, ...] | None

    @property
    @abstractmethod
    def title(self) -> str:
        """A phrase such as "a subspace of the rows". It identifies the part within its summary."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the figures. Its first entry is the number of rows or columns that they cover."""

    @abstractmethod
    def validate(self) -> None:
        """Raise `InputError` if the figures are malformed."""

    @abstractmethod
    def objection(self, policy: Policy) -> str | None:
        """Say why `policy` does not let this part leave the site, or return None if it does."""

    @abstractmethod
    def describe(self, context: PartContext) -> list[DisclosedField]:
        """Explain every header field and array that `serialize` returns."""

    @abstractmethod
    def risks(self, context: PartContext) -> list[str]:
        """Say what a recipient could learn from this part."""

    @abstractmethod
    def serialize(self) -> tuple[dict[str, Any], Arrays]:
        """Return the header fields and the arrays that store this part."""

    @classmethod
    @abstractmethod
    def deserialize(cls, fields: Mapping[str, Any], arrays: Arrays) -> Sequence[Self]:
        """Build the parts of this kind from its `header_fields`, and those of its arrays that a file has."""


@dataclass(frozen=True, eq=False)
class Subspace(Part):
    """An orthonormal (size, rank) basis of one side. It is zero on each row or column that the site lacks."""

    first_format = 1
    header_fields = frozenset({"row_labels", "column_labels"})
    array_names = frozenset(SIDE_NAMES)
    reveals = frozenset()

    basis: Floats

    @property
    def title(self) -> str:
        return f"a subspace of the {self.side}"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.basis.shape

    def validate(self) -> None:
        check_basis(self.basis, self.labels, f"The summary's basis of the {self.side}")

    def objection(self, policy: Policy) -> str | None:
        rank = self.shape[1]
        if policy.sides not in ("both", self.side):
            return f"This site shares only its {policy.sides}. To share more, change {option('sides')}."
        if rank > (policy.max_rank or rank):
            return f"Rank {rank} is above this site's limit. Allow it with {option('max_rank', rank)}."
        return None

    def describe(self, context: PartContext) -> list[DisclosedField]:
        size, rank = self.shape
        noun = "variables" if context.settings.standardize and self.side == "columns" else self.side
        meaning = f"A subspace of rank {rank} over the {size:,} {noun}: {size:,} x {rank} numbers."
        if empty := int((~self.basis.any(axis=1)).sum()):
            meaning += f" It shows which {empty:,} of them the site has no data on."
        figures = DisclosedField(name=self.side, meaning=meaning, size=self.basis.size * NUMBER_BYTES)
        return [figures, *describe_labels(self.side, self.labels, context.settings)]

    def risks(self, context: PartContext) -> list[str]:
        if context.privacy:
            risk = "The guarantee covers the subspaces and the count. The labels and sizes are not protected."
        elif len(context.sides) == 2:
            risk = (
                "Whoever has it and knows a few cells of one matrix can rebuild much of the rest. Sharing "
                "one side, pooling many matrices and differential privacy each give less away."
            )
        else:
            risk = "Whoever has it and knows some cells of a row or column can estimate its other cells."
        is_table = context.settings.standardize and "columns" in context.sides
        return [risk, *self._risks_for_table(context)] if is_table else [risk]

    def _risks_for_table(self, context: PartContext) -> list[str]:
        if self.side == "rows":
            risk = (
                "Every row's label leaves, together with numbers that describe that row. If the rows are "
                "people, share the columns alone."
            )
            return [] if self.labels is None else [risk]
        # If the rows are shared, their labels may well be dates or identifiers, so nothing is promised.
        absent = "" if "rows" in context.sides else " Identifiers, dates and free text are not in it."
        risks = [
            f"The subspace shows which columns rise and fall together at this site.{absent} A level is named "
            "only if the study declares it" + ("." if context.privacy else " or ten rows have it.")
        ]
        rows = context.observations / (len(column_names(self.labels)) if self.labels else len(self.basis))
        if rows < FEWEST_ROWS and not context.privacy:
            risks.append(
                f"It rests on about {max(round(rows), 1)} full rows. With so few, the subspace says much "
                "about each of them."
            )
        return risks

    def serialize(self) -> tuple[dict[str, Any], Arrays]:
        fields = _LABELS.validate_python({_labels_field(self.side): self.labels}, strict=True)
        return fields, {self.side: self.basis}

    @classmethod
    def deserialize(cls, fields: Mapping[str, Any], arrays: Arrays) -> list[Self]:
        labels = _LABELS.validate_json(json.dumps(fields), strict=True)
        found = (cls.of(side, labels[_labels_field(side)], arrays.get(side)) for side in SIDE_NAMES)
        return [part for part in found if part is not None]

    @classmethod
    def of(cls, side: SideName, labels: tuple[str, ...] | None, basis: Floats | None) -> Self | None:
        """Return the subspace of a side, or None if that side is not shared."""
        if basis is None and labels is not None:
            raise InputError(f"The summary has labels but no basis for its {side}. Make it again.")
        return None if basis is None else cls(side, labels, basis)


def check_basis(basis: Floats, labels: tuple[str, ...] | None, name: str) -> None:
    """Raise `InputError` unless `basis` is finite and orthonormal, with a distinct label for each row."""
    fix = "Make the file again with Subspan, and do not edit it."
    if not isinstance(basis, np.ndarray) or basis.ndim != 2 or not 1 <= basis.shape[1] <= basis.shape[0]:
        raise InputError(f"{name} has shape {np.shape(basis)}, not (size, rank) with rank <= size. {fix}")
    if basis.dtype.kind != "f" or not np.isfinite(basis).all():
        raise InputError(f"{name} holds values that are not finite numbers. {fix}")
    identity = np.eye(basis.shape[1])
    # The first test keeps huge entries from overflowing in the product.
    if np.abs(basis).max() > 2 or np.abs(basis.T @ basis - identity).max() > _ORTHONORMAL_TOLERANCE:
        raise InputError(f"{name} is not orthonormal. {fix}")
    if labels is not None and not len(labels) == len(set(label_keys(labels))) == len(basis):
        raise InputError(f"{name} has size {len(basis)}, but not that many distinct labels. {fix}")


def describe_labels(
    side: SideName, labels: tuple[str, ...] | None, settings: Settings
) -> list[DisclosedField]:
    """Explain a side's labels, spelling out each level of a category that is named in them."""
    if labels is None:
        return []
    meaning = f"The labels of the {len(labels):,} {side}, as text."
    if side == "columns" and settings.standardize:
        meaning = f"The names of {len(column_names(labels)):,} columns, as text."
        if levels := [label for label in labels if "=" in label]:
            meaning += f" With them go these levels: {', '.join(map(quoted, levels))}."
    return [DisclosedField.of_texts(_labels_field(side), meaning, labels)]


def _labels_field(side: SideName) -> str:
    return f"{side[:-1]}_labels"
