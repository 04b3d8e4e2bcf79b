"""The part of a site's analysis that may leave the site: coefficients, their covariance and counts."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from subspan.analysis.formula import MAX_COEFFICIENTS, Family, family_of, parse_formula
from subspan.expressions.parsing import MAX_LENGTH
from subspan.settings import Options

_LARGEST = 1e40  # With numbers and variances between this and its inverse, a meta-analysis cannot overflow.
_ROUNDING = 1e-12  # in a correlation

_Name = Annotated[str, Field(min_length=1, max_length=MAX_LENGTH)]
_Number = Annotated[float, Field(ge=-_LARGEST, le=_LARGEST)]
_Numbers = Annotated[tuple[_Number, ...], Field(max_length=MAX_COEFFICIENTS)]
_Count = Annotated[int, Field(ge=0, le=2**53)]


class SiteEstimates(Options):
    """One site's pooled coefficients, as a plain record that `subspan.combine` takes.

    `Analysis.record()` makes one. It holds no row of data. `model_dump_json` and `model_validate_json` write
    and read it, and every record is checked when it is made, wherever it came from.
    """

    formula: _Name | None = Field(description="The model's formula. None for fits that the user pooled.")
    family: Family | None = Field(description="The model's family, if it is known.")
    terms: tuple[_Name, ...] = Field(
        min_length=1, max_length=MAX_COEFFICIENTS, description="The name of each coefficient."
    )
    references: dict[_Name, _Name] = Field(
        {}, max_length=MAX_COEFFICIENTS, description="The reference level of each category."
    )
    event: _Name | None = Field(None, description="The outcome's level that counts as the event, if not 1.")
    coefficients: _Numbers = Field(description="The estimate of each term.")
    covariance: tuple[_Numbers, ...] = Field(
        max_length=MAX_COEFFICIENTS, description="Their covariance, within and between the imputations."
    )
    unmeasured: tuple[_Name, ...] = Field(
        (), max_length=MAX_COEFFICIENTS, description="The terms that use a column the site never measured."
    )
    rows: _Count | None = Field(description="The number of rows that were analysed.")
    events: _Count | None = Field(None, description="The number of observed events, unless it is Gaussian.")
    imputations: _Count = Field(description="The number of imputations. It is 1 if there were no gaps.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.terms)
        if len(set(self.terms)) < size or not set(self.unmeasured) <= set(self.terms):
            raise ValueError("name each term once, and list only those terms as unmeasured")
        if {len(self.coefficients), len(self.covariance), *map(len, self.covariance)} != {size}:
            raise ValueError("give one coefficient, and one row and column of the covariance, for each term")
        if not _is_covariance(self.covariance):
            raise ValueError("the covariance must be symmetric and positive definite")
        if self.formula is not None:
            family_of(parse_formula(self.formula), self.family)
        return self


def _is_covariance(matrix: tuple[tuple[float, ...], ...]) -> bool:
    """Say whether a matrix is symmetric and its correlations have a Cholesky factor."""
    if any(row[k] < 1 / _LARGEST for k, row in enumerate(matrix)):
        return False
    scales = [math.sqrt(row[k]) for k, row in enumerate(matrix)]
    factor: list[list[float]] = []
    for i, row in enumerate(matrix):
        own: list[float] = []
        for j, earlier in enumerate(factor):
            scale = scales[i] * scales[j]
            if abs(row[j] - matrix[j][i]) > math.sqrt(_ROUNDING) * scale:
                return False
            own.append((row[j] / scale - sum(a * b for a, b in zip(own, earlier, strict=False))) / earlier[j])
        if not (remainder := 1 - sum(a * a for a in own)) > _ROUNDING:
            return False
        factor.append([*own, math.sqrt(remainder)])
    return True
