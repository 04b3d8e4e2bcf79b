"""The mean of a series, which is the part that does not depend on its recent past.

    mean = a constant + a regression on the sites' series + effects of unit and time + cycles.

`MeanDesign.fit` estimates the parts in that order, each from what the earlier ones leave. The effects apply
only to a panel whose units follow one another. `find_periods` finds the lengths of the cycles beforehand.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from subspan.arrays import TINY, Booleans, Floats, Integers
from subspan.estimation.models.prior import Prior
from subspan.estimation.models.series.channels import TimeGrid
from subspan.factorization.compiling import kernel

_MANY_CYCLES = 8  # With fewer cycles, one poor guess at a gap is a large part of the average at its phase.
_LONG_UNIT = 30  # In slots. A shorter unit's mean is left to the autoregression, which knows its uncertainty.

_MOST_DIRECTIONS = 48  # The regression uses at most this many of the sites' directions.
_POLE = 1.03  # As in the Kronecker model, a direction that every site has gets 30 times the usual variance.
_SIGNAL_TO_NOISE = 10.0 ** np.arange(-3, 4.1, 0.5)  # The prior variances that the ridge regression tries.
_MOST_ROWS, _FEWEST_ROWS = 8000, 4  # Limits on the slots that the regression is fitted to.

_FEWEST_CYCLES, _FEWEST_FOUND = 1.8, 3  # A series must span this many calendar cycles, or discovered ones.
_MOST_PERIODS, _MOST_PEAKS = 3, 12  # Three periods, such as a day, week and year, are sought among 12 peaks.
_PADDING = 8  # The periodogram is this much finer than the series can resolve, to locate a peak well.
_LONGEST_SEARCH = 2**13  # The periodogram is computed from at most this many slots.
_BAND = 12  # The background power at a frequency is estimated from this many frequencies on each side.
_FALSE_ALARM = 0.002  # The probability of finding a cycle in noise.
_MULTIPLES = range(1, 8)  # A period may be a multiple of another, as a week is seven days.
_MOST_PHASES, _FEWEST_PHASES = 2016, 96  # A week has 2,016 five-minute steps, and 96 give a smooth curve.


@dataclass(frozen=True)
class MeanDesign:
    """The parts that a series' mean is made of."""

    grid: TimeGrid
    periods: tuple[float, ...]
    sites: "SiteSeries | None"

    def short(self) -> "MeanDesign":
        """Drop the cycles that recur so seldom that their shapes would preserve a poor guess at a gap."""
        return replace(self, periods=tuple(p for p in self.periods if p * _MANY_CYCLES < len(self.grid)))

    def fit(self, values: Floats, missing: Booleans, residuals: Floats | None = None) -> Floats:
        """Fit the mean to `values`, whose `missing` cells hold guesses. `residuals` are an earlier fit's."""
        grid, rest = self.grid, values - values.mean(axis=0)
        if self.sites is not None:
            rest -= self.sites.regression(rest, rest if residuals is None else residuals, missing)
        if grid.units is not None:
            if len(grid) >= _LONG_UNIT * (grid.units.max() + 1):
                rest -= _random_effects(rest, grid.units)
            times = np.unique(grid.clock.round(), return_inverse=True)[1]
            rest -= _random_effects(rest, times)
        if self.periods:
            # Shrinking the cycles of principal components preserves the correlations between channels.
            unexplained = rest if residuals is None else residuals
            axes = np.linalg.eigh(unexplained.T @ unexplained)[1]
            rest = rest @ axes
            for period in self.periods:
                rest -= _cycle_profile(rest, grid.clock, period)
            rest = rest @ axes.T
        return np.asarray(values - rest + rest.mean(axis=0))


def _random_effects(values: Floats, groups: Integers) -> Floats:
    """Return each row's group mean, shrunk by τ² / (τ² + σ² / n) as in a one-way analysis of variance."""
    means, members = _group_means(values, groups, int(groups.max()) + 1)
    size, count = len(values), len(members)
    if size < 2 * count:
        return np.zeros(values.shape)
    within = np.square(values - means[groups]).sum(axis=0) / (size - count)
    between = np.maximum((members @ means**2 - count * within) / size, 0)
    return np.asarray(means * between / (between + within / members[:, None] + TINY))[groups]


def _group_means(values: Floats, groups: Integers, count: int) -> tuple[Floats, Integers]:
    """Return the mean of each group's rows, which is 0 for an empty group, and the groups' sizes."""
    size = len(groups)
    membership = sparse.csc_array((np.ones(size), groups, np.arange(size + 1)), shape=(count, size))
    members = np.bincount(groups, minlength=count)
    return np.asarray(membership @ values / np.maximum(members, 1)[:, None]), members


