"""Lengthen a frame's index and columns by the rows of a forecast, keeping their types."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subspan.data.containers import FrameOrigin
from subspan.data.frames import object_cells
from subspan.data.observations import Observations
from subspan.data.times.future import FutureRows


def longer_origin(origin: FrameOrigin, future: FutureRows, extended: Observations) -> FrameOrigin:
    index = _longer_index(origin.index, future, extended)
    originals = {place: _longer_column(column, future) for place, column in origin.originals.items()}
    container = origin.container
    if container is not None:
        empty = pd.Series(np.nan, range(len(index)))
        frame = pd.DataFrame({place: originals.get(place, empty) for place in range(len(origin.columns))})
        container = container.with_rows(frame.set_axis(index))
    return replace(origin, index=index, originals=originals, container=container)


def _longer_index(index: Any, future: FutureRows, extended: Observations) -> Any:
    count = len(future.parents)
    if isinstance(index, pd.RangeIndex):
        return pd.RangeIndex(
            index.start, index.start + index.step * (len(index) + count), index.step, name=index.name
        )
    if extended.row_labels is not None:
        later = list(extended.row_labels[-count:])
    else:
        parts = [future.continued(list(index.get_level_values(level))) for level in range(index.nlevels)]
        later = list(zip(*parts, strict=True)) if isinstance(index, pd.MultiIndex) else parts[0]
    longer = index.append(pd.Index(later)).set_names(index.names)
    if isinstance(index, pd.DatetimeIndex):
        longer = (pd.DatetimeIndex(longer, freq="infer") if index.freq else longer).as_unit(index.unit)
    return longer


def _longer_column(column: Any, future: FutureRows) -> Any:
    later = pd.Series(future.continued(list(object_cells(column))), dtype=object)
    if later.isna().all():
        # NumPy's integers and booleans cannot hold a gap, and pandas' own can.
        holder = column.convert_dtypes() if column.dtype.kind in "iub" else column
        return holder.reindex(range(len(column) + len(later)))
    is_new_level = isinstance(column.dtype, pd.CategoricalDtype) and not later.isin(column).all()
    column = column.astype(object) if is_new_level else column
    return pd.concat([column, later.astype(column.dtype)], ignore_index=True)
