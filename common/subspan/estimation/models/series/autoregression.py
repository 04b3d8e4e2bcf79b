"""A vector autoregression, and how it is fitted to a series without gaps.

With z_t the regressors of slot t (see `Lags`), r_t = A' z_t + e_t, and e_t ~ N(0, Σ) independently. So the
whitened innovations ε = B r, where ε_t = W (r_t − A' z_t) and W'W = Σ⁻¹, are standard normal, and the whole
series r has the precision matrix Q = B'B.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from subspan.arrays import Floats, Integers
from subspan.factorization.compiling import kernel

SHORT = 3
"""The latest slots each have their own coefficient. Earlier ones are averaged over ever longer spans."""

_SPANS = ((4, 5), (6, 9), (10, 17), (18, 41), (42, 120))  # Each is about twice as long as the one before.
_FEWEST_SLOTS, _LEAST_SHARE = 12, 0.25  # A lag is learned only if this count and share of slots have it.
_LONGEST_PERIOD = 2100  # In slots: a week at five minutes. Longer cycles are left to the mean.
_BATCH = 512  # The regressors of this many slots fit in the processor's cache.
_LEARNED_SLOTS = 6000  # For each stage. This gives hundreds of slots for each of a channel's coefficients.
# Prior standard deviations of a channel's coefficients on its own past: the last slot, a cycle ago, others.
_LATEST_SPREAD, _CYCLE_SPREAD, _OTHER_SPREAD = 1.0, 0.3, 0.15
_RIDGES = (1.0, 8.0, 64.0, 512.0, 4096.0)  # The penalties tried on the coefficients C, in slots of data.
_PRIOR_SLOTS = 2.0  # Imaginary slots with uncorrelated innovations keep Σ invertible on a short series.
_FREQUENCIES = 61  # The spectrum is evaluated at a prime number of points, so no cycle falls on them all.
_FLOOR = 1e-8  # This is added to the diagonal of Σ, for a channel that its past determines exactly.


@dataclass(frozen=True)
class Lags:
    """The earlier slots that a slot is regressed on.

    Regressor f of slot t is the mean of slots t − spans[f, 1] to t − spans[f, 0]. A slot near the start has
    only the first few regressors. Slots are therefore sorted into *stages*, and each stage has its own
    regression. Stage k ≤ `SHORT` uses just the k latest slots.

    Attributes:
        counts: How many regressors each stage has.
        stages: Each slot's stage.
        members: Each stage's slots.
    """

    spans: Integers
    counts: list[int]
    stages: Integers
    members: list[Integers]

    @classmethod
    def of(cls, depths: Integers, periods: tuple[float, ...]) -> "Lags":
        """Choose the spans that enough slots have behind them, including those around each cycle's period."""
        wanted = {*((lag, lag) for lag in range(1, SHORT + 1)), *_SPANS}
        for place, period in enumerate(period for period in periods if period <= _LONGEST_PERIOD):
            # With the slots on both sides of the same phase, the regression can use the change a cycle ago.
            wanted |= {(lag, lag) for lag in range(round(period) - 1, round(period) + 2)}
            for cycles in (2, 3) if place == 0 else ():
                wanted |= {(lag, lag) for lag in (round(cycles * period), round(cycles * period) + 1)}
        least = max(_FEWEST_SLOTS, _LEAST_SHARE * len(depths))
        spans = [
            span
            for span in sorted(wanted, key=lambda span: span[::-1])
            if np.count_nonzero(depths >= span[1]) >= (least if span[1] > SHORT else _FEWEST_SLOTS)
        ]
        reaches = [0, *(last for _, last in spans)]
        # Beyond the short lags, a stage reaches several times as far back as the one before it.
        counts = [len(spans)]
        for count in range(len(spans) - 1, -1, -1):
            if count <= SHORT or 3 * reaches[count] <= reaches[counts[0]]:
                counts.insert(0, count)
        stages = np.searchsorted([reaches[count] for count in counts], depths, side="right") - 1
        members: list[Integers] = [np.flatnonzero(stages == stage) for stage in range(len(counts))]
        return cls(np.array(spans, np.int64).reshape(-1, 2), counts, stages, members)

    def short(self) -> "Lags":
        """Keep only the short lags."""
        last = min(SHORT, len(self.counts) - 1)
        stages = np.minimum(self.stages, last)
        members: list[Integers] = [*self.members[:last], np.flatnonzero(stages == last)]
        return Lags(self.spans[:last], self.counts[: last + 1], stages, members)

    def batches(self) -> Iterator[tuple[int, Integers]]:
        """Yield every slot once, as a stage and a batch of its slots."""
        for stage, slots in enumerate(self.members):
            for start in range(0, len(slots), _BATCH):
                yield stage, slots[start : start + _BATCH]

    def regressors(self, totals: Floats, stage: int, slots: Integers) -> Floats:
        """Return z_t from `_running_totals`, with shape (slots, regressors × channels)."""
        out = np.empty((self.counts[stage], len(totals), len(slots)))
        _lag_means(totals, slots, self.spans, out)
        return out.reshape(len(out) * len(totals), len(slots)).T