@dataclass(frozen=True)
class SiteSeries:
    """The sites' directions along time, as regressors for the target's channels.

    Attributes:
        covariates: Centred, and scaled by each coefficient's prior standard deviation: (slots, directions).
        known: The slots that the sites have. Elsewhere the covariates are interpolated.
    """

    covariates: Floats
    known: Booleans

    @classmethod
    def of(cls, prior: Prior, grid: TimeGrid) -> "SiteSeries | None":
        if np.count_nonzero(prior.known) < _FEWEST_ROWS:
            return None
        shares = prior.spectrum[:_MOST_DIRECTIONS]
        vectors = prior.vectors[prior.known, :_MOST_DIRECTIONS] * np.sqrt(shares / (_POLE - shares))
        slots, first = np.unique(grid.slots[prior.known], return_index=True)
        every, centred = np.arange(len(grid)), (vectors - vectors.mean(axis=0))[first]
        covariates = np.column_stack([np.interp(every, slots, vector) for vector in centred.T])
        return cls(covariates, np.isin(every, slots))

    def regression(self, values: Floats, residuals: Floats, missing: Booleans) -> Floats:
        """Fit each channel by ridge regression on the covariates, with AR(1) errors.

        Both sides are filtered by 1 − φB, where B steps back one slot and φ is the autocorrelation of the
        channel's `residuals` (Cochrane and Orcutt, 1949). The ridge has the greatest marginal likelihood.
        """
        fitted = np.zeros(values.shape)
        for channel, rest in enumerate(residuals.T):
            slots = np.flatnonzero(self.known & ~missing[:, channel])
            if len(slots) < _FEWEST_ROWS:
                continue
            step = len(slots) // _MOST_ROWS + 1
            now, before = slots[1::step], slots[:-1:step]
            # Across a gap of d slots, the error keeps φ^d of itself and the rest is new.
            kept = np.clip(rest[1:] @ rest[:-1] / (rest @ rest + TINY), 0, 0.999) ** (now - before)
            scales = (1 - kept**2) ** -0.5
            design = (self.covariates[now] - kept[:, None] * self.covariates[before]) * scales[:, None]
            target = (values[now, channel] - kept * values[before, channel]) * scales
            fitted[:, channel] = self.covariates @ _ridge(design, target)
        return fitted


def _ridge(design: Floats, target: Floats) -> Floats:
    """Return the coefficients under the ridge penalty that has the greatest marginal likelihood."""
    eigenvalues, vectors = np.linalg.eigh(design.T @ design)
    eigenvalues, projections = np.maximum(eigenvalues, 0), vectors.T @ (target @ design)
    ridges = (eigenvalues.sum() + 1e-30) / len(target) / _SIGNAL_TO_NOISE[:, None]
    unexplained = np.maximum(target @ target - (projections**2 / (eigenvalues + ridges)).sum(axis=1), TINY)
    deviances = len(target) * np.log(unexplained) + np.log1p(eigenvalues / ridges).sum(axis=1)
    return np.asarray(vectors @ (projections / (eigenvalues + ridges[np.argmin(deviances)])))


def find_periods(values: Floats, calendar: tuple[float, ...]) -> tuple[float, ...]:
    """Return the calendar's periods that the series spans, and those of other peaks in its periodogram.

    `values` is (slots, channels), without gaps. A peak that is a harmonic of a known period is no new cycle.
    """
    periods = [period for period in calendar if period * _FEWEST_CYCLES <= len(values)]
    values = values[:_LONGEST_SEARCH]
    tolerance = 0.5 / len(values)  # This is half of what the series can resolve.

    def has_harmonic(period: float, frequency: float) -> bool:
        harmonic = round(frequency * period)
        # The harmonics of a long period lie so close together that one is near any frequency.
        is_distinct = harmonic <= 2 * _MULTIPLES[-1] or period * tolerance < 0.1
        return harmonic > 0 and is_distinct and abs(frequency - harmonic / period) < tolerance

    for frequency in _peaks(values):
        if len(periods) >= _MOST_PERIODS or any(has_harmonic(period, frequency) for period in periods):
            continue
        guesses = [period * multiple for period in periods for multiple in _MULTIPLES]
        # A peak at 3.5 slots is the second harmonic of 7.
        guesses += [round(multiple / frequency) for multiple in (1, 2, 3) if multiple == 1 or frequency > 0.1]
        fitting = (p for p in guesses if has_harmonic(p, frequency) and p * _FEWEST_FOUND <= len(values))
        periods.append(float(next(fitting, 1 / frequency)))
    return tuple(sorted(periods))


