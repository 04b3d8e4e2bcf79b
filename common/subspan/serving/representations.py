"""Decodes a representation for a server and gives its axes. Importing this module loads no estimator."""

from functools import lru_cache

from subspan.data.axes import Axes, Axis
from subspan.data.coding import column_names
from subspan.integration.representation import Representation
from subspan.io.subspace_files import decode_representation
from subspan.settings import SIDE_NAMES

decoded = lru_cache(maxsize=4)(decode_representation)


def served_axes(shared: Representation) -> Axes:
    """Return the rows and columns that a target has when it does not state its own."""
    axes: Axes = {
        name: Axis(len(side.vectors), side.labels, shared.settings.is_grid(name))
        for name in SIDE_NAMES
        if (side := shared.side(name)) is not None
    }
    return as_columns(axes) if shared.settings.standardize and shared.settings.detect_units else axes


def as_columns(axes: Axes) -> Axes:
    """Convert the coded variables of a table's axes, such as "sex=m", back to its columns, such as "sex"."""
    if "columns" not in axes or (variables := axes["columns"].labels) is None:
        return axes
    return {**axes, "columns": Axis(len(names := column_names(variables)), names)}
