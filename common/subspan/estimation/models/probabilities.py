"""Class probabilities from a model that treats an indicator as a number."""

import numpy as np
from scipy.special import expit, logit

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
