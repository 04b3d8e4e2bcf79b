"""Class probabilities from a model that treats an indicator as a number."""

import numpy as np
from scipy.special import expit, logit, softmax

from subspan.arrays import Floats

_MOST_EXPLAINED = 0.999  # Explaining at most this share of an indicator's variance keeps its odds finite.


def class_probabilities(shares: Floats, means: Floats, variances: Floats) -> Floats:
    """Return the probability that each indicator is 1, by linear discriminant analysis.

    An indicator that is 1 in the share π of the rows has the fitted value m, with the residual variance
    v = (1 − R²) π (1 − π). If m is normal within each class,

        logit p = logit π + (m − π − R² (½ − π)) / v.
    """
    whole = shares * (1 - shares)
    explained = np.clip(1 - variances / whole, 0, _MOST_EXPLAINED)
    evidence = (means - shares - explained * (0.5 - shares)) / ((1 - explained) * whole)
    return np.asarray(expit(logit(shares) + evidence))


def level_probabilities(shares: Floats, deviations: Floats, explained: Floats, fractions: Floats) -> Floats:
    """Return the probabilities of all of a category's levels together, with a row for each row.

    The levels have the `shares` π, with D = diag(π). A row's fitted indicators differ from π by its
    `deviations` d. Their covariance E is `explained`, times the row's entry of `fractions` if it has other
    gaps. Linear discriminant analysis, rewritten by Woodbury's identity, then gives

        log p = log π + (D − E)⁻¹ d − ½ diag((D − E)⁻¹ E D⁻¹) + a constant.
    """
    roots = np.sqrt(shares)
    eigenvalues, vectors = np.linalg.eigh(explained / np.outer(roots, roots))
    own = np.clip(np.outer(fractions, eigenvalues), 0, _MOST_EXPLAINED)
    evidence = ((deviations / roots) @ vectors / (1 - own)) @ vectors.T / roots
    offsets = (own / (1 - own)) @ (vectors**2).T / shares / 2
    return np.asarray(softmax(np.log(shares) + evidence - offsets, axis=1))
