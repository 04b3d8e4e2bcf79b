"""Make imputations compatible with the model that will be fitted to them.

A completion's imputations know nothing of the analysis, so they can weaken its interactions, its curves and
its hazard ratios. Starting from each of them, a Gibbs sampler redraws the gaps in the formula's columns from

    p(x_j | the rest) ∝ p(x_j | the other predictors) f(y | x) p(a | x, y),

where f is the analysis model itself. This is substantive-model-compatible fully conditional specification
(Bartlett, Seaman, White and Carpenter, 2015, Statistical Methods in Medical Research 24, 462–487). The last
factor lets *auxiliary* columns a, which are not in the formula, inform the gaps without changing f.

In a Cox model, f(t, d | x) ∝ exp(d η − H(t) exp η) for the event d, the linear predictor η, and the baseline
cumulative hazard H, which is drawn about Breslow's form of the Nelson-Aalen estimator.

A model that is linear in its columns needs none of this. Nor is a column redrawn that has too few values
here, since what is known of it comes from the other sites.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from subspan.analysis.auxiliary import AuxiliaryModel, choose_auxiliaries
from subspan.analysis.design import Design, Imputation, Values
from subspan.analysis.regressions import LinearPredictor, draw_generalized, draw_linear
from subspan.analysis.table import ImputedTable, Variable
from subspan.arrays import Booleans, Floats, Integers, Progress

_FEWEST_OBSERVED = 20  # values, below which a column's model cannot be estimated from this table alone
_MOST_DISCRETE = 8  # distinct values. A column with so few, such as a rating, is drawn from those values.
_CANDIDATES = 40  # values that are proposed for each gap in each sweep
_FORGOTTEN = 0.02  # the share of the starting imputation that may remain when the sweeps end
_FEWEST_SWEEPS, _MOST_SWEEPS = 20, 60  # After 10, a square's coefficient was still 3% off in simulations.
_SMOOTHING = 0.4  # the bandwidth for resampled residuals, in standard deviations: Silverman's for 100 rows
_SKEWED = 1.0  # the skewness above which a positive column is modelled by its logarithm
_BLOCK_CELLS = 2**21  # of the candidates' design matrices that are held at once
_LARGEST_LOG = 40.0  # of a Poisson mean, which keeps a far-fetched candidate from overflowing


def compatible_imputations(
    design: Design, table: ImputedTable, progress: Progress
) -> tuple[list[Imputation], list[str]]:
    """Give the imputations to fit the model to, and warnings. Data without gaps is its own one imputation."""
    variables = design.variables
    incomplete = [variable for variable in variables.values() if np.any(variable.gaps & design.eligible)]
    starts = [
        design.imputation({name: variable.imputed[k] for name, variable in variables.items()})
        for k in range(table.count if incomplete else 1)
    ]
    if not incomplete or _is_linear(design):
        return starts, []
    predictors = [variable for variable in incomplete if variable.name in design.formula.predictor_columns]
    redrawn = [variable for variable in predictors if np.sum(~variable.gaps) >= _FEWEST_OBSERVED]
    sampler = _Sampler(
        design, redrawn, choose_auxiliaries(design, table, starts[0]), design.usable_rows(starts[0])
    )
    imputations = []
    for k, rng in enumerate(np.random.default_rng([table.seed, 1]).spawn(len(starts))):
        imputations.append(sampler.run(starts[k], k, rng))
        progress((k + 1) / len(starts))
    return imputations, [
        f"Column {variable.name!r} has fewer than {_FEWEST_OBSERVED} values here, which is too few to adapt "
        "its imputations to this model. Its interactions, curves and hazard or rate ratios may be biased "
        "toward no effect."
        for variable in predictors
        if variable not in redrawn
    ]


def _is_linear(design: Design) -> bool:
    """Say whether the model is a linear or logistic regression on plain columns."""
    formula = design.formula
    response = design.variables[formula.response.columns[0]]
    is_imputed_as_event = bool(response.levels) or np.isin(response.imputed, response.distinct).all()
    return (
        (design.family == "gaussian" or (design.family == "binomial" and bool(is_imputed_as_event)))
        and formula.response.kind == "column"
        and not formula.offsets
        and all(len(term) == 1 and term[0].expression.kind == "column" for term in formula.terms)
        and not design.is_recoded
    )


class _OutcomeModel(NamedTuple):
    """One draw of the analysis model's parameters.

    A Cox model is held as a Poisson model of the event, with log H(t) as a further offset. `dispersion` is
    the residual variance of a linear model. For counts it is their variance over their mean, since a
    likelihood that ignored overdispersion would tie the gaps far too closely to the outcome.
    """

    family: str
    predictor: LinearPredictor
    log_hazard: Floats
    dispersion: float

    def linear(self, matrix: Floats, offset: Floats, rows: Integers) -> Floats:
        return self.predictor(matrix) + offset + self.log_hazard[rows]

    def log_likelihood(self, response: Floats, linear: Floats) -> Floats:
        if self.family == "gaussian":
            return -((response - linear) ** 2) / (2 * self.dispersion)
        if self.family == "binomial":
            return np.asarray(log_expit((2 * response - 1) * linear))
        return np.asarray(response * linear - np.exp(np.minimum(linear, _LARGEST_LOG))) / self.dispersion

    def sample(self, linear: Floats, rng: np.random.Generator) -> Floats:
        """Draw `_CANDIDATES` responses for each row."""
        shape = _CANDIDATES, len(linear)
        if self.family == "gaussian":
            return rng.normal(linear, np.sqrt(self.dispersion), shape)
        if self.family == "binomial":
            return np.asarray(rng.random(shape) < expit(linear), float)
        means, excess = np.exp(np.minimum(linear, _LARGEST_LOG)), self.dispersion - 1
        return rng.poisson(rng.gamma(means / excess, excess, shape) if excess else means, shape).astype(float)


class _Sampler:
    """Redraws the gaps of one imputation at a time. Its state holds only the rows that can be analysed."""

    def __init__(
        self, design: Design, redrawn: list[Variable], auxiliaries: AuxiliaryModel, usable: Booleans
    ) -> None:
        self.design, self.redrawn, self.auxiliaries = design, redrawn, auxiliaries
        outcome = [design.variables[name] for name in design.formula.outcome_columns]
        self.response_gaps = np.any([_free_gaps(variable, usable) for variable in outcome], axis=0)
        self.gaps = {variable.name: _free_gaps(variable, usable) for variable in redrawn}
        self.logged = {name for name, variable in design.variables.items() if _is_skewed(variable)}
        # These columns are in the model only inside a function, an interaction or an offset.
        plain = {term[0].label for term in design.formula.terms if len(term) == 1}
        self.hidden = [name for name in design.formula.predictor_columns if name not in plain]
        # A sweep keeps about as much of the last one as the share of rows that are incomplete.
        share = np.any([self.response_gaps, *self.gaps.values()], axis=0)[design.eligible].mean()
        needed = np.log(_FORGOTTEN) / np.log(np.clip(share, _FORGOTTEN, 1 - _FORGOTTEN))
        self.sweeps = int(np.clip(needed, _FEWEST_SWEEPS, _MOST_SWEEPS))

    def run(self, start: Imputation, number: int, rng: np.random.Generator) -> Imputation:
        whole = self._usable_start(start, rng)
        rows = self.design.usable_rows(whole)
        self.values = {name: values[rows] for name, values in whole.values.items()}
        self.response = whole.response[rows]
        self.time = self.design.evaluate(time, self.values) if (time := self.design.formula.time) else None
        self.risks = np.ones(len(self.response))
        self.cumulative_hazard = None if self.time is None else self._cumulative_hazard(None)
        self.auxiliaries.start(number, rows)
        for _ in range(self.sweeps):
            self._sweep(rows, rng)
        for name, values in whole.values.items():
            values[rows] = self.values[name]
        whole.response[rows] = self.response
        return whole

    def _usable_start(self, start: Imputation, rng: np.random.Generator) -> Imputation:
        """Copy an imputation. Imputed values that the model cannot take are replaced with observed ones."""
        values, response = {name: own.copy() for name, own in start.values.items()}, start.response.copy()
        blank = np.any([np.isnan(own) for own in values.values()], axis=0)
        unusable = ~self.design.usable_rows(start) & ~blank
        for variable in self.redrawn:
            gaps = unusable & self.gaps[variable.name]
            donors = variable.observed[~variable.gaps & self.design.eligible]
            values[variable.name][gaps] = rng.choice(donors, gaps.sum())
        gaps = self.response_gaps & ~blank
        donors = response[~self.response_gaps & ~np.isnan(response)]
        if self.design.family != "gaussian":
            unusable |= ~np.isin(response, donors)
        response[gaps & unusable] = rng.choice(donors, np.sum(gaps & unusable))
        return Imputation(values, response)

    def _sweep(self, rows: Booleans, rng: np.random.Generator) -> None:
        everyone = np.arange(len(self.response))
        matrix, offset = self.design.predictors(self.values)
        outcome = self._draw_outcome_model(matrix, offset, rng)
        self.auxiliaries.draw_parameters(self._features(matrix, self.values, self.response, everyone), rng)

        def log_weights(own: Integers, changed: dict[str, Floats]) -> Floats:
            values = self._values_of(own) | changed
            matrix, offset = self.design.predictors(values)
            likelihood = outcome.log_likelihood(self.response[own], outcome.linear(matrix, offset, own))
            features = self._features(matrix, values, self.response[own], own)
            return likelihood + self.auxiliaries.log_likelihood(features, own)

        for variable in self.redrawn:
            propose = self._draw_predictor_model(variable, rng)
            for own in self._blocks(self.gaps[variable.name][rows]):
                candidates, log_prior = propose(own)
                weights = log_prior + log_weights(own, {variable.name: candidates})
                self.values[variable.name][own] = _choose(candidates, weights, rng)
        matrix, offset = self.design.predictors(self.values)
        for own in self._blocks(self.response_gaps[rows]):
            candidates = outcome.sample(outcome.linear(matrix[own], offset[own], own), rng)
            if self.auxiliaries.variables:
                candidates[0] = self.response[own]
            features = self._features(matrix[own], self._values_of(own), candidates, own)
            self.response[own] = _choose(candidates, self.auxiliaries.log_likelihood(features, own), rng)
        self.auxiliaries.draw_gaps(self._features(matrix, self.values, self.response, everyone), rng)
        self.risks = np.exp(np.minimum(outcome.predictor(matrix) + offset, _LARGEST_LOG))

    def _blocks(self, gaps: Booleans) -> list[Integers]:
        rows, step = np.flatnonzero(gaps), _BLOCK_CELLS // (_CANDIDATES * len(self.design.names))
        return [rows[first : first + step] for first in range(0, len(rows), step)]

    def _values_of(self, rows: Integers) -> dict[str, Floats]:
        return {name: values[rows] for name, values in self.values.items()}

    def _features(self, matrix: Floats, values: Values, response: Floats, rows: Integers) -> Floats:
        """Give what the auxiliary columns are regressed on: the terms, their columns and the outcome."""
        parts = [matrix, (np.log1p(response) if self.design.family == "poisson" else response)[..., None]]
        parts += [self.design.variables[name].features(values[name]) for name in self.hidden]
        if self.cumulative_hazard is not None:
            parts.append(self.cumulative_hazard[rows, None])
        shape = np.broadcast_shapes(matrix.shape[:-1], response.shape)
        return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)

    def _cumulative_hazard(self, rng: np.random.Generator | None) -> Floats:
        """Give H at each row's time. It rises at each time by the events there over the risk that remains.

        With a generator, each rise is drawn from its gamma posterior.
        """
        places = np.unique(np.asarray(self.time), return_inverse=True)[1]
        events = np.bincount(places, self.response)
        remaining = np.cumsum(np.bincount(places, self.risks)[::-1])[::-1]
        return np.cumsum((events if rng is None else rng.gamma(events)) / remaining)[places]

    def _draw_outcome_model(self, matrix: Floats, offset: Floats, rng: np.random.Generator) -> _OutcomeModel:
        family, log_hazard = self.design.family, np.zeros(len(offset))
        if family == "gaussian":
            (intercept, slopes), variance = draw_linear(matrix, (self.response - offset)[:, None], rng)
            predictor = LinearPredictor(intercept[0], slopes[:, 0])
            return _OutcomeModel(family, predictor, log_hazard, float(variance[0, 0]))
        if family == "cox":
            # A row that is censored before the first event has H = 0, and says nothing of its predictors.
            log_hazard = np.log(np.maximum(self._cumulative_hazard(rng), np.exp(-_LARGEST_LOG)))
        is_binary = family == "binomial"
        predictor = draw_generalized(matrix, self.response, offset + log_hazard, rng, is_binary=is_binary)
        dispersion = 1.0
        if family == "poisson":
            means = np.exp(predictor(matrix) + offset)
            dispersion = max(1.0, float(np.sum((self.response - means) ** 2) / means.sum()))
        if dispersion > 1:
            counts, offset = self.response / dispersion, offset - np.log(dispersion)
            predictor = draw_generalized(matrix, counts, offset, rng, is_binary=False)
        return _OutcomeModel(family, predictor, log_hazard, dispersion)

    def _draw_predictor_model(
        self, variable: Variable, rng: np.random.Generator
    ) -> Callable[[Integers], tuple[Floats, Floats]]:
        """Draw the model of one predictor given the others.

        Returns:
            A function that gives candidates for some rows, one in each row of an array, and their log
            weights.
        """
        others = [name for name in self.design.formula.predictor_columns if name != variable.name]
        columns = [self.design.variables[name].features(self._scaled(name)) for name in others]
        features, current = (
            np.hstack([np.empty((len(self.response), 0)), *columns]),
            self.values[variable.name],
        )
        if variable.levels or len(variable.distinct) <= _MOST_DISCRETE:
            log_shares = _draw_log_shares(features, current, variable.distinct, rng)
            return lambda rows: (
                np.repeat(variable.distinct[:, None], len(rows), axis=1),
                log_shares[:, rows],
            )
        scaled = self._scaled(variable.name)
        predictor, variance = draw_linear(features, scaled[:, None], rng)
        means = predictor(features)[:, 0]
        residuals = scaled - means
        residuals = (residuals - residuals.mean()) / residuals.std()

        def propose(rows: Integers) -> tuple[Floats, Floats]:
            # Resampled residuals keep the column's shape. The smoothing keeps their variance.
            shape = _CANDIDATES, len(rows)
            noise = np.sqrt(1 - _SMOOTHING**2) * rng.choice(residuals, shape) + rng.normal(
                0, _SMOOTHING, shape
            )
            candidates = means[rows] + np.sqrt(variance[0, 0]) * noise
            if variable.name in self.logged:
                candidates = np.exp(candidates)
            candidates = np.clip(candidates, *variable.bounds)
            # With the present value among the candidates, the step leaves the posterior unchanged.
            candidates[0] = current[rows]
            return candidates, np.zeros(shape)

        return propose

    def _scaled(self, name: str) -> Floats:
        """Give a column on its model's scale. A start that has no logarithm counts as the least value."""
        values = self.values[name]
        if name not in self.logged:
            return values
        return np.log(np.where(values > 0, values, self.design.variables[name].distinct[0]))


