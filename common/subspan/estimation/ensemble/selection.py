"""Fit the ensemble: test every planned model on held-out cells, weight the models, and calibrate them."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers, Progress
from subspan.estimation.ensemble.calibration import Calibration
from subspan.estimation.ensemble.fallback import find_fallback
from subspan.estimation.ensemble.folds import Folds, held_out_folds, untested_share
from subspan.estimation.ensemble.gaps import GapKind, GapSurvey
from subspan.estimation.ensemble.mixture import (
    STRATA,
    Ensemble,
    EnsembleMember,
    Strata,
    blend,
    cell_weights,
)
from subspan.estimation.ensemble.reliance import FEWEST_ROWS, fit_hierarchical, stack_hierarchical
from subspan.estimation.ensemble.stacking import (
    CLEAR,
    FEWEST_IN_COLUMN,
    column_weights,
    evidence_of_gain,
    least_squares_weights,
    shrunk,
    stacked_weights,
)
from subspan.estimation.models.base import CellMoments, SlowModelClass
from subspan.estimation.models.means import ColumnMeans
from subspan.estimation.models.prior import NO_PRIORS, Priors, with_baselines
from subspan.estimation.models.sample import Sample
from subspan.estimation.routing import BASELINE, Plan
from subspan.threads import parallel_map

_PARALLEL_CELLS = 1_000_000  # In a larger matrix, models are fitted one at a time to save memory.
_CELLS_TO_DROP, _GAPS_TO_DROP = 100, 10  # This much must be held out before any model is dropped.
_FITTING, _FITTING_SLOWLY = 0.5, 0.9  # The share of the work before the folds, without and with a slow fit.
_FEWEST_CELLS = 8  # With fewer cells than this, nothing is held out or estimated separately.
_FEWEST_TO_CALIBRATE = 40  # A kind of gap with fewer residuals is calibrated together with the others.
_FEW_GAPS = 20  # Empirically, fewer held-out gaps than this cannot tell two good models apart.
_GROSS = 4.0  # Larger errors count as this many standard deviations, or one cell in a long tail would decide.
_CLEAR_LEAD = 0.8  # Trees with this weight in a column get all of it. Empirical.
_DECISIVE = 4.0  # This log likelihood ratio corresponds to odds of about 50 to 1.


class Trial(NamedTuple):
    """A model fitted to all the cells, and its refits' predictions for the held-out cells, where `tested`."""

    member: EnsembleMember
    held_out: CellMoments
    tested: Booleans

    @property
    def plan(self) -> Plan:
        return self.member.plan


class HeldOut(NamedTuple):
    """The held-out cells in working units, as predicted by the result, the target alone and the baseline."""

    folds: Folds
    columns: Integers
    values: Floats
    result: CellMoments
    alone: CellMoments
    baseline: CellMoments

    @property
    def predictions(self) -> tuple[CellMoments, ...]:
        return self.result, self.alone, self.baseline

    def shows_gain(self) -> bool:
        """Tell whether the result beats the target alone by more than chance, on the reported cells."""
        result, alone = ((each.mean - self.values)[self.folds.reported] for each in (self.result, self.alone))
        return bool(evidence_of_gain(result, alone, self.folds.gaps[self.folds.reported]) >= CLEAR)


class Assessment(NamedTuple):
    """The outcome of cross-validation, which the report is written from.

    Attributes:
        weights: Each model's weight in the estimate, averaged over the gaps.
        used: Whether the estimate uses the sites' row subspace, and their column subspace.
        helped: Whether the sites lowered the error by more than chance.
        held_out: None if there were too few cells to hold any out.
        untested: The share of the gaps that are unlike any that could be held out.
        fallen_back: The variables that are filled from their own values, because the models' fills strayed.
    """

    weights: dict[str, float]
    used: tuple[bool, bool] = (False, False)
    helped: bool = False
    held_out: HeldOut | None = None
    untested: float = 0.0
    fallen_back: tuple[int, ...] = ()


