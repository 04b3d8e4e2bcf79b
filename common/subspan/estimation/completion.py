"""The result of `complete`."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from subspan.arguments import check_choice, check_level, check_whole
from subspan.arrays import Floats
from subspan.data.blocks import Block
from subspan.data.conversion import labelled_like
from subspan.data.lookup import locate
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.estimation.cells import Cells
from subspan.estimation.contrasts import Contrast, contrast_of
from subspan.estimation.draws import Draw, draw_copies
from subspan.estimation.ensemble.mixture import IntervalKind
from subspan.estimation.report import Report
from subspan.presentation import notebook
from subspan.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction(NamedTuple):
    estimate: Floats
    lower: Floats
    upper: Floats


class Completion:
    """A completed matrix or table, held as its models. `complete` makes one.

    Whole matrices are built on demand. They come in the input's own kind of container: a DataFrame if it was
    one or had labels, and otherwise an array.

    Example:
        >>> import numpy as np, subspan
        >>> matrix = np.outer(np.arange(1.0, 13), np.arange(1.0, 9))
        >>> matrix[3, 4] = np.nan
        >>> result = subspan.complete(matrix)
        >>> lower, upper = result.interval(0.95)
        >>> round(float(result.filled[3, 4])), bool(lower[3, 4] < upper[3, 4])
        (20, True)
    """

    def __init__(self, cells: Cells, report: Callable[[], Report]) -> None:
        self._cells, self._report = cells, report

    def __repr__(self) -> str:
        return f"Completion(shape={self.observations.shape})"

    def _repr_html_(self) -> str:
        return notebook.result_view(self, self.report._html_parts())

    @property
    def observations(self) -> Observations:
        """The input."""
        return self._cells.target.observations

    @cached_property
    def report(self) -> Report:
        """The held-out error alone and with the sites' help, what was used, and warnings."""
        with serial_blas():
            return self._report()

    @cached_property
    def estimate(self) -> Any:
        """The model's value in every cell: in a binary column a probability, in a category a level."""
        matrix = np.empty(self.observations.shape)
        for lines, asked in self._cells.row_blocks():
            matrix[lines] = self._cells.values(asked, expected=True)
        return labelled_like(self.observations, matrix, "estimate")

    @cached_property
    def filled(self) -> Any:
        """The observed cells as they were (a repeated cell's mean), and in each gap a value it can hold."""
        matrix = np.empty(self.observations.shape)
        for block in self.blocks():
            matrix[block.start : block.start + len(block.filled)] = block.filled
        return labelled_like(self.observations, matrix)

    def interval(self, level: float = 0.95, kind: IntervalKind = "observation") -> tuple[Any, Any]:
        """Bounds for every cell.

        Args:
            level: The share of the cells that they are to cover, between 0 and 1.
            kind: "observation" for a value that would be measured, or "mean" for the true entry.

        Returns:
            The lower and the upper bounds, each shaped like `filled`. They are NaN in a column of text.

        Raises:
            InputError: `level` or `kind` is wrong.
        """
        level = _checked(level, kind)
        lower, upper = np.empty(self.observations.shape), np.empty(self.observations.shape)
        for lines, asked in self._cells.row_blocks(spread=True):
            lower[lines], upper[lines] = self._cells.interval(asked, level, kind)
        return labelled_like(self.observations, lower, "bound"), labelled_like(
            self.observations, upper, "bound"
        )

    @overload
    def predict(self, rows: Any, columns: Any) -> Floats: ...
    @overload
    def predict(self, rows: Any, columns: Any, *, level: float, kind: IntervalKind = ...) -> Prediction: ...
    def predict(
        self, rows: Any, columns: Any, *, level: float | None = None, kind: IntervalKind = "observation"
    ) -> Floats | Prediction:
        """Estimate the cells (rows[k], columns[k]), without building the matrix.

        Args:
            rows: Labels or positions. Integers are positions, unless the labels are whole numbers.
            columns: Likewise. Either may be a single one.
            level: Asks for bounds too; see `interval`, also for `kind`.

        Returns:
            An array of estimates, or with a `level` the arrays (estimate, lower, upper). A category is given
            as the position of its level in `report.columns`.

        Raises:
            InputError: A row or column does not exist, or their numbers differ.
        """
        level = None if level is None else _checked(level, kind)
        wanted = locate(self.observations, "rows", rows), locate(self.observations, "columns", columns)
        if len(wanted[0]) != len(wanted[1]) and 1 not in map(len, wanted):
            raise InputError(
                f"There are {len(wanted[0])} rows and {len(wanted[1])} columns. Give one of each a cell."
            )
        if not all(map(len, wanted)):
            return np.empty(0) if level is None else Prediction(*np.empty((3, 0)))
        asked = self._cells.ask(*np.broadcast_arrays(*wanted), spread=level is not None)
        estimate = self._cells.values(asked, expected=True)
        return estimate if level is None else Prediction(estimate, *self._cells.interval(asked, level, kind))

    def contrast(self, u: ArrayLike, v: ArrayLike, level: float = 0.95) -> Contrast:
        """Estimate u' Θ v, a weighted sum of the true entries Θ.

        Under a log transform Θ is the transformed matrix, so that a difference is the log of a ratio.

        Args:
            u: One weight for each row. A pandas Series is aligned by its labels.
            v: One for each column that is not carried.
            level: Of the interval.

        Returns:
            The named tuple (estimate, standard_error, lower, upper).

        Raises:
            InputError: The weights do not fit the matrix, or fall on a category.
        """
        return contrast_of(self._cells, u, v, check_level(level))

    def draws(self, count: int, seed: int = 0) -> list[Any]:
        """Completed copies for multiple imputation, which differ as much as the gaps are uncertain.

        Each draws the model's parameters and then the gaps. Analyse every copy, and pool the answers by
        Rubin's rules (Rubin, 1987, Multiple Imputation for Nonresponse in Surveys).

        Args:
            count: How many. Twenty are usually enough.
            seed: The same seed gives the same copies.

        Returns:
            A list of `count` copies, each like `filled`.

        Raises:
            InputError: `count` is below 1, or the copies would not fit in memory.
        """
        return [draw.filled for draw in self.draw_results(count, seed)]

    def draw_results(self, count: int, seed: int = 0) -> list[Draw]:
        """The same copies as `draws`, each as a result that `subspan.write` takes."""
        return draw_copies(
            self._cells, check_whole("count", count, least=1), check_whole("seed", seed, least=0)
        )

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the result: lines for a series, a panel for each column of a table, or else heat maps.

        Args:
            level: Of the intervals that are shown.

        Returns:
            A Matplotlib figure. A notebook shows it, and `savefig` writes it to a file.

        Raises:
            InputError: `level` is not between 0 and 1.
        """
        from subspan.presentation.plots import result_figure

        return result_figure(self, level)

    def blocks(self, level: float | None = None) -> Iterator[Block]:
        """`filled` a few rows at a time, with the bounds at `level`, for a result too large to hold."""
        level, cells = None if level is None else check_level(level), self._cells
        for lines, asked in cells.row_blocks(spread=level is not None):
            bounds = () if level is None else cells.interval(asked, level, "observation")
            yield Block(lines.start, cells.overlaid(lines, cells.values(asked, expected=False)), *bounds)


def _checked(level: float, kind: IntervalKind) -> float:
    check_choice("kind", kind, ("observation", "mean"))
    return check_level(level)
