"""Leading singular vectors of a matrix that is known only through its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats

_OVERSAMPLING = 6  # Extra directions keep convergence fast when the next singular value is close.
_ROUNDING = 1e-13  # A change below this share of the largest singular value is rounding error.

Product = Callable[[Floats], Floats]


class Decomposition(NamedTuple):
    left: Floats
    singular_values: Floats
    right: Floats


def truncated_svd(
    times: Product,
    transposed_times: Product,
    shape: tuple[int, int],
    rank: int,
    start: Floats | None = None,
    steps: int = 30,
    tolerance: float = 1e-4,
) -> Decomposition:
    """Run subspace iteration until the vectors settle. `start` may guess the right singular vectors.

    It is Algorithm 4.4 of Halko, Martinsson and Tropp (2011), "Finding structure with randomness".
    """
    width = min(rank + _OVERSAMPLING, *shape)
    right = np.random.default_rng(0).standard_normal((shape[1], width))
    if start is not None:
        right[:, : start.shape[1]] = start[:, :width]
    right = np.linalg.qr(right)[0]
    for _ in range(steps):
        left = np.linalg.qr(times(right))[0]
        previous = right[:, :rank]
        right, singular_values, rotation = np.linalg.svd(transposed_times(left), full_matrices=False)
        # Weighing by singular value lets directions that are only rounding error keep rotating.
        moved = (right[:, :rank] - previous @ (previous.T @ right[:, :rank])) * singular_values[:rank]
        allowed = tolerance * singular_values[:rank] + _ROUNDING * singular_values[0]
        if np.all(np.linalg.norm(moved, axis=0) <= allowed):
            break
    return Decomposition(left @ rotation.T[:, :rank], singular_values[:rank], right[:, :rank])