def fit_ensemble(
    sample: Sample, priors: Priors, plans: list[Plan], seed: int, progress: Progress
) -> tuple[Ensemble, Assessment]:
    """Fit and combine the plans, the last of which is the baseline.

    Without evidence that the sites' subspaces help, the result is exactly that of the target alone. Their
    moments are trusted unless the evidence is against them.
    """
    reliance = fit_hierarchical(sample, priors)
    is_tiny = reliance.members and np.count_nonzero(np.bincount(sample.rows)) < FEWEST_ROWS
    if is_tiny or not _can_hold_out(sample) or np.ptp(sample.values) == 0:
        baseline = EnsembleMember(Plan(BASELINE), ColumnMeans.fit(sample, NO_PRIORS))
        name = (*reliance.members, baseline)[0].plan.name
        return Ensemble([baseline], reliance=reliance), Assessment(
            {name: 1.0}, (False, bool(reliance.members))
        )
    gaps = GapSurvey.of(sample)
    folds = held_out_folds(sample, gaps, seed)
    trials = _run_trials(sample, with_baselines(priors, sample), plans, folds, progress)

    left, right = (None if prior is None or prior.known.all() else ~prior.known for prior in priors)
    strata = Strata(gaps.map.classifier, (left, right))
    columns, values = sample.columns[folds.cells], sample.values[folds.cells]
    held_strata = strata.of(sample.rows[folds.cells], columns, folds.kinds)
    weights, alone, helped = _weigh(trials, values, folds, held_strata)
    by_column, alone_by_column = (
        _by_column(trials, sample, folds, held_strata, own) for own in (weights, alone)
    )
    in_cells = cell_weights(weights, by_column, held_strata, columns)
    blends = (
        _blended(trials, own)
        for own in (in_cells, cell_weights(alone, alone_by_column, held_strata, columns))
    )
    held_out = HeldOut(folds, columns, values, next(blends), next(blends), trials[-1].held_out)
    relied: Floats = np.zeros(len(values))
    if hierarchical := reliance.members:
        parts = [_cross_validated(sample, priors, folds, member.plan) for member in hierarchical]
        reliance, relied = stack_hierarchical(reliance, sample, folds, held_out.result, parts)
        held_out = held_out._replace(result=reliance.blended(held_out.result, parts, relied))
        helped = helped or held_out.shows_gain()

    weights = weights[strata.stand_ins()]
    kept = _needed(trials, weights if by_column is None else np.vstack([weights, by_column]), values)
    members = [trials[k].member for k in kept]
    by_column = None if by_column is None else by_column[:, kept]
    ensemble = Ensemble(members, weights[:, kept], strata, reliance=reliance, column_weights=by_column)
    ensemble, held_out = _checked(ensemble, sample, held_out)

    shares: Counter[str] = Counter()
    for trial, weight in zip(trials, np.array(in_cells) @ (folds.weights * (1 - relied)), strict=True):
        shares[trial.plan.name] += weight
    if hierarchical:
        shares[hierarchical[0].plan.name] += np.dot(folds.weights, relied)
    is_used = any(member.plan.with_sites for member in members)
    used = is_used and priors[0] is not None, (is_used or bool(hierarchical)) and priors[1] is not None
    by_name = {name: float(share) for name, share in shares.items() if share}
    fallen_back = tuple(ensemble.fallback.columns.tolist()) if ensemble.fallback else ()
    return ensemble, Assessment(
        by_name, used, helped, held_out, untested_share(sample, gaps, folds), fallen_back
    )


def _checked(ensemble: Ensemble, sample: Sample, held: HeldOut) -> tuple[Ensemble, HeldOut]:
    """Give the columns whose fills stray a fallback, and then calibrate the intervals."""

    def fill(rows: Integers, columns: Integers) -> Floats:
        return ensemble.given(sample).moments(rows, columns, spread=False).mean

    if (fallback := find_fallback(sample, held.folds.cells, held.result.mean, fill)) is not None:
        result, alone = (fallback.applied(held.columns, own) for own in (held.result, held.alone))
        held = held._replace(result=result, alone=alone)
    calibrations = _calibrations(sample, held)
    if ensemble.reliance.members and GapKind.EMPTY_COLUMN in calibrations:
        # A few other columns say less about a never-measured one than the variation between the sites does.
        calibrations[GapKind.EMPTY_COLUMN] = Calibration()
    return replace(ensemble, calibrations=calibrations, fallback=fallback), held


