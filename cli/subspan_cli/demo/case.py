"""The files that the demo runs on, and how its results are scored."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from subspan.arrays import Floats, Integers
from subspan.data.conversion import as_observations
from subspan.data.labels import match_labels
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.reading import read
from subspan.protocol.schemas import StudySettings
from subspan.settings import SIDE_NAMES, SideName
from subspan_cli.paths import site_names

_LAYOUT = "The folder should hold sites/, one target.* and optionally one truth.*."


class ColumnErrors(BaseModel):
    """The errors on one column's hidden cells: the RMSE, or for a category the misclassification rate.

    `error_subspaces` is given only if the sites shared moments. It is the error without those.
    """

    name: str
    has_levels: bool
    hidden: int
    error: float
    error_alone: float
    error_subspaces: float | None = None


@dataclass(frozen=True)
class DemoCase:
    """The demo's data. `observed` and `truth` are aligned with the target, with NaN for unknown cells."""

    sites: dict[str, Path]
    target_file: Path
    target: Observations
    observed: Floats
    truth: Floats | None

    def hidden_error(self, filled: Floats, *, relative: bool = False) -> float | None:
        """Return the RMSE on the hidden numeric cells, in standard deviations if `relative`."""
        errors = self._errors(filled)
        errors[:, list(self.target.annotations.levels)] = np.nan
        if relative and self.truth is not None:
            spreads = np.ma.masked_invalid(self.truth).std(axis=0).filled(0)
            errors /= np.where(spreads > 0, spreads, np.nan)
        return None if np.isnan(errors).all() else float(np.sqrt(np.nanmean(errors**2)))

    def column_errors(
        self, helped: Floats, alone: Floats, subspaces: Floats | None = None
    ) -> list[ColumnErrors]:
        """Return the errors with and without the sites' help, for each column with hidden cells."""
        fills = [filled for filled in (helped, alone, subspaces) if filled is not None]
        every, found = np.array([self._errors(filled) for filled in fills]), []
        for column, name in enumerate(self.target.labels("columns") or map(str, range(self.target.shape[1]))):
            errors = every[:, ~np.isnan(every[:, :, column]).any(axis=0), column]
            has_levels = column in self.target.annotations.levels
            if count := errors.shape[1]:
                sizes = np.mean(errors != 0, axis=1) if has_levels else np.sqrt(np.mean(errors**2, axis=1))
                figures = dict(zip(("error", "error_alone", "error_subspaces"), sizes, strict=False))
                found.append(ColumnErrors(name=name, has_levels=has_levels, hidden=count, **figures))
        return found

    def _errors(self, filled: Floats) -> Floats:
        """Return the error in each cell that is missing from the target but known, and NaN elsewhere."""
        return np.where(
            np.isnan(self.observed), filled - (np.nan if self.truth is None else self.truth), np.nan
        )


def read_case(folder: Path) -> DemoCase:
    if not (folder / "sites").is_dir():
        raise InputError(f"There is no folder {folder / 'sites'}. {_LAYOUT}")
    sites = sorted(path for path in (folder / "sites").iterdir() if not path.name.startswith("."))
    if len(sites) < (needed := StudySettings().minimum_sites):
        raise InputError(
            f"{folder / 'sites'} holds {len(sites)} sites, and a study needs {needed}. Add more."
        )
    target_file, truth_file = _only(folder, "target"), _only(folder, "truth")
    if target_file is None:
        raise InputError(f"There is no target in {folder}. {_LAYOUT}")
    target = as_observations(read(target_file))
    truth = None if truth_file is None else _aligned(as_observations(read(truth_file)), target)
    return DemoCase(site_names(sites), target_file, target, _dense(target), truth)


def _only(folder: Path, stem: str) -> Path | None:
    found = sorted(folder.glob(f"{stem}.*"))
    if len(found) > 1:
        raise InputError(f"{folder} holds both {found[0].name} and {found[1].name}. {_LAYOUT}")
    return found[0] if found else None


def _dense(observations: Observations) -> Floats:
    matrix = np.full(observations.shape, np.nan)
    matrix[observations.rows, observations.columns] = observations.values
    return matrix


def _aligned(truth: Observations, target: Observations) -> Floats:
    # A label that the truth lacks has position -1, which selects this extra row or column of NaN.
    padded = np.pad(_dense(truth), (0, 1), constant_values=np.nan)
    rows, columns = (_positions(truth, target, side) for side in SIDE_NAMES)
    aligned = padded[np.ix_(rows, columns)]
    # Each file numbers its own levels. A level that the target lacks becomes -1, which matches no fill.
    for column, levels in target.annotations.levels.items():
        names = (
            truth.annotations.levels[columns[column]].names
            if columns[column] in truth.annotations.levels
            else ()
        )
        codes = {k: levels.names.index(name) if name in levels.names else -1 for k, name in enumerate(names)}
        aligned[:, column] = [codes.get(code, np.nan) for code in aligned[:, column]]
    return np.asarray(aligned)


def _positions(truth: Observations, target: Observations, side: SideName) -> Integers:
    own, other, index = target.labels(side), truth.labels(side), SIDE_NAMES.index(side)
    if own is not None and other is not None:
        positions = match_labels(own, other)
        if positions.max() >= 0:
            return positions
    elif truth.shape[index] == target.shape[index]:
        return np.arange(target.shape[index])
    raise InputError(f"The truth's {side} are not the target's. Give both the same labels or size.")