def _as_slice(slots: Integers) -> Integers | slice:
    """Replace consecutive slots by a slice, which indexes an array without copying it."""
    return slice(slots[0], slots[-1] + 1) if slots[-1] - slots[0] == len(slots) - 1 else slots


@dataclass(frozen=True)
class Autoregression:
    """The coefficients A and the whitening matrix W of each stage."""

    lags: Lags
    coefficients: list[Floats]
    whiteners: list[Floats]

    @classmethod
    def fit(cls, residuals: Floats, lags: Lags, weights: Floats) -> "Autoregression":
        """Fit each stage by weighted least squares, to all the slots that have its regressors."""
        width, totals = residuals.shape[1], _running_totals(residuals)
        gram, count = np.zeros(2 * [(lags.counts[-1] + 1) * width]), 0.0
        fits = []
        for stage in reversed(range(len(lags.counts))):
            slots = lags.members[stage][weights[lags.members[stage]] > 0]
            if len(slots) > _LEARNED_SLOTS:
                slots = np.sort(np.random.default_rng(0).choice(slots, _LEARNED_SLOTS, replace=False))
            design = np.vstack([residuals[slots].T, lags.regressors(totals, stage, slots).T])
            design *= np.sqrt(weights[slots])
            gram = gram[: len(design), : len(design)] + design @ design.T
            count += weights[slots].sum()
            fits.append(_regress(gram, max(count, 1.0), width, lags.spans))
        return cls(lags, [fit[0] for fit in reversed(fits)], [fit[1] for fit in reversed(fits)])

    def short(self) -> "Autoregression":
        """Return the process that has only the short lags."""
        lags = self.lags.short()
        return Autoregression(lags, self.coefficients[: len(lags.counts)], self.whiteners[: len(lags.counts)])

    def innovations(self, residuals: Floats) -> Floats:
        """Return ε = B r."""
        totals, result = _running_totals(residuals), np.empty(residuals.shape)
        for stage, slots in self.lags.batches():
            predicted = self.lags.regressors(totals, stage, slots) @ self.coefficients[stage]
            rows = _as_slice(slots)
            result[rows] = (residuals[rows] - predicted) @ self.whiteners[stage].T
        return result

    def transposed(self, innovations: Floats) -> Floats:
        """Return B' ε."""
        size, width = innovations.shape
        result, totals = np.empty((size, width)), np.zeros((width, size + 1))
        for stage, slots in self.lags.batches():
            rows = _as_slice(slots)
            result[rows] = weighted = innovations[rows] @ self.whiteners[stage]
            means = (self.coefficients[stage] @ weighted.T).reshape(-1, width, len(slots))
            _spread_lag_means(means, slots, self.lags.spans, totals)
        _subtract_later_totals(totals, result)
        return result

    @cached_property
    def white_noise(self) -> tuple[Floats, Floats]:
        """The largest white-noise variances N that the channels can contain, and the diagonal q of Q.

        N = κ / q. The inverse of the spectral density is H(ω)* H(ω), where H is the filter B's response, and
        κ is the largest factor that leaves the density less N positive at every ω. So the true entries are as
        smooth as the model allows: the canonical decomposition of Hillmer and Tiao (1982).
        """
        whitener, (first, last) = self.whiteners[-1], self.lags.spans.T
        width, angles = len(whitener), np.pi * (np.arange(_FREQUENCIES)[:, None] + 0.5) / _FREQUENCIES
        counts = last - first + 1
        # The response of a mean over a span of lags is Dirichlet's kernel.
        means = np.exp(-0.5j * angles * (first + last)) * np.sin(angles * counts / 2) / np.sin(angles / 2)
        predicted = np.tensordot(means / counts, self.coefficients[-1].reshape(len(counts), width, width), 1)
        responses = whitener @ (np.eye(width) - predicted.swapaxes(1, 2))
        inverses = responses.conj().swapaxes(1, 2) @ responses
        precisions = inverses.mean(axis=0).diagonal().real
        largest = np.linalg.eigvalsh(inverses / np.sqrt(np.outer(precisions, precisions))).max()
        return 1 / (largest * precisions), precisions

    def short_filters(self) -> list[Floats]:
        """Return, for each short stage k, the matrix that maps slots t − k to t, flattened, to ε_t."""
        filters = []
        for order, (coefficients, whitener) in enumerate(zip(self.coefficients, self.whiteners, strict=True)):
            if order <= SHORT:
                width = len(whitener)
                earliest_first = coefficients.reshape(order, width, width)[::-1].reshape(-1, width)
                filters.append(whitener @ np.hstack([-earliest_first.T, np.eye(width)]))
        return filters


