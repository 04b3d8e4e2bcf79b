"""Boosted trees: when they are tried, what they learn, and what they hold."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import subspan
from subspan.estimation.models.trees import forest
from subspan.estimation.models.trees.column import Trainer
from subspan.estimation.models.trees.model import TreeModel
from subspan.sklearn import TransferImputer

MARKER = 0.7712345678


def table(seed, count=800):
    """Return a table in which y is a parabola in x, and the rest are steps in z, without gaps and with."""
    random = np.random.default_rng(seed)
    x, z, noise, other = random.normal(size=(4, count))
    x[17] = MARKER
    truth = pd.DataFrame(
        {
            "x": x,
            "z": 50 + 10 * z,
            "y": 0.5 * x + x**2 + 0.5 * noise,
            "dose": 20.0 * (np.abs(z) > 0.7) + other * np.where(z > 0, 4, 1),
            "band": np.select([np.abs(z) < 0.5, np.abs(z) < 1.2], ["inner", "middle"], "outer"),
        }
    )
    return truth, truth.mask((random.random(truth.shape) < 0.25) & [True, False, True, True, True])


@pytest.fixture(scope="module")
def curved():
    (truth, target), shares = table(0), []
    return (
        truth,
        target,
        subspan.complete(target, settings=subspan.Settings(rules=False), progress=shares.append),
        shares,
    )


def test_trees_fill_numbers_and_levels_that_the_fast_method_cannot(curved):
    truth, target, result, _ = curved
    fast = subspan.complete(target, method="fast", settings=subspan.Settings(rules=False))
    assert result.report.models["trees alone"] > 0.5
    assert "trees alone" not in fast.report.models
    for name, gaps in (("y", target.y.isna() & target.x.notna()), ("dose", target.dose.isna())):
        own, linear = (np.std((each.filled[name] - truth[name])[gaps]) for each in (result, fast))
        assert own < 0.6 * linear
    assert (result.filled.band == truth.band)[target.band.isna()].mean() > 0.9


def test_intervals_are_wider_where_the_noise_is_larger(curved):
    truth, target, result, _ = curved
    lower, upper = (bound.dose[target.dose.isna()] for bound in result.interval(0.9))
    assert (upper - lower)[truth.z > 60].median() > 1.5 * (upper - lower)[truth.z < 40].median()
    assert truth.dose[lower.index].between(lower, upper).mean() == pytest.approx(0.9, abs=0.07)


def test_imputations_keep_a_parabola_and_a_categorys_steps(curved):
    truth, target, result, _ = curved
    imputations = result.draws(3)
    assert np.mean([np.polyfit(own.x, own.y, 2)[0] for own in imputations]) == pytest.approx(1, abs=0.07)
    assert (imputations[0].band == truth.band)[target.band.isna()].mean() > 0.8
    pd.testing.assert_frame_equal(result.draws(1)[0], imputations[0])


def test_a_long_fit_reports_its_progress_column_by_column(curved):
    shares = curved[-1]
    assert shares == sorted(shares)
    assert np.diff([0, *shares]).max() < 0.25


def test_no_tree_is_grown_for_a_linear_or_a_small_table(monkeypatch):
    monkeypatch.setattr(
        HistGradientBoostingRegressor, "fit", lambda *_, **__: pytest.fail("A tree was grown.")
    )
    random = np.random.default_rng(0)
    linear = random.normal(size=(3000, 3)) @ random.normal(size=(3, 10)) + random.normal(size=(3000, 10))
    # In a large table, columns that are merely skewed are not worth the time either.
    skewed = random.normal(size=(3000, 4)) @ random.normal(size=(4, 18)) / 2 + random.normal(
        0, 0.5, (3000, 18)
    )
    skewed[:, ::3] = 5 + np.exp(skewed[:, ::3] / 2)
    gapped = (np.where(random.random(own.shape) < 0.2, np.nan, own) for own in (linear, skewed))
    for target in (*gapped, table(0, 200)[1]):
        assert "trees alone" not in subspan.complete(target).report.models


def test_a_large_table_with_one_curve_gets_no_trees_for_most_of_its_linear_columns(monkeypatch):
    tried, train = set(), Trainer.trained

    def noted(trainer, column, values, **options):
        tried.add(column.variables[0])
        return train(trainer, column, values, **options)

    monkeypatch.setattr(Trainer, "trained", noted)
    random = np.random.default_rng(0)
    truth = random.normal(size=(2600, 3)) @ random.normal(size=(3, 20)) + random.normal(size=(2600, 20))
    truth[:, 19] = truth[:, 0] * truth[:, 1] / truth[:, :2].std(axis=0).prod() + random.normal(0, 0.3, 2600)
    target = truth.copy()
    target[:300, 19] = np.nan
    errors = (subspan.complete(target).estimate - truth)[:300, 19]
    assert errors.std() < 0.4
    assert len(tried) <= 10


def test_trees_that_were_fitted_without_gaps_fill_new_rows_and_hold_no_training_value():
    columns = ["x", "z", "y"]
    imputer, (truth, target) = TransferImputer().fit(table(0)[0][columns]), table(1, 200)
    errors = (np.asarray(imputer.transform(target[columns]))[:, 2] - truth.y)[
        target.y.isna() & target.x.notna()
    ]
    assert errors.std() < 0.7
    stored = pickle.dumps(imputer)
    assert TreeModel.__name__.encode() in stored
    assert np.float64(MARKER).tobytes() not in stored


def test_the_copied_trees_predict_as_scikit_learns_own_do(monkeypatch):
    random, fit, boosters = np.random.default_rng(0), HistGradientBoostingRegressor.fit, []
    monkeypatch.setattr(HistGradientBoostingRegressor, "fit", lambda *given: boosters.append(fit(*given)))
    rows = random.normal(size=(400, 4))
    targets, usable = 3 + rows[:, 1] * rows[:, 3], np.array([1, 3])
    rows[random.random(rows.shape) < 0.2] = np.nan
    copied = forest.final_booster(rows[:300], targets[:300], usable, 4)
    np.testing.assert_allclose(copied.total(rows), boosters[0].predict(rows[:, usable]))


@pytest.mark.parametrize(
    "damage",
    [
        {"left": np.array([0, 0, 0])},
        {"right": np.array([3, 0, 0])},
        {"roots": np.array([-1])},
        {"thresholds": np.zeros(2)},
        {"left": np.array([1.0, 0, 0])},
        {"features": np.array([2, -1, -1])},
    ],
)
def test_damaged_trees_are_refused_before_compiled_code_follows_them(damage):
    stump = forest.Forest(
        *map(np.array, ([0], [1, -1, -1], [0.0] * 3, [True] * 3, [1, 0, 0], [2, 0, 0], [0.0, 5, 7]))
    )
    rows = np.array([[0, -1], [0, 1], [0, np.nan]])
    assert stump.total(rows).tolist() == [5, 7, 5]
    with pytest.raises(ValueError, match="trees"):
        replace(stump, **damage).total(rows)
