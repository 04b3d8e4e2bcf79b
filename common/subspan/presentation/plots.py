"""Chooses the plot for a result. `Completion.plot`, `--plot` and the result page all show this one."""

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
_FEWEST_TIMES = 8  # A panel with fewer times for each unit, such as patients' visits, is shown as a table.
_FEWEST_STEPS = 12  # Fewer numbered columns than this are more likely sensors than the hours of a day.


def result_figure(result: Completed, level: float = 0.95) -> Figure:
    """Plot a series as lines, a table as a panel for each column, and any other matrix as heat maps."""
    level, observations = check_level(level), result.observations
    if observations.grid:
        return matrix_figure(result, level)
    timed = None if _is_folded(observations) else timed_rows(observations)
    if timed is not None and (timed.units is None or np.median(np.bincount(timed.units)) >= _FEWEST_TIMES):
        return series_figure(result, timed, level)
    is_table = infer_schema(observations, Settings()).is_table
    return (table_figure if is_table else matrix_figure)(result, level)


def plot_result(result: Completed, level: float = 0.95) -> bytes:
    """Return `result_figure` as the bytes of a PNG file."""
    return png(result_figure(result, level))


def _is_folded(observations: Observations) -> bool:
    """Test whether time also runs along each row, as in days by hours, so that a column is not a series."""
    labels = observations.labels("columns")
    if labels is None or all(map(_STEP.fullmatch, labels)):
        return observations.shape[1] >= _FEWEST_STEPS
    timeline = read_timeline(labels)
    return timeline is not None and timeline.dated
