"""Fit each candidate, with the sites and without, and note what it says of cells that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Progress
from subspan.data.transforms import PowerTransform
from subspan.estimation.ensemble.folds import Folds
from subspan.estimation.ensemble.members import Member, Moments, on_scale
from subspan.estimation.ensemble.stacking import CLEAR, evidence_of_gain, least_squares_weights
from subspan.estimation.models.candidates import BASELINE, Candidate
from subspan.estimation.models.prior import NO_PRIORS, Priors
from subspan.estimation.models.sample import Sample
from subspan.threads import parallel_map

_SIDE_BY_SIDE = 1_000_000  # with more cells than this, models are fitted one at a time to save memory
_FEWEST_CELLS, _FEWEST_GAPS = 100, 10  # held out, before any model is given up on
_FITTING = 0.5  # the share of the work that comes before the folds, roughly


class Plan(NamedTuple):
    candidate: Candidate
    with_sites: bool = False
    warp: PowerTransform | None = None

    @property
    def name(self) -> str:
        """As the report gives it. A model's scales count as one."""
        if self.candidate == BASELINE:
            return BASELINE.name
        return f"{self.candidate.name} {'with sites' if self.with_sites else 'alone'}"


@dataclass(frozen=True)
class Trial:
    """A model fitted to all the cells, and what its refits said of the held-out ones, where `tested`."""

    plan: Plan
    member: Member
    evidence: float | None
    held_out: Moments
    tested: Booleans


def run_trials(
    sample: Sample, priors: Priors, plans: list[Plan], folds: Folds, progress: Progress
) -> list[Trial]:
    """One for each plan that applies. A model that has lost on a kind of gap is spared its other folds."""
    each = partial(parallel_map, worthwhile=sample.shape[0] * sample.shape[1] <= _SIDE_BY_SIDE)
    fitted = each(partial(_fitted, sample, priors, len(folds.cells)), plans)
    trials, stop = [trial for trial in fitted if trial is not None], 0
    running, values = trials, sample.values[folds.cells]
    for number, held in enumerate(folds.masks):
        progress(_FITTING + (1 - _FITTING) * number / len(folds.masks))
        start, stop = stop, stop + int(held.sum())
        so_far = (folds.kinds == folds.kinds[start]) & (np.arange(len(values)) < start)
        running = _survivors(running, values, folds, so_far) if so_far.any() else trials
        each(partial(_test, sample, sample.where(~held), held, slice(start, stop)), running)
    return trials


def _fitted(sample: Sample, priors: Priors, count: int, plan: Plan) -> Trial | None:
    candidate = plan.candidate
    model = candidate.learner.fit(on_scale(sample, plan.warp), priors if plan.with_sites else NO_PRIORS)
    if model is None:
        return None
    member = Member(model, candidate, plan.warp, sample.symmetric, plan.with_sites)
    evidence = candidate.evidence(model) if candidate.evidence else None
    return Trial(plan, member, evidence, Moments(*np.zeros((3, count))), np.zeros(count, bool))


def _test(sample: Sample, rest: Sample, held: Booleans, places: slice, trial: Trial) -> None:
    for whole, part in zip(trial.held_out, _said(trial.member.refit(rest), sample, held), strict=True):
        whole[places] = part
    trial.tested[places] = True


def _said(member: Member, sample: Sample, held: Booleans) -> Moments:
    mean, variance, noise = member.moments(sample.rows[held], sample.columns[held])
    return Moments(mean, variance, noise / sample.repeats[held])


def _survivors(running: list[Trial], values: Floats, folds: Folds, cells: Booleans) -> list[Trial]:
    """A model has lost if stacking gives it no weight, and the stack beats it by more than chance.

    Those without the sites compete among themselves, so that the sites have no say in the target alone.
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
        if not has_lost or trial.plan.candidate == BASELINE:
            kept.append(trial)
    return kept


def cross_validated(fit: Callable[[Sample], Member], sample: Sample, folds: Folds) -> Moments:
    parts = [_said(fit(sample.where(~held)), sample, held) for held in folds.masks]
    return Moments(*map(np.concatenate, zip(*parts, strict=True)))
