"""A site's own rules, which override its study's. Importing this loads no numerics."""

from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from subspan.errors import InputError
from subspan.settings import Options, Privacy, Sides


class PolicyError(InputError):
    """The site's policy forbids this release."""


class Policy(Options):
    """How much a site lets out."""

    sides: Sides = Field("both", description="The sides that may be shared, whatever the study asks for.")
    max_rank: Annotated[int, Field(ge=1)] | None = Field(
        None, description="The highest rank to release. Default: a third of the smaller side."
    )
    min_observations: Annotated[int, Field(ge=1)] | None = Field(
        None, description="Release nothing that rests on fewer observations."
    )
    epsilon: Annotated[FiniteFloat, Field(gt=0)] | None = Field(
        None, description="Release with (epsilon, delta) differential privacy. Needs --delta and --rank."
    )
    delta: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="Well below one over the number of units, such as 1e-6."
    )
    unit: Literal["matrix", "row"] | None = Field(
        None, description="What privacy protects. Default: a matrix of a folder, or a row of a file."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.epsilon is None) != (self.delta is None) or (self.unit and self.epsilon is None):
            raise ValueError("differential privacy needs both --epsilon and --delta")
        if self.epsilon is not None and self.min_observations is not None:
            raise ValueError("a refusal would betray the true count, so drop --min-observations or --epsilon")
        return self

    def shared_sides(self, asked: Sides) -> Sides:
        """The sides that the study asks for and this site allows."""
        if "both" not in (asked, self.sides) and asked != self.sides:
            raise PolicyError(
                f"The study shares only its {asked}, and this site allows only its {self.sides}. "
                "Change --sides, or stay out of the study."
            )
        return asked if self.sides == "both" else self.sides

    def privacy(self, *, many: bool) -> Privacy | None:
        """The guarantee for data that came as `many` matrices, or as one."""
        if self.epsilon is None:
            return None
        unit = self.unit or ("matrix" if many else "row")
        return Privacy(epsilon=self.epsilon, delta=self.delta, unit=unit)
