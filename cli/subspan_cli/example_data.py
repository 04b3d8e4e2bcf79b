"""Generated readings, day by hour, for the demo, the tutorial and the compose file."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from subspan.arrays import Floats

RELATED = ("north", "south", "east", "west", "harbour", "market", "airport", "park")
UNRELATED = ("desert", "glacier", "island", "volcano")

_DAYS, _HOURS, _PATTERNS = 120, 24, 4
_SITE_SHARE, _TARGET_SHARE = 0.9, 0.12


def example_tables(sites: int, unrelated: int) -> dict[Path, pd.DataFrame]:
    """The tables by their paths: `sites` stations of the target's region, and `unrelated` from elsewhere."""
    random = np.random.default_rng(0)
    region = _region(random)
    truth = _readings(region, random)
    matrices = {Path("truth.csv"): truth, Path("target.csv"): _thinned(truth, _TARGET_SHARE, random)}
    for name in RELATED[:sites] + UNRELATED[:unrelated]:
        readings = _readings(region if name in RELATED else _region(random), random)
        matrices[Path("sites", f"{name}.csv")] = _thinned(readings, _SITE_SHARE, random)
    days = pd.Index([str(date(2025, 1, 1) + timedelta(day)) for day in range(_DAYS)], name="date")
    hours = [f"{hour:02}:00" for hour in range(_HOURS)]
    return {path: pd.DataFrame(matrix.round(1), days, hours) for path, matrix in matrices.items()}


def _region(random: np.random.Generator) -> tuple[Floats, Floats]:
    """The patterns that a region's stations share: its weather by day, and its rhythms by hour."""
    return _patterns(_DAYS, 0.5, random), _patterns(_HOURS, 0.7, random)


def _patterns(length: int, memory: float, random: np.random.Generator) -> Floats:
    walks = random.standard_normal((length, _PATTERNS))
    for step in range(1, length):
        walks[step] += memory * walks[step - 1]
    patterns: Floats = np.linalg.qr(walks - walks.mean(axis=0))[0] * np.sqrt(length)
    return patterns


def _readings(region: tuple[Floats, Floats], random: np.random.Generator) -> Floats:
    """Each station mixes the region's patterns in its own way, so none can simply be copied."""
    days, hours = region
    mixture = np.linalg.qr(random.standard_normal((_PATTERNS, _PATTERNS)))[0]
    readings: Floats = 100 + 8 * days @ mixture @ hours.T + random.normal(0, 2, (_DAYS, _HOURS))
    return readings


def _thinned(matrix: Floats, share: float, random: np.random.Generator) -> Floats:
    return np.where(random.random(matrix.shape) < share, matrix, np.nan)
