"""The work that is timed. Each function makes its input, and returns the function to time."""

import numpy as np
from generated import RANK, LowRankMatrix, Simulation
from peers import iterative_imputer, plain_summary
from real_cases import load_case
from scipy import sparse

import subspan
from subspan.threads import serial_blas, thread_count

LARGE, LARGE_RANK, ENTRIES = (50_000, 5_000), 20, 5_000_000
CORE = 40


def _large_matrix():
    """Its observations, and a function that gives two factors' error on other cells."""
    matrix = LowRankMatrix(LARGE, LARGE_RANK)
    held = matrix.observe(50_000)

    def error(left, right):
        estimates = np.einsum("kl,kl->k", left[held.rows], right[held.columns])
        return float(np.sqrt(np.mean((estimates - held.values) ** 2)))

    return matrix.observe(ENTRIES), error


def low_rank_fit():
    from subspan.factorization.als import fit_als

    seen, error = _large_matrix()

    def work():
        with serial_blas():
            fit = fit_als(seen.rows, seen.columns, seen.values, seen.shape, LARGE_RANK)
        return error(fit.left, fit.right)

    return work


def cmfrec_fit(sweeps, ridge):
    from cmfrec import CMF

    seen, error = _large_matrix()
    cells = sparse.coo_matrix((seen.values.astype(np.float32), (seen.rows, seen.columns)), seen.shape)
    bare = {"user_bias": False, "item_bias": False, "center": False, "precompute_for_predictions": False}
    solver = {"use_cg": True, "finalize_chol": False, "use_float": True, "nthreads": thread_count()}

    def work():
        model = CMF(k=LARGE_RANK, lambda_=ridge, niter=sweeps, verbose=False, **bare, **solver).fit(cells)
        return error(model.A_, model.B_)

    return work


def summarize_large(shape=LARGE, entries=ENTRIES, rank=LARGE_RANK):
    seen = LowRankMatrix(shape, rank).observe(entries)
    return lambda: subspan.summarize(seen, rank).count


def summarize_sites():
    sites = Simulation(0, 24).sites
    return lambda: len([subspan.summarize(site) for site in sites])


def summarize_plainly():
    sites = Simulation(0, 24).sites
    return lambda: len([plain_summary(site, RANK) for site in sites])


def integrate_sites(sites=1000, rows=5000):
    summaries = LowRankMatrix((rows, 10), 10).summaries(sites, "rows")
    return lambda: int(subspan.integrate(summaries).rows.selected.sum())


def dense_eigh():
    summaries = LowRankMatrix((5000, 10), 10).summaries(1000, "rows")

    def work():
        stack = np.hstack([summary.rows for summary in summaries])
        return np.linalg.eigh(stack @ stack.T / len(summaries))[0][-1]

    return work


def _ct_with_a_core(folder):
    case = load_case(folder, "ct", 0)
    return case, subspan.integrate([subspan.summarize(site[0]) for site in case.sites], CORE)


def oracle(folder):
    case, representation = _ct_with_a_core(folder)
    return lambda: case.error(subspan.complete(case.target, representation, "oracle").estimate)


def explicit_least_squares(folder):
    case, representation = _ct_with_a_core(folder)
    left, right = representation.rows.basis, representation.columns.basis

    def work():
        rows, columns = np.nonzero(~np.isnan(case.target))
        design = (left[rows, :, None] * right[columns, None]).reshape(len(rows), -1)
        core = np.linalg.lstsq(design, case.target[rows, columns])[0]
        return case.error(left @ core.reshape(CORE, CORE) @ right.T)

    return work


def auto_with_intervals(folder, name):
    case = load_case(folder, name, 0)
    representation = case.representation()

    def work():
        result = subspan.complete(case.target, representation)
        result.interval(0.95)
        return case.error(result.estimate)

    return work


def imputer(folder, name):
    case = load_case(folder, name, 0)
    return lambda: case.error(iterative_imputer(case.target))


def complete_large(shape=LARGE, entries=1_000_000, rank=10):
    """With 10,000 chosen cells and their intervals. Gives their error and cover."""
    matrix = LowRankMatrix(shape, rank)
    representation = subspan.integrate(matrix.summaries(5))
    seen, held = matrix.observe(entries), matrix.observe(10_000)

    def work():
        found = subspan.complete(seen, representation).predict(held.rows, held.columns, level=0.95)
        cover = np.mean((found.lower <= held.values) & (held.values <= found.upper))
        return f"error {np.std(found.estimate - held.values):.3f}, cover {cover:.1%}"

    return work
