"""Fit each planned model, and record what it predicts for cells that were held out of its fit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Progress
from subspan.estimation.ensemble.folds import Folds
from subspan.estimation.ensemble.members import CellMoments, EnsembleMember
from subspan.estimation.ensemble.stacking import CLEAR, evidence_of_gain, least_squares_weights
from subspan.estimation.models.prior import Priors
from subspan.estimation.models.sample import Sample
from subspan.estimation.routing import Plan
from subspan.threads import parallel_map

_PARALLEL_CELLS = 1_000_000  # In a larger matrix, models are fitted one at a time to save memory.
_FEWEST_CELLS, _FEWEST_GAPS = 100, 10  # This much must be held out before any model is dropped.
_FITTING = 0.5  # Roughly this share of the work comes before the folds.


class Trial(NamedTuple):
    """A model fitted to all the cells, and its refits' predictions for the held-out cells, where `tested`."""

    member: EnsembleMember
    held_out: CellMoments
    tested: Booleans

    @property
    def plan(self) -> Plan:
        return self.member.plan


def run_trials(
    sample: Sample, priors: Priors, plans: list[Plan], folds: Folds, progress: Progress
) -> list[Trial]:
    """Run a trial of each plan that applies. A model that has lost on a kind of gap skips its other folds."""
    each = partial(parallel_map, worthwhile=sample.shape[0] * sample.shape[1] <= _PARALLEL_CELLS)
    values, stop = sample.values[folds.cells], 0
    shape = len(CellMoments._fields), len(values)
    running = trials = [
        Trial(EnsembleMember(plan, model), CellMoments(*np.zeros(shape)), np.zeros(len(values), bool))
        for plan, model in zip(plans, each(lambda plan: plan.fit(sample, priors), plans), strict=True)
        if model is not None
    ]
    for number, held in enumerate(folds.masks):
        progress(_FITTING + (1 - _FITTING) * number / len(folds.masks))
        start, stop = stop, stop + int(held.sum())
        so_far = (folds.kinds == folds.kinds[start]) & (np.arange(len(values)) < start)
        running = _survivors(running, values, folds, so_far) if so_far.any() else trials
        each(partial(_test, sample.where(~held), sample.where(held), slice(start, stop)), running)
    return trials


def _test(rest: Sample, held: Sample, places: slice, trial: Trial) -> None:
    for whole, part in zip(trial.held_out, _predicted(trial.member.refit(rest), rest, held), strict=True):
        whole[places] = part
    trial.tested[places] = True


def _predicted(member: EnsembleMember, rest: Sample, held: Sample) -> CellMoments:
    moments = member.given(rest).moments(held.rows, held.columns)
    return moments._replace(noise=moments.noise / held.repeats)


def cross_validated(plan: Plan, sample: Sample, priors: Priors, folds: Folds) -> CellMoments:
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
    if cells.sum() < _FEWEST_CELLS or len(np.unique(folds.gaps[cells])) < _FEWEST_GAPS:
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
