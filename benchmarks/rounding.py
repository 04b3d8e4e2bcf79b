"""Does rounding bias imputations? Run with `python benchmarks/rounding.py [replications]`.

Each replication has 400 rows, and hides 40% of one column completely at random. The imputations' mean of
that column, and its slope on another, are compared with those of the rows before they were
hidden. Without rules, the column is imputed as a continuous one, which is only held at zero.
"""

import sys

import numpy as np
import pandas as pd

import subspan

ROWS, IMPUTATIONS = 400, 5
COLUMNS = {
    "rare count": lambda x, random: random.poisson(0.3 * np.exp(0.4 * x)),
    "score with a ceiling": lambda x, random: np.clip(
        8.5 + 1.5 * (x + random.normal(size=ROWS)), 0, 10
    ).round(),
    "ordinal": lambda x, random: pd.Categorical(
        np.digitize(x + random.normal(size=ROWS), [0.7, 1.7]), ordered=True
    ),
}


def statistics(table: pd.DataFrame) -> np.ndarray:
    values = table.y.astype(float)
    return np.array([values.mean(), np.polyfit(table.x, values, 1)[0]])


def main(replications: int) -> None:
    print(f"{'column':22}{'rules':>7}{'bias of mean':>14}{'bias of slope':>15}")
    for name, generate in COLUMNS.items():
        for rules in (True, False)[: 1 if name == "ordinal" else 2]:
            complete, imputed = np.zeros(2), np.zeros(2)
            for seed in range(replications):
                random = np.random.default_rng(seed)
                x, z = random.normal(size=(2, ROWS))
                table = pd.DataFrame({"x": x, "z": 50 + 9 * z, "y": generate(x, random)})
                gappy = table.assign(y=table.y.mask(random.random(ROWS) < 0.4))
                result = subspan.complete(gappy, method="fast", settings=subspan.Settings(rules=rules))
                complete += statistics(table)
                imputed += np.mean([statistics(copy) for copy in result.draws(IMPUTATIONS)], axis=0)
            mean, slope = imputed / complete - 1
            print(f"{name:22}{rules!s:>7}{mean:>14.1%}{slope:>15.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
