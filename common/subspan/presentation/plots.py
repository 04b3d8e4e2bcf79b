"""The picture of a result: the one that `plot()`, `--plot` and the result page all show."""

import re

import numpy as np
from matplotlib.figure import Figure

from subspan.arguments import check_level
from subspan.data.blocks import Completed
from subspan.data.observations import Observations
from subspan.data.schema import infer_schema
from subspan.data.times.rows import timed_rows
from subspan.data.times.timeline import read_timeline
from subspan.presentation.canvas import png
from subspan.presentation.heat_maps import matrix_figure
from subspan.presentation.series import series_figure
from subspan.presentation.tables import table_figure
from subspan.settings import Settings

_STEP = re.compile(r"(?:h|t|hour)?[ _]?[0-9.]+", re.IGNORECASE)
_FEWEST_TIMES = 8  # of a panel's unit: many patients with a few visits each are better seen as a table
_FEWEST_STEPS = 12  # fewer numbered columns are more likely sensors than the hours of a day


def result_figure(result: Completed, level: float = 0.95) -> Figure:
    """Lines for a series, a panel for each column of a table, and heat maps for a matrix in one unit."""
    level, observations = check_level(level), result.observations
    if observations.grid:
        return matrix_figure(result, level)
    timed = None if _is_folded(observations) else timed_rows(observations)
    if timed is not None and (timed.units is None or np.median(np.bincount(timed.units)) >= _FEWEST_TIMES):
        return series_figure(result, timed, level)
    is_table = infer_schema(observations, Settings()).is_table
    return (table_figure if is_table else matrix_figure)(result, level)


def plot_result(result: Completed, level: float = 0.95) -> bytes:
    """`result_figure` as a PNG file's content."""
    return png(result_figure(result, level))


def _is_folded(observations: Observations) -> bool:
    """Whether time runs along the rows too, as in days by hours. A column is then no series of its own."""
    labels = observations.labels("columns")
    if labels is None or all(map(_STEP.fullmatch, labels)):
        return observations.shape[1] >= _FEWEST_STEPS
    timeline = read_timeline(labels)
    return timeline is not None and timeline.dated
