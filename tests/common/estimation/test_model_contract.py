"""Every candidate keeps the model contract, and a new one added as CONTRIBUTING.md describes is used."""

import pickle
import re
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.estimation import routing
from subspan.estimation.models.base import HasContrasts
from subspan.estimation.models.prior import NO_PRIORS
from subspan.estimation.models.sample import Sample
from subspan.sklearn import TransferImputer
from tests.support.clinics import patients, with_gaps


def documented_candidate():
    """Run the code of "Add a model", and return its candidate."""
    guide = (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    section = guide.split("## Add a model")[1].split("\n## ")[0]
    module, entry = map(textwrap.dedent, re.findall(r"```python\n(.*?)```", section, re.DOTALL))
    names = {"__name__": __name__}
    exec(module, names)
    return eval(entry, vars(routing) | names)


TOY = documented_candidate()
EVERY_CANDIDATE = [*routing.CANDIDATES, routing.BASELINE, TOY]
SHAPE = (120, 5)


def sample_of(matrix):
    cells = np.nonzero(~np.isnan(matrix))
    return Sample.of(*cells, matrix[cells], matrix.shape, 0.0)


@pytest.fixture
def matrix(candidate):
    """A short, smooth series of rank 2 with gaps. For the trees, it is longer and has a curved column."""
    random, times = np.random.default_rng(0), np.arange(SHAPE[0] * (1 + 3 * candidate.extends_rows))
    values = np.column_stack([np.sin(times / 5), np.cos(times / 11)]) @ random.normal(size=(2, SHAPE[1]))
    values = values / values.std() + 0.3 * random.normal(size=values.shape)
    if candidate.extends_rows:
        values[:, 0] += 0.5 * values[:, 1] * values[:, 2]
    return np.where(random.random(values.shape) < 0.2, np.nan, values)


@pytest.mark.parametrize("candidate", EVERY_CANDIDATE, ids=lambda candidate: candidate.name)
def test_a_candidate_keeps_the_contract(candidate, matrix):
    sample, gaps = sample_of(matrix), np.nonzero(np.isnan(matrix))
    all_cells = np.ix_(*map(np.arange, matrix.shape))
    assert candidate.applies(replace(sample, row_wise=candidate.extends_rows), NO_PRIORS)
    model = candidate.model.fit(sample, NO_PRIORS)
    posterior = model.given(sample) if candidate.fills_unseen_rows else model
    means, variances = posterior.mean(*all_cells), posterior.variance(*all_cells)
    assert means.shape == variances.shape == matrix.shape
    assert np.isfinite(means).all()
    assert min(variances.min(), posterior.noise) >= 0
    np.testing.assert_allclose(posterior.mean(*gaps), means[gaps], atol=1e-6)
    np.testing.assert_allclose(posterior.variance(*gaps), variances[gaps], atol=1e-6)
    assert candidate.evidence is None or np.isfinite(candidate.evidence(model))

    random = np.random.default_rng(1)
    drawn = np.array([posterior.draw(random)[gaps] for _ in range(40)])
    expected = variances[gaps] + posterior.noise * candidate.draws_include_noise
    assert np.mean((drawn - means[gaps]) ** 2 / expected) == pytest.approx(1, abs=0.25)
    np.testing.assert_array_equal(posterior.draw(np.random.default_rng(1))[gaps], drawn[0])

    if isinstance(posterior, HasContrasts):
        u, v = random.normal(size=len(matrix)), random.normal(size=SHAPE[1])
        mean, variance = posterior.contrast(u, v)
        assert mean == pytest.approx(u @ means @ v)
        assert variance > 0

    # A refit must forget the cells that were taken away, so changing them cannot improve its prediction.
    held = np.arange(len(sample)) % 7 == 0
    rest, cells = sample.where(~held), (sample.rows[held], sample.columns[held])
    spiked = replace(sample, values=sample.values + 3 * held)
    refitted = model.refit(spiked).refit(rest)
    refitted = refitted.given(rest) if candidate.fills_unseen_rows else refitted
    assert abs(np.mean(refitted.mean(*cells) - sample.values[held])) < 0.3
    np.testing.assert_array_equal(posterior.mean(*all_cells), means)


@pytest.mark.parametrize(
    "candidate", [own for own in EVERY_CANDIDATE if own.fills_unseen_rows], ids=lambda own: own.name
)
def test_a_row_wise_candidate_fills_and_draws_each_unseen_row_on_its_own(candidate, matrix):
    model = candidate.model.fit(sample_of(matrix[:-20]), NO_PRIORS)
    row, column = np.argwhere(np.isnan(matrix))[-1]
    together, alone = model.given(sample_of(matrix)), model.given(sample_of(matrix[[row]]))
    cell, only = (np.array([row]), np.array([column])), (np.array([0]), np.array([column]))
    assert alone.mean(*only) == pytest.approx(together.mean(*cell))
    assert alone.variance(*only) == pytest.approx(together.variance(*cell))
    random = np.random.default_rng(0)
    drawn = np.array([alone.draw(random)[0, column] for _ in range(400)])
    assert np.mean((drawn - alone.mean(*only)) ** 2) == pytest.approx(
        alone.variance(*only) + alone.noise, rel=0.2
    )


def curved(seed, count):
    """Return a table in which cost is a parabola in age, with gaps and without."""
    random = np.random.default_rng(seed)
    x, noise, other = random.normal(size=(3, count))
    truth = pd.DataFrame(
        {"age": 50 + 10 * x, "cost": 900 + 200 * x**2 + 20 * noise, "ph": 7 + other / 9, "rare": x**2 > 1}
    ).astype(float)
    return truth.mask((random.random(truth.shape) < 0.2) & [False, True, False, True]), truth


def test_the_documented_candidate_is_used_by_complete_and_by_the_imputer(monkeypatch):
    (table, truth), (new, new_truth) = curved(0, 300), curved(1, 100)

    def errors():
        result = subspan.complete(table)
        imputed = TransferImputer().fit(table).transform(new)[:, 1]
        return result, np.array([np.std(result.filled.cost - truth.cost), np.std(imputed - new_truth.cost)])

    # The trees would find the parabola too, and hide what the new candidate adds.
    monkeypatch.setattr(routing, "CANDIDATES", [own for own in routing.CANDIDATES if not own.is_optional])
    before = errors()[1]
    monkeypatch.setattr(routing, "CANDIDATES", (*routing.CANDIDATES, TOY))
    result, after = errors()
    assert result.report.models["squares alone"] > 0.5
    assert (after < 0.5 * before).all()
    assert result.draws(1)[0].notna().all(axis=None)
    # The toy has no `contrast`, so the variance comes from its draws.
    contrast = result.contrast(np.full(300, 1 / 300), [0, 1, 0, 0])
    assert contrast.estimate == pytest.approx(result.estimate.cost.mean())
    assert 0 < contrast.standard_error < truth.cost.sem()


def test_a_models_own_probabilities_count_by_its_weight(monkeypatch):
    def estimates(probability):
        class Classifier(TOY.model):
            def given(self, sample):
                posterior = super().given(sample)

                class WithProbabilities(type(posterior)):
                    def probabilities(self, rows, columns):
                        return probability + np.zeros(rows.shape) * columns

                return WithProbabilities(**vars(posterior))

        monkeypatch.setattr(routing, "CANDIDATES", (TOY._replace(model=Classifier),))
        result = subspan.complete(curved(0, 300)[0])
        return result.estimate.rare, result.report.models["squares alone"]

    (low, weight), (high, _) = estimates(0.2), estimates(0.9)
    np.testing.assert_allclose(high - low, 0.7 * weight)


def test_a_pickled_fit_holds_no_training_row_and_does_not_grow_with_them(monkeypatch):
    # Trees grow with what they learn. Their own tests check that they hold no row.
    monkeypatch.setattr(routing, "CANDIDATES", [own for own in routing.CANDIDATES if not own.is_optional])
    small, large = (with_gaps(patients(0, count), 0) for count in (300, 6000))
    large.iloc[17, large.columns.get_loc("weight")] = marker = 77.123456789
    first, second = (pickle.dumps(TransferImputer().fit(table)) for table in (small, large))
    # The two fits may keep different models, so their sizes need not be equal. A byte per row would fail.
    assert len(second) < len(first) + len(large) - len(small)
    assert np.float64(marker).tobytes() not in second
    expected = TransferImputer().fit(small).transform(large[:50])
    np.testing.assert_array_equal(pickle.loads(first).transform(large[:50]), expected)


@pytest.mark.parametrize("has_runs", [False, True])
def test_a_rows_fill_does_not_depend_on_the_other_rows(has_runs):
    random = np.random.default_rng(0)
    values = random.normal(size=(900, 3)) @ random.normal(size=(3, 30)) + random.normal(size=(900, 30))
    summaries = [subspan.summarize(part, 3, "columns") for part in np.split(values[:300], 3)]
    values[random.random(values.shape) < 0.05] = np.nan
    values[:: 5 if has_runs else 1000, 10:22] = np.nan
    imputer = TransferImputer(subspan.integrate(summaries)).fit(values[300:])
    np.testing.assert_allclose(imputer.transform(values[:1]), imputer.transform(values)[:1])
    assert imputer.transform(np.full((2, 30), np.nan)) == pytest.approx(0, abs=0.5)


def test_a_censored_cell_in_a_new_row_is_read_by_the_training_rows_distribution():
    logs, noise = np.random.default_rng(0).normal(size=(2, 200))
    doses = ["<0.5" if dose < 0.5 else f"{dose:.2f}" for dose in np.exp(logs)]
    imputer = TransferImputer().fit(pd.DataFrame({"dose": doses, "response": 3 * logs + noise}))
    new = pd.DataFrame({"dose": ["<0.5", "7", "9", "<0", "1"], "response": [np.nan] * 4 + [">2"]})
    filled = imputer.transform(new)[:4, 1].astype(float)
    assert filled[0] == pytest.approx(imputer.transform(new[:1])[0, 1])
    assert filled[0] == pytest.approx(3 * logs[logs < np.log(0.5)].mean(), abs=0.7)
    assert np.isfinite(filled).all()
