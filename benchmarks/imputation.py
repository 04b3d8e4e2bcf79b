"""How often Rubin's rules cover the truth, from `result.draws`.

usage: python benchmarks/imputation.py [STUDIES] [plain | curved]

The plain studies estimate a mean and a slope. The curved ones estimate an interaction, a quadratic term and
a logistic model, with gaps in the outcome, in the predictor, or in both. Values always go missing by a
logistic law in columns that are observed.
"""

import itertools
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from reporting import on_every_core, print_header, print_row
from scipy import special, stats

import subspan

COPIES = 10
MEAN, SLOPE = 130.0, 0.6  # of pressure, and of pressure on weight
DESIGNS = {"200 patients, alone": (200, 0), "60 patients, with 3 sites": (60, 3)}


def patients(random, count):
    age, build, *own = random.normal(size=(6, count))
    weight = 78 + 5 * age + 9 * build + 4 * own[0]
    # Pressure's other causes are independent of weight, so its slope on weight is SLOPE.
    stiffness = (9 * age - 5 * build) / np.hypot(9, 5)
    return pd.DataFrame(
        {
            "age": 55 + 12 * age,
            "height": 1.7 + 0.07 * build + 0.05 * own[1],
            "sex": np.where(build + own[2] > 0, "m", "f"),
            "weight": weight,
            "pressure": MEAN + SLOPE * (weight - 78) + 7 * stiffness + 7 * own[3],
            "creatinine": np.exp(0.3 * age + random.normal(0, 0.3, count)),
        }
    )


def answers(table):
    """The mean and the slope, and their squared standard errors."""
    line = stats.linregress(table.weight, table.pressure)
    return [table.pressure.mean(), line.slope], [table.pressure.sem() ** 2, line.stderr**2]


def pooled(fits, freedom):
    """The estimate and its 95% margin, by Rubin's rules with Barnard and Rubin's degrees of freedom."""
    estimates, variances = np.swapaxes(fits, 0, 1)
    count, total = len(fits), variances.mean(axis=0)
    if count > 1:
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = total + between
        share = between / total
        freedom = 1 / (share**2 / (count - 1) + (freedom + 3) / ((freedom + 1) * freedom * (1 - share)))
    return estimates.mean(axis=0), stats.t.ppf(0.975, freedom) * np.sqrt(total)


def covers(tables):
    """Whether the mean and the slope are covered. A single table is taken as complete."""
    estimates, margins = pooled([answers(table) for table in tables], len(tables[0]) - 2)
    return np.abs(estimates - [MEAN, SLOPE]) < margins


def study(design, seed):
    (count, sites), random = DESIGNS[design], np.random.default_rng(seed)
    whole = patients(random, count)
    table, older = whole.copy(), (whole.age - 55) / 12
    table.loc[random.random(count) < special.expit(1.2 * older - 0.8), "pressure"] = np.nan
    table.loc[random.random(count) < special.expit(1.0 * (whole.sex == "m") - 1.9), "weight"] = np.nan
    summaries = [subspan.summarize(patients(random, 200), sides="columns") for _ in range(sites)]
    result = subspan.complete(table, subspan.integrate(summaries) if summaries else None)
    return [
        covers(tables) for tables in ([whole], [table.dropna()], [result.filled], result.draws(COPIES, seed))
    ]


ROWS = 1000
# For each model: its design, and the true coefficients. The last coefficient is the one that is judged.
MODELS = {
    "interaction": (lambda t: [t.z, t.x, t.x * t.z], [1.0, 0.5, 0.5, 0.5]),
    "quadratic term": (lambda t: [t.z, t.x, t.x**2], [1.0, 0.5, 0.5, 0.5]),
    "logistic model": (lambda t: [t.z, t.x], [-0.5, 0.5, 1.0]),
}
GAPS = {"outcome": ["y"], "predictor": ["x"], "both": ["y", "x"]}


def design_of(model, table):
    return np.column_stack([np.ones(len(table)), *MODELS[model][0](table)])


def curved_table(model, gaps, random):
    """A table with about 30% of each gapped column missing, depending on z or on a complete outcome."""
    z, own, other, noise = random.normal(size=(4, ROWS))
    table = pd.DataFrame({"x": 0.4 * z + np.sqrt(0.84) * own, "z": z, "w": 50 + 3 * z + 9 * other})
    linear = design_of(model, table) @ MODELS[model][1]
    is_logistic = model == "logistic model"
    table["y"] = (random.random(ROWS) < special.expit(linear)) * 1.0 if is_logistic else linear + noise
    cause = z if "y" in GAPS[gaps] else stats.zscore(table.y)
    for name in GAPS[gaps]:
        table.loc[random.random(ROWS) < special.expit(0.7 * cause - 0.9), name] = np.nan
    return table


def coefficient(model, table):
    """The last coefficient and its squared standard error."""
    regression = sm.Logit if model == "logistic model" else sm.OLS
    fit = regression(table.y.to_numpy(float), design_of(model, table)).fit(disp=False)
    return fit.params[-1], fit.bse[-1] ** 2


def curved_study(case, seed):
    """For "fast" and the default: the pooled coefficient's relative error, and whether it is covered."""
    (model, gaps), found = case, []
    table, truth = curved_table(model, gaps, np.random.default_rng(seed)), MODELS[model][1][-1]
    for method in ("fast", "auto"):
        imputations = subspan.complete(table, method=method).draws(COPIES, seed)
        estimate, margin = pooled([coefficient(model, own) for own in imputations], ROWS - 4)
        found += [estimate / truth - 1, abs(estimate - truth) < margin]
    return found


def curved(studies):
    print_header("Of the", "Gaps in", "`fast`: bias", "coverage", "Default: bias", "coverage")
    for case in itertools.product(MODELS, GAPS):
        means = np.mean(on_every_core(curved_study, [case] * studies, range(studies)), axis=0)
        print_row(*case, *(f"{mean:.1%}" for mean in means))


def plain(studies):
    print_header("Study", "Of the", "No gaps", "Complete rows only", "`filled`", f"{COPIES} draws")
    for design in DESIGNS:
        covered = np.mean(on_every_core(study, [design] * studies, range(studies)), axis=0)
        for name, shares in zip(("mean", "slope"), covered.T, strict=True):
            print_row(design, name, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    for part in (plain, curved):
        if sys.argv[2:] in ([], [part.__name__]):
            part(int(sys.argv[1]) if sys.argv[1:] else 1000)
