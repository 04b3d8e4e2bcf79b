"""The models that the default estimator tries. A new model is a module and one entry here."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from subspan.estimation.models.base import Learner
from subspan.estimation.models.gaussian_process.model import Kronecker
from subspan.estimation.models.low_rank.model import LowRank
from subspan.estimation.models.means import Means
from subspan.estimation.models.rows.model import RowModel
from subspan.estimation.models.series.model import SeriesModel


class Candidate(NamedTuple):
    """One model, and how the default estimator treats it.

    Attributes:
        name: As the report gives it.
        learner: The class whose `fit` fits it.
        uses_sites: Whether it is fitted a second time, with the sites' prior.
        evidence: From a fitted model to its log marginal likelihood, if that is comparable between priors.
        row_wise: Whether it is a `RowWise` model. Those are cheap, and their draws include the noise.
        prefers_root: Whether it fits mildly skewed counts better after a square root. Empirical.
    """

    name: str
    learner: type[Learner]
    uses_sites: bool = True
    evidence: Callable[[Any], float] | None = None
    row_wise: bool = False
    prefers_root: bool = False


CANDIDATES = (
    Candidate("kronecker", Kronecker, evidence=attrgetter("log_likelihood"), prefers_root=True),
    Candidate("low rank", LowRank),
    Candidate("series", SeriesModel),
    Candidate("rows", RowModel, evidence=attrgetter("log_evidence"), row_wise=True),
)

BASELINE = Candidate("mean", Means, uses_sites=False, row_wise=True)
"""What the others must beat."""
