"""Errors on real data, beside imputers that see the target alone and a regression on the sites' raw data."""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from peers import interpolations, iterative_imputer, knn_imputer, pooled_ridge
from real_cases import NAMES, load_case
from reporting import on_every_core, panels, print_header, print_row

import subspan


def score(folder, name_and_seed):
    case = load_case(folder, *name_and_seed)
    result = subspan.complete(case.target, case.representation())
    lower, upper = result.interval(0.95)
    errors = {
        "Subspan": case.error(result.estimate),
        "Subspan alone": case.error(subspan.complete(case.target).estimate),
        "pooled ridge": case.error(pooled_ridge(case.sites, case.target)),
        "interpolation": min(map(case.error, interpolations(case.target))),
        "KNNImputer": case.error(knn_imputer(case.target)),
        "IterativeImputer": case.error(iterative_imputer(case.target)),
    }
    return errors | {"cover": np.mean(((lower <= case.truth) & (case.truth <= upper))[case.hidden])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--plot", help="a picture to write")
    arguments = parser.parse_args()
    runs = list(product(NAMES, range(arguments.seeds)))
    scores = pd.DataFrame(on_every_core(partial(score, arguments.folder), runs), [name for name, _ in runs])
    errors = scores.groupby(level=0, sort=False).mean()
    cover = errors.pop("cover")
    print_header("case", *errors.columns, "95% intervals cover")
    for name, row in errors.iterrows():
        print_row(
            name, *(f"**{e:.3f}**" if e == row.min() else f"{e:.3f}" for e in row), f"{cover[name]:.1%}"
        )
    if arguments.plot:
        figure, (panel,) = panels(1)
        errors.plot.bar(ax=panel, rot=0, width=0.8, legend=False, ylabel="RMSE / standard deviation")
        figure.legend(loc="outside right center", frameon=False)
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