def _peaks(values: Floats) -> list[float]:
    """Find the frequencies that stand out from their neighbours by more than chance, strongest first.

    Without a cycle, a periodogram over its background is exponential, so the largest of n such ratios passes
    log(n / p) with probability p. A mean over channels passes it less often.
    """
    size = len(values)
    if size < 2 * _BAND:
        return []
    # Differences have no trend, whose power would leak into every frequency.
    changes = np.diff(values, axis=0)
    changes = (changes - changes.mean(axis=0)) / (changes.std(axis=0) + TINY)
    length = -(-size // 64) * 64 * _PADDING  # Many factors of 2 make the FFT fast.
    power = np.square(np.abs(fft.rfft(changes.astype(np.float32), length, axis=0))).mean(axis=1)
    medians = np.median(_around(power[::_PADDING], _BAND), axis=1)
    background = np.repeat(medians, _PADDING)[: len(power)] / np.log(2)
    is_peak = (power == _around(power, 3 * _PADDING).max(axis=1)) & (
        power > np.log(size / _FALSE_ALARM) * background
    )
    frequencies = np.flatnonzero(is_peak) / length
    sizes = power[is_peak] / (np.sin(np.pi * frequencies) ** 2 + 1 / size**2)
    ranked = [k for k in np.argsort(-sizes) if frequencies[k] * size >= _FEWEST_FOUND][:_MOST_PEAKS]
    # A strong peak far above the strongest in frequency is a cycle of its own, like a day in a week.
    own = [
        k for k in ranked if 4 * sizes[k] > sizes[ranked[0]] and frequencies[k] > 5.5 * frequencies[ranked[0]]
    ]
    return [float(frequencies[k]) for k in own[:1] + ranked]


def _cycle_profile(values: Floats, clock: Floats, period: float) -> Floats:
    """Return each slot's value in the average cycle, keeping each harmonic as far as it exceeds the noise.

    The coefficient c of a harmonic in the means by phase is multiplied by max(0, 1 − v / |c|²), where v is
    the variance that the rest of the series gives it: the positive-part James-Stein rule.
    """
    size, is_whole = len(values), abs(period - round(period)) < 1e-6
    count = min(round(period) if is_whole else max(int(period), _FEWEST_PHASES), _MOST_PHASES)
    phases = np.round(clock / period * count).astype(int) % count
    # As in the classical decomposition, a moving average over one period takes out the trend.
    detrended = values - _trend(values, max(round(period), 2))
    means, members = _group_means(detrended, phases, count)
    if not members.all():
        seen = np.flatnonzero(members)
        means = np.column_stack([np.interp(range(count), seen, m, period=count) for m in means[seen].T])
    coefficients = fft.rfft(means, axis=0) / count
    coefficients[0] = 0
    frequencies = np.arange(len(coefficients)) / period
    rest = detrended[:_LONGEST_SEARCH] - means[phases[:_LONGEST_SEARCH]]
    power = np.square(np.abs(fft.rfft(rest, axis=0))) / len(rest)
    nearest = np.minimum(np.round(frequencies * len(rest)).astype(int), len(power) - 1)
    # Taking out the means took out one cycle's worth of the noise with them.
    cycles = max(size / count, _FEWEST_CYCLES)
    noise = _moving_average(power, _BAND + 1)[nearest] / size * cycles / (cycles - 1)
    # One coefficient says little of its own size, so higher harmonics are judged with their neighbours.
    ratios = np.square(np.abs(coefficients)) / (np.maximum(noise, 0) + 1e-30)
    ratios[4:] = _moving_average(np.minimum(ratios, 1e6), 5)[4:]
    kept = (1 - 1 / np.maximum(ratios, 1)) * (frequencies <= 0.5)[:, None]
    return np.asarray(fft.irfft(coefficients * kept * count, count, axis=0).take(phases, axis=0))


def _trend(values: Floats, window: int) -> Floats:
    """Return the moving average, continued in a straight line where the window would pass an end."""
    trend, half = _moving_average(values, window), window // 2
    inner = len(values) - 1 - 2 * half
    if inner < 1:
        return np.asarray(np.broadcast_to(values.mean(axis=0), values.shape))
    reach, steps = min(window, inner), np.arange(half, 0, -1)[:, None]
    for ends in (trend, trend[::-1]):
        ends[:half] = ends[half] + steps * (ends[half] - ends[half + reach]) / reach
    return np.asarray(trend)


def _around(values: Floats, reach: int) -> Floats:
    """Return, for each value, those within `reach` of it. The series is mirrored at its ends."""
    return np.asarray(sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1))


def _moving_average(values: Floats, window: int) -> Floats:
    """Average down the rows, mirroring the series at its ends."""
    rows = np.arange(-(window // 2) - 1, len(values) + (window - 1) // 2) % (2 * len(values))
    averages = np.empty(values.shape)
    _slide(np.ascontiguousarray(values, float), np.minimum(rows, 2 * len(values) - 1 - rows), averages)
    return averages


@kernel
def _slide(values: Floats, rows: Integers, out: Floats) -> None:
    """Set out[t] to the mean of values[rows[t + 1 : t + 1 + w]], where `rows` has w more entries than it."""
    window, total = len(rows) - len(out), np.zeros(values.shape[1])
    for row in rows[:window]:
        for j in range(len(total)):
            total[j] += values[row, j]
    for t in range(len(out)):
        entering, leaving = values[rows[t + window]], values[rows[t]]
        for j in range(len(total)):
            total[j] += entering[j] - leaving[j]
            out[t, j] = total[j] / window
