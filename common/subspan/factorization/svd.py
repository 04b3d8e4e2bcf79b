"""Leading singular vectors of a matrix that is known only through its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats

Product = Callable[[Floats], Floats]


class Decomposition(NamedTuple):
    left: Floats
    strengths: Floats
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
    """Subspace iteration, from a guess `start` at the right singular vectors, until they settle."""
    width = min(rank + 6, *shape)
    right = np.random.default_rng(0).standard_normal((shape[1], width))
    if start is not None:
        right[:, : start.shape[1]] = start[:, :width]
    right = np.linalg.qr(right)[0]
    for _ in range(steps):
        left = np.linalg.qr(times(right))[0]
        previous = right[:, :rank]
        right, strengths, turn = np.linalg.svd(transposed_times(left), full_matrices=False)
        # Weighing by strength lets directions that are only rounding error keep turning.
        moved = (right[:, :rank] - previous @ (previous.T @ right[:, :rank])) * strengths[:rank]
        if np.all(np.linalg.norm(moved, axis=0) <= tolerance * strengths[:rank] + 1e-13 * strengths[0]):
            break
    return Decomposition(left @ turn.T[:, :rank], strengths[:rank], right[:, :rank])
