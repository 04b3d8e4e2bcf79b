"""What a table's moments give away: whether a person was in the data, and that person's values.

`privacy.py --moments` runs this. The reader has a public sample of the same population, the release, and some
people's rows. Half of those people were at the site. The reader scores each by the likelihood ratio of
the release's normal distribution against the public sample's, on both of the release's scales. Of a subspace,
the score is how much more of the row lies in it than in the public sample's subspace.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from reporting import print_header, print_row
from scipy.stats import multivariate_normal, rankdata

import subspan
from subspan.factorization.correlations import completed_covariance

PUBLIC = 1000
PEOPLE = 1500  # Studies are repeated until this many members have been scored.
FALSE_ALARMS = 0.01
RANK = 3


class Release(NamedTuple):
    name: str
    rows: int
    share: str = "moments"
    epsilon: float | None = None
    sites: int = 1


RELEASES = [
    Release("subspace, 40 rows", 40, "subspaces"),
    Release("moments, 40 rows", 40),
    Release("moments, 100 rows", 100),
    Release("moments, 500 rows", 500),
    Release("merged model of 3 sites of 100 rows", 100, sites=3),
    Release("merged model of 10 sites of 100 rows", 100, sites=10),
    Release("private moments, 500 rows, ε = 8", 500, epsilon=8),
    Release("private moments, 500 rows, ε = 1", 500, epsilon=1),
]


def generated(count=20_000, width=12):
    """Three common factors, with every third column skewed."""
    random = np.random.default_rng(0)
    values = random.normal(size=(count, 3)) @ random.normal(size=(3, width)) + random.normal(
        size=(count, width)
    )
    values /= values.std(axis=0)
    values[:, ::3] = np.exp(values[:, ::3] / 2)
    return pd.DataFrame(values * np.geomspace(1, 100, width), columns=list("abcdefghijkl"))


def from_file(path):
    table = pd.read_csv(path).select_dtypes("number").dropna()
    if len(table) < 3 * PUBLIC:
        raise SystemExit(f"The benchmark needs {3 * PUBLIC:,} complete rows of numbers.")
    return table.loc[:, table.nunique() > 10].astype(float).reset_index(drop=True)


def summary_of(rows, release, population):
    bounds = {name: subspan.Column(lower=own.min(), upper=own.max()) for name, own in population.items()}
    privacy = release.epsilon and subspan.Privacy(epsilon=release.epsilon, delta=1e-6, unit="row")
    settings = subspan.Settings(share=release.share, standardize=True, columns=bounds if privacy else None)
    return subspan.summarize(rows, RANK, "columns", settings=settings, privacy=privacy)


def moment_scores(moments, public, people):
    """Add up the log likelihood ratios on both scales."""
    names, scores = [variable.column for variable in moments.variables], 0
    for figures, bends in ((moments.measured, False), (moments.transformed, True)):
        known, rows = (each[names].to_numpy() for each in (public, people))
        if bends:
            known, rows = (moments.transform.forward(np.arange(len(names)), each) for each in (known, rows))
        centre, scale = known.mean(axis=0), known.std(axis=0)
        known, rows = (known - centre) / scale, (rows - centre) / scale
        covariance = completed_covariance(figures.covariance) / np.outer(scale, scale)
        released = multivariate_normal((figures.means - centre) / scale, covariance)
        scores += released.logpdf(rows) - multivariate_normal(cov=np.cov(known.T)).logpdf(rows)
    return scores


def subspace_scores(basis, public, people):
    rows = ((people - public.mean()) / public.std()).to_numpy()
    usual = np.linalg.eigh(public.corr())[1][:, -RANK:]
    return np.sum((rows @ basis) ** 2 - (rows @ usual) ** 2, axis=1)


def guess_errors(moments, public, people):
    """The squared errors of guessing each value from the person's others, in standard deviations."""
    names = [variable.column for variable in moments.variables]
    precision = np.linalg.inv(completed_covariance(moments.measured.covariance))
    residuals = (people[names].to_numpy() - moments.measured.means) @ precision / precision.diagonal()
    return np.mean((residuals / public[names].std().to_numpy()) ** 2, axis=1)


def attack(release, population, random):
    """Return the scores and the errors of guessing, each as a row for members and a row for others."""
    scores, errors, size = [], [], release.rows * release.sites
    for _ in range(-(-PEOPLE // size)):
        shuffled = population.iloc[random.permutation(len(population))].reset_index(drop=True)
        people, public = shuffled[: 2 * size], shuffled[2 * size : 2 * size + PUBLIC]
        parts = (people[start : start + release.rows] for start in range(0, size, release.rows))
        summaries = [summary_of(part, release, population) for part in parts]
        moments = (subspan.integrate(summaries) if release.sites > 1 else summaries[0]).moments
        if moments is None:
            scores.append(subspace_scores(summaries[0].columns, public, people).reshape(2, -1))
        else:
            scores.append(moment_scores(moments, public, people).reshape(2, -1))
            errors.append(guess_errors(moments, public, people).reshape(2, -1))
    return np.hstack(scores), np.hstack(errors) if errors else None


def added_row_error(population, rows=100):
    """Rebuild the one row by which two summaries differ, from their means and counts."""
    release = Release("", rows)
    before, after = (
        summary_of(population[:count], release, population).moments for count in (rows, rows + 1)
    )
    rebuilt = after.counts * after.measured.means - before.counts * before.measured.means
    return np.abs((rebuilt - population.iloc[rows]) / population.std()).max()


def main(path):
    population, random = from_file(path) if path else generated(), np.random.default_rng(1)
    warnings.filterwarnings("ignore", category=UserWarning)
    print(f"{len(population):,} rows of {population.shape[1]} columns")
    print_header(
        "release", "AUC", f"members found at {FALSE_ALARMS:.0%} false alarms", "guess, member", "guess, other"
    )
    for release in RELEASES:
        (members, others), errors = attack(release, population, random)
        ranks = rankdata(np.concatenate([members, others]))[: len(members)]
        area = (ranks.mean() - (len(members) + 1) / 2) / len(others)
        found = np.mean(members > np.quantile(others, 1 - FALSE_ALARMS))
        guesses = ("", "") if errors is None else (f"{error:.2f}" for error in np.sqrt(errors.mean(axis=1)))
        print_row(release.name, f"{area:.2f}", f"{found:.0%}", *guesses)
    error = added_row_error(population)
    print(f"\nTwo summaries that differ by one row give that row to within {error:.0e} standard deviations.")