def assess_plan(plan: Plan, sample: Sample, priors: Priors, used: tuple[bool, bool], seed: int) -> Assessment:
    """Cross-validate a single model with and without the sites, for the report on a published method."""
    if not _can_hold_out(sample):
        return Assessment({plan.name: 1.0}, used)
    gaps = GapSurvey.of(sample)
    folds = held_out_folds(sample, gaps, seed)
    predicted = partial(_cross_validated, sample, priors, folds)
    values, alone = sample.values[folds.cells], predicted(plan._replace(with_sites=False))
    result = predicted(plan) if plan.with_sites else alone
    held_out = HeldOut(folds, sample.columns[folds.cells], values, result, alone, predicted(Plan(BASELINE)))
    return Assessment(
        {plan.name: 1.0}, used, held_out.shows_gain(), held_out, untested_share(sample, gaps, folds)
    )


def _can_hold_out(sample: Sample) -> bool:
    return len(sample) >= _FEWEST_CELLS * (1 + sample.symmetric)


def _run_trials(
    sample: Sample, priors: Priors, plans: list[Plan], folds: Folds, progress: Progress
) -> list[Trial]:
    """Run a trial of each plan that applies. A model that has lost on a kind of gap skips its other folds."""
    each = partial(parallel_map, worthwhile=sample.shape[0] * sample.shape[1] <= _PARALLEL_CELLS)
    values, stop = sample.values[folds.cells], 0
    shape = len(CellMoments._fields), len(values)
    # Slow fits report their progress, so they take turns on this thread after the others.
    slow = [k for k, plan in enumerate(plans) if isinstance(plan.candidate.model, SlowModelClass)]
    models = each(lambda k: None if k in slow else plans[k].fit(sample, priors), range(len(plans)))
    for turn, k in enumerate(slow):
        models[k] = plans[k].fit(sample, priors, partial(_slow_progress, progress, turn, len(slow)))
    fitting = _FITTING_SLOWLY if any(models[k] for k in slow) else _FITTING
    running = trials = [
        Trial(EnsembleMember(plan, model), CellMoments(*np.zeros(shape)), np.zeros(len(values), bool))
        for plan, model in zip(plans, models, strict=True)
        if model is not None
    ]
    for number, held in enumerate(folds.masks):
        progress(fitting + (1 - fitting) * number / len(folds.masks))
        start, stop = stop, stop + int(held.sum())
        so_far = (folds.kinds == folds.kinds[start]) & (np.arange(len(values)) < start)
        running = _survivors(running, values, folds, so_far) if so_far.any() else trials
        each(partial(_test, sample.where(~held), sample.where(held), slice(start, stop)), running)
    return trials


def _slow_progress(progress: Progress, turn: int, turns: int, share: float) -> None:
    progress(_FITTING_SLOWLY * (turn + share) / turns)


def _test(rest: Sample, held: Sample, places: slice, trial: Trial) -> None:
    for whole, part in zip(trial.held_out, _predicted(trial.member.refit(rest), rest, held), strict=True):
        whole[places] = part
    trial.tested[places] = True


def _predicted(member: EnsembleMember, rest: Sample, held: Sample) -> CellMoments:
    moments = member.given(rest).moments(held.rows, held.columns)
    return moments._replace(noise=moments.noise / held.repeats)


def _cross_validated(sample: Sample, priors: Priors, folds: Folds, plan: Plan) -> CellMoments:
    """Predict each fold from a fresh fit to the other cells, without using any symmetry."""
    parts = []
    for held in folds.masks:
        rest = replace(sample.where(~held), symmetric=False)
        model = plan.fit(rest, priors)
        assert model is not None
        parts.append(np.broadcast_arrays(*_predicted(EnsembleMember(plan, model), rest, sample.where(held))))
    return CellMoments(*np.concatenate(parts, axis=1))


def _survivors(running: list[Trial], values: Floats, folds: Folds, cells: Booleans) -> list[Trial]:
    """Drop the models that stacking gives no weight, and that the stack beats by more than chance.

    Models without the sites compete only with each other, so that the sites cannot affect the fit alone.
    """
    if cells.sum() < _CELLS_TO_DROP or len(np.unique(folds.gaps[cells])) < _GAPS_TO_DROP:
        return running
    errors = np.column_stack([trial.held_out.mean[cells] for trial in running]) - values[cells, None]
    with_sites, kept = np.array([trial.plan.with_sites for trial in running]), []
    stacks = {}
    for group in set(with_sites.tolist()):
        rivals, weights = ~with_sites | group, np.zeros(len(running))
        weights[rivals] = least_squares_weights(errors[:, rivals])
        stacks[group] = weights, errors @ weights
    for k, trial in enumerate(running):
        weights, stacked = stacks[trial.plan.with_sites]
        has_lost = not weights[k] and evidence_of_gain(stacked, errors[:, k], folds.gaps[cells]) > CLEAR
        if not has_lost or trial.plan.is_baseline:
            kept.append(trial)
    return kept


