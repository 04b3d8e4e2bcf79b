"""How well one matrix can be rebuilt from its site's release, beside how much such releases help a target.

    python benchmarks/privacy.py [--data FILE_OR_FOLDER [--values NAME]] [--rank R]
    python benchmarks/privacy.py --moments [--data TABLE]

The second form measures what a table's moments give away, by the attacks in `membership.py`.

The reader has a public sample of similar matrices, the release, and some of the matrix's cells. Errors are
root mean squares on the unknown cells, over the matrix's standard deviation. The private rows draw fresh
noise, so they vary from run to run.
"""

import argparse
import warnings
from typing import NamedTuple

import membership
import numpy as np
from scipy.optimize import minimize_scalar

import subspan
from subspan.data.conversion import as_matrices

KNOWN = (0, 0.01, 0.03)
SITES = 4
PUBLIC = 60
TARGETS = 8
TARGET_SEEN = 0.05


class Release(NamedTuple):
    name: str
    matrices: int = 1
    sides: str = "both"
    privacy: subspan.Privacy | None = None


def generated(count, shape=(60, 48), seed=0):
    """A common mean, and for each matrix five mixtures of its own of ten common directions a side."""
    random = np.random.default_rng(seed)
    common = [np.linalg.qr(random.normal(size=(size, 10)))[0] * 0.8 ** np.arange(10) for size in shape]

    def one():
        left, right = (
            basis @ random.normal(size=(10, 5)) + 0.06 * random.normal(size=(len(basis), 5))
            for basis in common
        )
        return left @ right.T

    mean = one()
    return np.array([mean + one() + 0.004 * random.normal(size=shape) for _ in range(count)])


def from_files(path, values):
    matrices = as_matrices(subspan.read(path, values=values))
    if any(m.shape != matrices[0].shape or len(m.values) != np.prod(m.shape) for m in matrices):
        raise SystemExit("The matrices must be complete and of one shape, to be scored against.")
    stack = np.empty((len(matrices), *matrices[0].shape))
    for layer, matrix in zip(stack, matrices, strict=True):
        layer[matrix.rows, matrix.columns] = matrix.values
    return np.random.default_rng(0).permutation(stack)


def is_symmetric(matrix):
    return matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)


def some_cells(matrix, share, seed):
    if is_symmetric(matrix):
        upper = np.triu(np.random.default_rng(seed).random(matrix.shape) < share)
        return upper | upper.T
    return np.random.default_rng(seed).random(matrix.shape) < share


def error(estimate, matrix, seen):
    return np.sqrt(np.mean((estimate - matrix)[~seen] ** 2)) / matrix.std()


class Reader:
    """Gaussian process regression, with the public sample's mean and its covariance on each side.

    A released subspace shrinks that side's prior towards itself. The reader tries several strengths and
    noise levels, and is scored on the best of them, which no real reader could pick.
    """

    def __init__(self, public):
        self.mean = public.mean(axis=0)
        deviations = (public - self.mean) / (public - self.mean).std()
        self.covariances = [
            np.tensordot(deviations, deviations, ([0, other], [0, other])) / len(public) / public.shape[other]
            for other in (2, 1)
        ]
        self.is_symmetric = is_symmetric(self.mean)

    def errors(self, matrix, bases, seen):
        if self.is_symmetric and bases[0] is None:
            bases = (bases[1], bases[1])
        rows, columns = np.nonzero(seen)
        found = []
        for slack in (np.inf, 10, 3, 1, 0.3, 0.1, 0.01, None):
            (left, row_kernel), (right, column_kernel) = (
                self._conditioned(covariance, basis, slack)
                for covariance, basis in zip(self.covariances, bases, strict=True)
            )
            mean = left @ self.mean @ right.T
            kernel = row_kernel[np.ix_(rows, rows)] * column_kernel[np.ix_(columns, columns)]
            for noise in (1e-3, 1e-2, 0.03, 0.1, 0.3, 1):
                weights = np.linalg.solve(kernel + noise * np.eye(len(rows)), (matrix - mean)[seen])
                found.append(
                    error(mean + row_kernel[:, rows] * weights @ column_kernel[columns], matrix, seen)
                )
        return found

    @staticmethod
    def _conditioned(covariance, basis, slack):
        """The map of the mean, and the covariance, given that what lies outside `basis` is about zero."""
        identity = np.eye(len(covariance))
        if basis is None:
            return identity, covariance
        projector = basis @ basis.T
        if slack is None:
            return projector, projector @ covariance @ projector
        shrink = np.linalg.inv(identity + covariance @ (identity - projector) / slack)
        return shrink, shrink @ covariance