def _regress(gram: Floats, count: float, width: int, spans: Integers) -> tuple[Floats, Floats]:
    """Estimate A and W from the Gram matrix of [r_t, z_t] over `count` slots.

    A = D + C. D holds each channel's coefficients on its own past, which are hardly shrunk. C holds those on
    every channel's past, with the conjugate prior vec C ~ N(0, Σ ⊗ Λ⁻¹), whose ridge Λ is chosen by marginal
    likelihood. This is the Minnesota prior's idea (Litterman, 1986). With C integrated out, D is found by
    generalised least squares, as for seemingly unrelated regressions (Zellner, 1962).
    """
    size = len(gram) - width
    if not size:
        return np.zeros((0, width)), _whitener(gram, count)
    channels, places = np.arange(size) % width, np.arange(size) // width
    is_cycle = (spans[places, 0] == spans[places, 1]) & (places >= SHORT)
    own_precisions = (
        np.select([places == 0, is_cycle], [_LATEST_SPREAD, _CYCLE_SPREAD], _OTHER_SPREAD) ** -2.0
    )
    # [I; −D] takes [r_t, z_t] to the residual of the own past.
    to_residual = np.eye(len(gram), width)

    def fit_own(gram: Floats, precision: Floats) -> None:
        normal = gram[width:, width:] * precision[np.ix_(channels, channels)] + np.diag(own_precisions)
        right = (gram[width:, :width] * precision[channels]).sum(axis=1)
        to_residual[width + np.arange(size), channels] = -linalg.cho_solve(
            linalg.cho_factor(normal, check_finite=False), right, check_finite=False
        )

    def precision_of(gram: Floats) -> Floats:
        whitener = _whitener(to_residual.T @ gram @ to_residual, count)
        return np.asarray(whitener.T @ whitener)

    fit_own(gram, precision_of(gram))
    scatter, products = to_residual.T @ gram @ to_residual, gram[width:] @ to_residual
    # The further down the list a regressor is, the less it is expected to add. Empirical.
    penalties = (places + 1.0) ** 2 * (np.trace(gram[:width, :width]) / width / count + _FLOOR)
    best, least = np.empty(0), np.inf
    for ridge in reversed(_RIDGES):
        lower = np.linalg.cholesky(gram[width:, width:] + np.diag(ridge * penalties))
        explained = linalg.solve_triangular(lower, products, lower=True, check_finite=False)
        whitener = _whitener(scatter - explained.T @ explained, count)
        deviance = width * np.log(lower.diagonal() ** 2 / (ridge * penalties)).sum()
        deviance -= 2 * count * np.log(whitener.diagonal()).sum()
        if deviance >= least:
            break
        best, least = lower, deviance
    explained = linalg.solve_triangular(best, gram[width:], lower=True, check_finite=False)
    marginal = gram - explained.T @ explained
    fit_own(marginal, precision_of(marginal))
    cross = linalg.solve_triangular(best.T, explained @ to_residual, check_finite=False)
    return cross - to_residual[width:], _whitener(to_residual.T @ marginal @ to_residual, count)


