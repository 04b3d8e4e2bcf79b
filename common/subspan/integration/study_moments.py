"""The merged model of the sites' moments, which is all that is served of them. `pooling` computes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from subspan.arrays import Floats
from subspan.data.axes import examples
from subspan.data.labels import quoted
from subspan.data.transforms import PowerTransform
from subspan.errors import InputError
from subspan.source.moments import MALFORMED, Figures, Variable, are_variables, power_transform
from subspan.source.parts import Arrays

_PREFIX = "moments"
_PLAIN_ARRAYS = ("origins", "units", "powers", "between", "support", "weights")
_LARGEST_RATIO = 1e12  # No larger between-site variance is accepted, so that the target's sums stay finite.


class StudyMomentsFields(BaseModel):
    """The fields of `StudyMoments` that a file keeps in its JSON document."""

    model_config = ConfigDict(extra="forbid", strict=True)

    variables: tuple[Variable, ...]
    concentration: Annotated[FiniteFloat, Field(ge=1, le=1e6)]
    sites: dict[str, str]
    set_aside: dict[str, tuple[str, ...]]
    withheld_columns: Annotated[int, Field(ge=0)]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StudyMoments:
    """A model of a new site's rows: its mean is about m, and its covariance is about W.

    Attributes:
        measured: The mean m of the sites' means, and the pooled within-site covariance W. A correlation is
            NaN if too few sites have that pair.
        transformed: The same after the power transform that `origins`, `units` and `powers` define.
        between: The variance of the sites' means as a multiple of W's diagonal, with a row for each scale.
        support: How many sites have each pair of variables, or 0 if it is withheld.
        weights: The sum of those sites' weights, from which a site can tell its own share.
        concentration: A new site's correlations differ from W's as those of a sample of this many rows would.
        sites: The name of each site in the model, with a check code by which it recognises its own moments.
        set_aside: For a column, the sites that were left out of it because they are far from the others.
        withheld_columns: How many columns too few sites have. Their names are not served.
    """

    variables: tuple[Variable, ...]
    measured: Figures
    transformed: Figures
    origins: Floats
    units: Floats
    powers: Floats
    between: Floats
    support: Floats
    weights: Floats
    concentration: float
    sites: Mapping[str, str]
    set_aside: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    withheld_columns: int = 0

    def __post_init__(self) -> None:
        width = len(self.variables)
        if not (
            are_variables(self.variables)
            and self.measured.is_valid(width)
            and self.transformed.is_valid(width)
            and self.origins.shape == self.units.shape == self.powers.shape == (width,)
            and self.between.shape == (2, width)
            and self.support.shape == self.weights.shape == (width, width)
            and np.isfinite([self.origins, self.units]).all()
            and np.all((self.units > 0) & (self.powers >= 0) & (self.powers <= 2))
            and np.all((self.between > 0) & (self.between <= _LARGEST_RATIO))
            and np.all((self.support >= 0) & (self.support <= len(self.sites)))
            and np.all((self.weights >= 0) & (self.weights <= len(self.sites)))
            and self.support.diagonal().min() >= 1
        ):
            raise InputError(MALFORMED)

    def __repr__(self) -> str:
        return f"StudyMoments(columns={len(self.columns)}, sites={len(self.sites)})"

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that the model covers."""
        return tuple(dict.fromkeys(variable.column for variable in self.variables))

    @property
    def transform(self) -> PowerTransform:
        return power_transform(self.origins, self.units, self.powers)

    def explanations(self) -> list[str]:
        """Say which columns were withheld, and which sites were set aside for a column."""
        sentences = describe_set_aside(self.set_aside)
        if self.withheld_columns:
            sentences.append(
                f"The moments of {self.withheld_columns:,} of the sites' columns are withheld, because fewer "
                "sites than the study's minimum share them."
            )
        return sentences

    def serialize(self) -> tuple[StudyMomentsFields, Arrays]:
        fields = StudyMomentsFields(
            variables=self.variables,
            concentration=self.concentration,
            sites=dict(self.sites),
            set_aside=dict(self.set_aside),
            withheld_columns=self.withheld_columns,
        )
        arrays = {f"{_PREFIX}.{name}": getattr(self, name) for name in _PLAIN_ARRAYS}
        return fields, arrays | self.measured.arrays(_PREFIX) | self.transformed.arrays(
            f"{_PREFIX}.transformed"
        )

    @classmethod
    def deserialize(cls, fields: StudyMomentsFields, arrays: Arrays) -> Self:
        """Build the model from its fields, and from a file's arrays, which may include others."""
        try:
            plain: dict[str, Any] = {name: arrays[f"{_PREFIX}.{name}"] for name in _PLAIN_ARRAYS}
            return cls(
                measured=Figures.from_arrays(_PREFIX, arrays),
                transformed=Figures.from_arrays(f"{_PREFIX}.transformed", arrays),
                **plain,
                **dict(fields),
            )
        except KeyError:
            raise InputError(MALFORMED) from None


def describe_set_aside(set_aside: Mapping[str, tuple[str, ...]]) -> list[str]:
    return [
        f"The moments of the column {quoted(column)} were set aside for {examples(sites, 5)}: the values "
        "there are far from the other sites'. Check that column's units and codes at every site."
        for column, sites in set_aside.items()
    ]