def rebuilt(reader, cases):
    """For each share of known cells, the mean error over (matrix, bases) cases, at the best setting."""
    return [
        np.mean(
            [
                reader.errors(matrix, bases, some_cells(matrix, share, k))
                for k, (matrix, bases) in enumerate(cases)
            ],
            axis=0,
        ).min()
        for share in KNOWN
    ]


def helped(targets, representation):
    masks = [some_cells(target, TARGET_SEEN, 1000 + k) for k, target in enumerate(targets)]
    return np.mean(
        [
            error(subspan.complete(np.where(seen, target, np.nan), representation).estimate, target, seen)
            for target, seen in zip(targets, masks, strict=True)
        ]
    )


def from_two_versions(before, after, rank):
    """The subspace of the one site that joined: `after` is c x `before` plus its projector, for some c."""
    old, new = ((side.vectors * side.spectrum) @ side.vectors.T for side in (before, after))

    def beyond_rank(share):
        return np.abs(np.linalg.eigvalsh(new - share * old)[:-rank]).sum()

    share = minimize_scalar(beyond_rank, bounds=(0, 1), method="bounded").x
    return np.linalg.eigh(new - share * old)[1][:, -rank:]


def joiners(matrices, rank):
    """Each matrix, with what a member works out from the representations before and after it joins."""
    summaries = [subspan.summarize(matrix, rank) for matrix in matrices]
    # A τ of the whole rank keeps every site.
    after = subspan.integrate(summaries, tau=rank)
    for k, matrix in enumerate(matrices):
        before = subspan.integrate(summaries[:k] + summaries[k + 1 :], tau=rank)
        yield matrix, [from_two_versions(before.side(s), after.side(s), rank) for s in ("rows", "columns")]


def releases(most):
    def private(epsilon, unit):
        return subspan.Privacy(epsilon=epsilon, delta=1e-6, unit=unit)

    return [
        Release("two sides"),
        Release("one side", sides="columns"),
        Release("one side, private by row, ε = 1", sides="columns", privacy=private(1, "row")),
        Release("two sides, pooled over 20", 20),
        Release(f"two sides, pooled over {most:,}", most),
        Release(f"pooled over {most:,}, private by matrix, ε = 8", most, privacy=private(8, "matrix")),
        Release(f"pooled over {most:,}, private by matrix, ε = 1", most, privacy=private(1, "matrix")),
    ]


def print_row(name, errors, target):
    print(f"| {name} | {' | '.join(f'{value:.2f}' for value in errors)} | {target} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="complete matrices of one shape; by default they are generated")
    parser.add_argument("--values", help="the array to take from an .npz file")
    parser.add_argument("--rank", type=int, default=6)
    parser.add_argument(
        "--moments", action="store_true", help="measure a table's moments; --data is a CSV file"
    )
    arguments = parser.parse_args()
    if arguments.moments:
        membership.main(arguments.data)
        return
    rank, reserved = arguments.rank, PUBLIC + TARGETS
    data = from_files(arguments.data, arguments.values) if arguments.data else generated(reserved + 4000)
    most = (len(data) - reserved) // SITES
    if most < 20:
        raise SystemExit(f"The benchmark needs at least {reserved + 20 * SITES} matrices.")
    reader, targets = Reader(data[:PUBLIC]), data[PUBLIC:reserved]
    sites = np.split(data[reserved : reserved + SITES * most], SITES)
    victims = [site[0] for site in sites]
    warnings.filterwarnings("ignore", ".*no stronger than the noise")

    print(f"{len(data):,} matrices of {data.shape[1]} x {data.shape[2]}, rank {rank}, {SITES} sites\n")
    print(f"| release | {' | '.join(f'rebuilt, {share:.0%} known' for share in KNOWN)} | target's error |")
    print("|---" * (len(KNOWN) + 2) + "|")
    print_row(
        "nothing", rebuilt(reader, [(m, (None, None)) for m in victims]), f"{helped(targets, None):.2f}"
    )
    for name, count, sides, privacy in releases(most):
        summaries = [subspan.summarize(list(site[:count]), rank, sides, privacy=privacy) for site in sites]
        cases = [(victim, (each.rows, each.columns)) for victim, each in zip(victims, summaries, strict=True)]
        print_row(name, rebuilt(reader, cases), f"{helped(targets, subspan.integrate(summaries)):.2f}")
    print_row(
        "two sides, seen only in two representations", rebuilt(reader, list(joiners(victims, rank))), ""
    )


if __name__ == "__main__":
    main()