def _free_gaps(variable: Variable, usable: Booleans) -> Booleans:
    """Find the gaps that may be redrawn.

    A censored cell must stay beyond its limit. A continuous cell that is the same in every imputation was
    decided by a rule, such as an identity or a forced value, unless the model cannot use its row: then it
    is more likely a value that was clipped to 0, which has no logarithm.
    """
    is_continuous = not variable.levels and len(variable.distinct) > _MOST_DISCRETE
    is_decided = is_continuous & usable & (np.ptp(variable.imputed, axis=0) == 0)
    return np.asarray(variable.gaps & ~variable.censored & ~is_decided)


def _is_skewed(variable: Variable) -> bool:
    values = variable.observed[~variable.gaps]
    if variable.levels or len(variable.distinct) <= _MOST_DISCRETE or variable.distinct[0] <= 0:
        return False
    return bool(np.mean((values - values.mean()) ** 3) > _SKEWED * values.std() ** 3)


def _draw_log_shares(features: Floats, current: Floats, support: Floats, rng: np.random.Generator) -> Floats:
    """Give each value's log probability in each row, from logistic models of "this value, or a later one"."""
    places = np.searchsorted((support[1:] + support[:-1]) / 2, current)
    log_shares = np.zeros((len(support), len(current)))
    for place in range(min(len(support) - 1, places.max() + 1)):
        rows = places >= place
        hits = np.asarray(places[rows] == place, float)
        linear = draw_generalized(features[rows], hits, np.zeros(len(hits)), rng, is_binary=True)(features)
        log_shares[place] += log_expit(linear)
        log_shares[place + 1 :] += log_expit(-linear)
    return log_shares


def _choose(candidates: Floats, log_weights: Floats, rng: np.random.Generator) -> Floats:
    """Choose one candidate in each column by its weight. NaN marks one that the model cannot take."""
    keys = np.nan_to_num(log_weights + rng.gumbel(size=candidates.shape), nan=-np.inf)
    return np.asarray(candidates[keys.argmax(axis=0), np.arange(candidates.shape[1])])
