"""The Kronecker model: a Gaussian process over the cells, whose covariance is Σ_t R_t ⊗ C_t."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.target.covariances import Covariances
from subspan.target.kronecker_weights import Kernel, learn_kernel
from subspan.target.kronecker_window import Span, Window
from subspan.target.prior import Priors
from subspan.target.sample import Sample
from subspan.threads import parallel_map

_WHOLE, _WINDOW, _MARGIN = (
    512,
    256,
    16,
)  # in lines: a longer axis is cut into windows, to keep the cost linear
_MOST_CELLS = 2**24
_LEAST_SMOOTHNESS = 0.05


@dataclass(frozen=True)
class Kronecker:
    """The posterior, window by window."""

    kernel: Kernel
    spans: tuple[list[Span], list[Span]]
    windows: list[Window]
    means: Floats

    @classmethod
    def fit(cls, sample: Sample, priors: Priors) -> "Kronecker | None":
        """None where it would cost much and add little: for a large matrix that is not smooth."""
        height, width = sample.shape
        if height * width > _MOST_CELLS:
            return None
        kernel = learn_kernel(sample, (Covariances.of(height, priors[0]), Covariances.of(width, priors[1])))
        if max(height, width) > _WHOLE and kernel.smoothness < _LEAST_SMOOTHNESS:
            return None
        return cls._solved(kernel, (_spans(kernel, 0, height), _spans(kernel, 1, width)), sample)

    @classmethod
    def _solved(cls, kernel: Kernel, spans: tuple[list[Span], list[Span]], sample: Sample) -> "Kronecker":
        windows = [Window(rows, columns, sample, kernel.noise) for rows, columns in product(*spans)]
        means = np.empty(sample.shape)
        for window, part in zip(windows, parallel_map(Window.means, windows), strict=True):
            means[window.rows.core, window.columns.core] = part
        return cls(kernel, spans, windows, means)

    def refit(self, sample: Sample) -> "Kronecker":
        return self._solved(self.kernel, self.spans, sample)

    @property
    def noise(self) -> float:
        return self.kernel.noise

    def mean(self, rows: Integers, columns: Integers) -> Floats:
        return self.means[rows, columns]

    def variance(self, rows: Integers, columns: Integers) -> Floats:
        rows, columns = np.broadcast_arrays(rows, columns)
        variances = np.empty(rows.shape)
        for window in self.windows:
            inside = window.rows.owns(rows) & window.columns.owns(columns)
            variances[inside] = window.variances(rows[inside], columns[inside])
        return variances

    def contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        return float(u @ self.means @ v), sum(window.contrast_variance(u, v) for window in self.windows)


def _spans(kernel: Kernel, side: int, size: int) -> list[Span]:
    cuts = np.linspace(0, size, 2 if size <= _WHOLE else -(-size // _WINDOW) + 1).astype(int).tolist()
    spans = []
    for first, last in pairwise(cuts):
        lines = np.arange(max(first - _MARGIN, 0), min(last + _MARGIN, size))
        spans.append(Span.of(slice(first, last), int(lines[0]), kernel.terms(side, lines)))
    return spans