def _whitener(scatter: Floats, count: float) -> Floats:
    """Return the lower triangular W with W'W = Σ⁻¹."""
    variances = np.maximum(scatter.diagonal(), 0) / count
    covariance = (scatter + np.diag(_PRIOR_SLOTS * variances)) / (count + _PRIOR_SLOTS)
    lower = np.linalg.cholesky(covariance + _FLOOR * np.eye(len(scatter)))
    return np.asarray(linalg.solve_triangular(lower, np.eye(len(scatter)), lower=True, check_finite=False))


@kernel
def _lag_means(totals: Floats, slots: Integers, lags: Integers, out: Floats) -> None:
    """Set out[f, j, k] to channel j's mean over the slots from lags[f, 0] to lags[f, 1] before slots[k].

    Consecutive slots have a loop of their own, which the compiler turns into vector instructions.
    """
    are_consecutive = len(slots) > 0 and slots[-1] - slots[0] == len(slots) - 1
    for f in range(len(out)):
        late, early = lags[f, 0] - 1, lags[f, 1]
        weight = 1 / (early - late)
        for j in range(len(totals)):
            means, own = out[f, j], totals[j]
            if are_consecutive:
                after, before = own[slots[0] - late :], own[slots[0] - early :]
                for k in range(len(slots)):
                    means[k] = (after[k] - before[k]) * weight
            else:
                for k in range(len(slots)):
                    means[k] = (own[slots[k] - late] - own[slots[k] - early]) * weight


@kernel
def _spread_lag_means(means: Floats, slots: Integers, lags: Integers, totals: Floats) -> None:
    """Apply the transpose of `_lag_means`, and add the result to `totals`."""
    are_consecutive = slots[-1] - slots[0] == len(slots) - 1
    for f in range(len(means)):
        weight = 1 / (lags[f, 1] - lags[f, 0] + 1)
        for j in range(len(totals)):
            mean, own = means[f, j], totals[j]
            for lag, signed in ((lags[f, 0] - 1, weight), (lags[f, 1], -weight)):
                if are_consecutive:
                    shifted = own[slots[0] - lag :]
                    for k in range(len(slots)):
                        shifted[k] += mean[k] * signed
                else:
                    for k in range(len(slots)):
                        own[slots[k] - lag] += mean[k] * signed


@kernel
def _running_totals(values: Floats) -> Floats:
    """Return an array whose entry (j, t) is the sum of channel j over the slots before t."""
    totals = np.zeros((values.shape[1], len(values) + 1))
    for t in range(len(values)):
        for j in range(len(totals)):
            totals[j, t + 1] = totals[j, t] + values[t, j]
    return totals


@kernel
def _subtract_later_totals(totals: Floats, out: Floats) -> None:
    """Apply the transpose of `_running_totals`, and subtract the result from `out`."""
    later = np.zeros(len(totals))
    for t in range(len(out) - 1, -1, -1):
        for j in range(len(later)):
            later[j] += totals[j, t + 1]
            out[t, j] -= later[j]