def _weigh(
    trials: list[Trial], values: Floats, folds: Folds, strata: Integers
) -> tuple[Floats, Floats, bool]:
    """Stack the models for each kind of gap, and shrink towards the simpler answer where evidence is weak.

    Let z be a gain in standard errors. The models keep the share ½ + z/2 against the baseline. The sites keep
    the share z − 1 against the target alone, or L/2 − 1 for their log likelihood ratio L if that is more.
    Cells that the sites lack are judged by their own z, as are empty rows and columns if enough are held out.

    Returns:
        The (strata, trials) weights of the result and of the target alone, and whether the sites helped.
    """
    errors = np.column_stack([trial.held_out.mean for trial in trials]) - values[:, None]
    variances = np.column_stack([trial.held_out.total for trial in trials])
    with_sites = np.array([trial.plan.with_sites for trial in trials])
    # Every cell counts for something, since a column with few gaps still tells which model is better.
    shares, counts = np.bincount(folds.kinds, folds.weights), np.bincount(folds.kinds)
    importance = folds.weights + shares[folds.kinds] / counts[folds.kinds]

    def stacked(cells: Booleans, models: Booleans) -> Floats:
        weights, models = np.zeros(len(trials)), models & [trial.tested[cells].all() for trial in trials]
        chosen = np.ix_(cells, models)
        weights[models] = stacked_weights(errors[chosen], variances[chosen], importance[cells])
        return weights

    def evidence(cells: Booleans, weights: Floats, others: Floats) -> float:
        first, second = (np.sum(errors[cells] * table[strata[cells]], axis=1) for table in (weights, others))
        first, second = np.clip([first, second], -_GROSS, _GROSS)
        return evidence_of_gain(first, second, folds.gaps[cells]) if cells.any() else 0.0

    everything, baseline = np.ones(len(values), bool), np.tile(np.eye(len(trials))[-1], (STRATA, 1))
    alone = np.tile(stacked(everything, ~with_sites), (STRATA, 1))
    for kind in np.unique(folds.kinds):
        own = folds.kinds == kind
        cells = own if own.sum() >= _FEWEST_CELLS else everything
        alone[2 * kind : 2 * kind + 2] = stacked(cells, ~with_sites)
        trust = 0.5 + evidence(cells, alone, baseline) / CLEAR
        alone[2 * kind : 2 * kind + 2] = shrunk(alone[2 * kind], baseline[0], trust)
    if not with_sites.any():
        return alone, alone, False

    together, likelihood = alone.copy(), _likelihood_gain(trials)
    is_few = [len(np.unique(folds.gaps[strata == stratum])) < _FEW_GAPS for stratum in range(STRATA)]
    for stratum in np.flatnonzero(np.bincount(strata) >= _FEWEST_CELLS):
        # A model with the sites includes its twin without them, so a few gaps cannot overrule the likelihood.
        is_settled = is_few[stratum] and likelihood >= _DECISIVE and not stratum % 2
        together[stratum] = stacked(strata == stratum, ~(_have_twins(trials, strata == stratum) & is_settled))
    shared = evidence((strata % 2 == 0) & folds.reported, together, alone)
    result = alone.copy()
    for stratum in np.unique(strata):
        own = evidence(strata == stratum, together, alone) / CLEAR
        # Sites that share the columns' pattern raise the likelihood, but may know nothing of an empty row.
        is_separate = stratum % 2 or (stratum // 2 >= GapKind.EMPTY_ROW and not is_few[stratum])
        confidence = own if is_separate else max(own, shared / CLEAR, likelihood / _DECISIVE)
        if confidence > 0.5:
            result[stratum] = shrunk(together[stratum], alone[stratum], 2 * confidence - 1)
    overall = evidence(folds.reported, together, alone)
    return result, alone, max(overall, shared) >= CLEAR or (overall > 0 and likelihood >= _DECISIVE)


def _by_column(
    trials: list[Trial], sample: Sample, folds: Folds, strata: Integers, weights: Floats
) -> Floats | None:
    """Stack each column's scattered gaps, if there are enough. Only sites with weight can get more."""
    scattered, columns = folds.kinds == GapKind.SCATTERED, sample.columns[folds.cells]
    counts = np.bincount(columns[scattered], minlength=sample.shape[1])
    if not (sample.is_table or sample.row_wise) or counts.max() < FEWEST_IN_COLUMN:
        return None
    errors = np.column_stack([trial.held_out.mean for trial in trials]) - sample.values[folds.cells, None]
    variances = np.column_stack([trial.held_out.total for trial in trials])
    is_free = np.array(
        [t.tested[scattered].all() and not (t.plan.with_sites or t.plan.is_baseline) for t in trials]
    )
    fields = np.arange(len(counts)) if sample.fields is None else sample.fields
    found = np.tile(weights[GapKind.SCATTERED], (len(fields), 1))
    for field in np.unique(fields[counts > 0]):
        cells = np.flatnonzero(scattered & (fields[columns] == field))
        overall = weights[strata[cells]].mean(axis=0)
        models, variables = is_free | (overall > 0), fields == field
        chosen, own = np.ix_(cells, models), np.zeros(len(trials))
        own[models] = column_weights(
            errors[chosen], variances[chosen], overall[models], counts[variables].max()
        )
        # Trees are tested by one booster but predict by several, so where they lead they deserve more.
        trees = own * [trial.plan.candidate.extends_rows for trial in trials]
        found[variables] = trees / trees.sum() if trees.sum() >= _CLEAR_LEAD else own
    return found


def _have_twins(trials: list[Trial], cells: Booleans) -> Booleans:
    """Mark the models without the sites whose twin with the sites was tested on all these cells."""
    names = {t.plan.candidate.name for t in trials if t.plan.with_sites and t.tested[cells].all()}
    return np.array([not t.plan.with_sites and t.plan.candidate.name in names for t in trials])


def _likelihood_gain(trials: list[Trial]) -> float:
    """Return the largest log likelihood ratio for the sites, which is informative even on few cells."""
    pairs: dict[tuple[str, bool], dict[bool, float]] = {}
    for trial in trials:
        candidate, with_sites, transform = trial.plan
        if candidate.evidence:
            pair = pairs.setdefault((candidate.name, transform is None), {})
            pair[with_sites] = candidate.evidence(trial.member.model)
    return max((pair[True] - pair[False] for pair in pairs.values() if len(pair) == 2), default=0.0)


def _needed(trials: list[Trial], weights: Floats, values: Floats) -> list[int]:
    """List the trials that have weight, and those that imputations need.

    A curve that hardly improves the fills still matters to an analysis, so trees that found one are kept. If
    only the baseline has weight, the best other model is added.
    """
    kept: list[int] = np.flatnonzero(weights.any(axis=0)).tolist()
    curved = [k for k, trial in enumerate(trials) if trial.plan.candidate.extends_rows]
    if curved and not set(curved) & set(kept):
        return sorted([*kept, curved[-1]])
    errors = {
        k: float(np.mean((trial.held_out.mean - values)[trial.tested] ** 2))
        for k, trial in enumerate(trials[:-1])
        if not trial.plan.with_sites
    }
    return [min(errors, key=lambda k: errors[k]), *kept] if kept == [len(trials) - 1] and errors else kept


def _blended(trials: list[Trial], weights: list[Floats]) -> CellMoments:
    return blend([(own, trial.held_out) for own, trial in zip(weights, trials, strict=True) if own.any()])


def _calibrations(sample: Sample, held_out: HeldOut) -> dict[GapKind, Calibration]:
    """Calibrate each kind of gap, using only continuous variables if there are enough of their cells."""
    folds, columns, residuals = held_out.folds, held_out.columns, held_out.values - held_out.result.mean
    usable = np.ones(len(columns), bool) if sample.discrete is None else ~sample.discrete[columns]
    usable = usable if usable.sum() >= _FEWEST_CELLS else np.ones(len(columns), bool)
    calibrations = {}
    for kind in map(GapKind, np.unique(folds.kinds)):
        own = usable & (folds.kinds == kind)
        own = own if own.sum() >= _FEWEST_TO_CALIBRATE else usable
        calibrations[kind] = Calibration.of(
            residuals[own], held_out.result.where(own), columns[own], folds.gaps[own], sample.shape[1]
        )
    return calibrations
