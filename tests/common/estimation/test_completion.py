"""The result's views, units and edge cases."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import subspan
from tests.support.planted import planted

METHODS = ["auto", "fast", "nora", "oracle"]


@pytest.fixture(scope="module")
def study():
    return planted(0)


@pytest.fixture(scope="module")
def result(study):
    return subspan.complete(study.target, study.representation)


def labelled(matrix):
    return pd.DataFrame(matrix).add_prefix("day ", axis=0).add_prefix("hour ")


def test_the_views_agree(study, result):
    seen = ~np.isnan(study.target)
    np.testing.assert_array_equal(result.filled, np.where(seen, study.target, result.estimate))
    rows, columns = [3, 29, 0], [19, 4, 0]
    wholes = result.estimate, *result.interval(0.8)
    for chosen, whole in zip(result.predict(rows, columns, level=0.8), wholes, strict=True):
        # Variances are solved for in single precision, whose rounding depends on the cells asked together.
        np.testing.assert_allclose(chosen, whole[rows, columns], atol=1e-6)
    u, v = np.linspace(-1, 2, 30), np.linspace(0, 1, 20)
    assert result.contrast(u, v).estimate == pytest.approx(u @ result.estimate @ v)
    assert (result.interval(0.8, "mean")[1] < wholes[2]).all()
    assert (wholes[2] < result.interval(1 - 2**-53)[1]).all()


def test_the_same_input_gives_the_same_output_from_several_threads_and_another_seed_does_not(study, result):
    def report(seed):
        return subspan.complete(study.target, study.representation, seed=seed).report

    with ThreadPoolExecutor(4) as pool:
        *same, other = pool.map(report, [0, 0, 0, 1])
    assert same == [result.report] * 3
    assert other.error != result.report.error


def test_a_result_survives_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.interval(), result.interval())


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_the_input_scales_the_output(study, result, scale):
    scaled = subspan.complete(study.target * scale, study.representation)
    np.testing.assert_allclose(np.array(scaled.interval()) / scale, result.interval(), atol=2e-3)


@pytest.mark.parametrize("at_the_sites_too", [False, True])
def test_a_large_offset_does_not_ruin_it(study, result, at_the_sites_too):
    sites = [subspan.summarize(site + 1e6 * at_the_sites_too) for site in study.sites]
    moved = subspan.complete(study.target + 1e6, subspan.integrate(sites))
    assert study.error(moved.estimate - 1e6) < 1.5 * study.error(result.estimate)


@pytest.mark.parametrize(("transform", "undo"), [("log", np.exp), ("log1p", np.expm1)])
def test_the_transform_and_the_bounds_apply_to_estimates_and_intervals(study, result, transform, undo):
    settings = subspan.Settings(transform=transform, lower=0.5, upper=3)
    sites = [subspan.summarize(undo(site), settings=settings) for site in study.sites]
    found = subspan.complete(undo(study.target), subspan.integrate(sites))
    expected = np.clip(undo([result.estimate, *result.interval()]), 0.5, 3)
    np.testing.assert_allclose([found.estimate, *found.interval()], expected, rtol=5e-3)
    assert np.nanmax(found.filled) == np.nanmax(undo(study.target)) > 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("with_sites", [False, True])
@pytest.mark.parametrize("kind", ["constant", "zeros", "complete", "one cell", "one row", "integers"])
def test_degenerate_targets_give_finite_results(study, kind, with_sites, method):
    rows, columns = np.indices((30, 20))
    target = {
        "constant": study.target * 0 + 7,
        "zeros": study.target * 0,
        "complete": study.truth,
        "one cell": np.where(rows + columns == 0, 7.0, np.nan),
        "one row": np.where(rows == 3, study.truth, np.nan),
        "integers": np.ma.array(rows * columns, mask=np.isnan(study.target)),
    }[kind]
    if method == "oracle" and not with_sites:
        with pytest.raises(subspan.InputError, match="Give a representation"):
            subspan.complete(target, None, method)
        return
    found = subspan.complete(target, study.representation if with_sites else None, method)
    lower, upper = found.interval()
    assert np.isfinite([lower, upper]).all()
    assert ((lower <= found.estimate) & (found.estimate <= upper)).all()
    assert "nan" not in str(found.report)
    if method == "auto" and kind in ("constant", "one cell"):
        np.testing.assert_allclose(found.estimate, 7)


def test_a_repeated_cell_counts_as_repeated_measurements(study):
    random = np.random.default_rng(1)
    rows, columns = (np.tile(lines, 9) for lines in np.nonzero(~np.isnan(study.target)))
    values = study.truth[rows, columns] + random.normal(size=len(rows))

    def completed(count):
        return subspan.complete(
            subspan.Observations(rows[:count], columns[:count], values[:count], shape=(30, 20))
        )

    once, often = completed(len(rows) // 9), completed(len(rows))
    assert study.error(often.estimate) < 0.6 * study.error(once.estimate)
    assert often.filled[rows[0], columns[0]] == pytest.approx(values[:: len(rows) // 9].mean())
    lower, upper = often.interval(0.68)
    assert np.median(upper - lower) / 2 == pytest.approx(1, abs=0.15)


def test_a_frame_keeps_its_labels_and_order_with_fewer_and_more_than_the_sites(study):
    representation = subspan.integrate([subspan.summarize(labelled(site)) for site in study.sites])
    target = labelled(study.target).iloc[:2:-1].rename(index={"day 9": "holiday"})
    before = target.copy()
    found = subspan.complete(target, representation)
    pd.testing.assert_frame_equal(found.filled.where(target.notna()), before)
    assert np.std((found.estimate - labelled(study.truth)).dropna().to_numpy()) < 0.08
    assert "No site has 1 of the target's rows ('holiday')" in found.report.warnings[0]
    assert found.predict(["holiday"], ["hour 2"])[0] == pytest.approx(found.estimate.loc["holiday", "hour 2"])
    with pytest.raises(subspan.InputError, match="looks transposed"):
        subspan.complete(target.T, representation)
    with pytest.raises(subspan.InputError, match=r"'xday 29'.*'day 0'"):
        subspan.complete(target.add_prefix("x", axis=0).add_prefix("y"), representation)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, r: subspan.complete(s.target * np.nan), "no observed value"),
        (lambda s, r: subspan.complete(s.target[1:], s.representation), "do not match"),
        (lambda s, r: subspan.complete(s.target, s.summaries[0]), "must be a subspan.Representation"),
        (lambda s, r: subspan.complete(s.target, method="best"), "method must be one of"),
        (lambda s, r: subspan.complete(s.target, None, "nora", rank=21), "cannot have rank 21"),
        (lambda s, r: subspan.complete(s.target, rank=2), "Leave it out"),
        (lambda s, r: r.interval(95), "between 0 and 1"),
        (lambda s, r: r.interval(kind="true"), "kind must be one of"),
        (lambda s, r: r.predict([30], [0]), "30"),
        (lambda s, r: r.predict([1, 2], [0, 1, 2]), "one of each per cell"),
        (lambda s, r: r.contrast(np.ones(20), np.ones(30)), "each of the 30 rows"),
    ],
)
def test_a_wrong_call_is_named(study, result, call, words):
    with pytest.raises(subspan.InputError, match=words):
        call(study, result)


def test_a_large_target_is_completed_as_factors():
    random = np.random.default_rng(2)
    left, right = random.normal(size=(2, 4200))
    rows, columns = random.integers(4200, size=(2, 60_000))
    values = left[rows] * right[columns] + 0.1 * random.normal(size=len(rows))
    tracemalloc.start()
    try:
        found = subspan.complete(subspan.Observations(rows[500:], columns[500:], values[500:]))
        estimate, lower, upper = found.predict(rows[:500], columns[:500], level=0.95)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 4200**2
    assert np.std(estimate - values[:500]) < 0.13
    assert np.mean((lower <= values[:500]) & (values[:500] <= upper)) == pytest.approx(0.95, abs=0.03)
