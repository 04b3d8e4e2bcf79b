"""Report a forecast's error at each lead time, in the data's units, and warn where it is only a guess."""

import numpy as np

from subspan.data.lookup import label_or_position
from subspan.data.times.rows import timed_rows
from subspan.estimation.forecasting import Forecast
from subspan.estimation.predictor import Predictor
from subspan.estimation.report import LeadReport
from subspan.wording import option

_MOST_COLUMNS = 100  # Listing more than these at every lead time would make the report too large.
_FEW_STRETCHES = 10  # Fewer independent forecasts than this give an error only to within about a half.
_EMPTY_END = 6  # A series that ends in this many empty rows was probably meant to be forecast.


def lead_reports(predictor: Predictor, tested: Forecast) -> list[LeadReport]:
    """Give the root mean square errors of the columns that hold numbers."""
    decoder, variables, reports = predictor.decoder, predictor.encoder.variables, []
    places = predictor.encoder.column_places.tolist()
    names = [str(label_or_position(predictor.observations, "columns", k)) for k in range(len(places))]
    for lead, columns, values, forecasts in tested.tests:
        relative = float(np.sqrt(np.mean((forecasts - values) ** 2)))
        if variables.coding is not None:
            kept = variables.continuous[columns]
            columns, values, forecasts = variables.coding.fields[columns[kept]], values[kept], forecasts[kept]
        truth = decoder.numbers(columns, values, bounded=False)
        found = decoder.numbers(columns, forecasts, bounded=True)
        is_number = ~np.isnan(truth)
        squares, columns = (found - truth)[is_number] ** 2, columns[is_number]
        sums, counts = (np.bincount(columns, own, len(places)) for own in (squares, None))
        errors = np.sqrt(sums / np.maximum(counts, 1))
        by_name = {name: float(errors[k]) for name, k in zip(names, places, strict=True) if counts[k]}
        error = relative if variables.is_table or not len(squares) else float(np.sqrt(squares.mean()))
        reports.append(
            LeadReport(lead=lead, error=error, columns=by_name if len(places) <= _MOST_COLUMNS else {})
        )
    return reports


def forecast_cautions(predictor: Predictor, tested: Forecast | None) -> list[str]:
    if tested is None:
        return _empty_end(predictor)
    if (longest := tested.tests[-1].lead) < tested.horizon:
        return [
            f"The series is too short to test more than {longest:,} steps ahead. Beyond that, their "
            "error is a guess."
        ]
    if tested.independent < _FEW_STRETCHES:
        return [
            f"The series is short beside a horizon of {tested.horizon:,} steps. Take the errors and the "
            "intervals of the later forecasts as rough."
        ]
    return []


def _empty_end(predictor: Predictor) -> list[str]:
    if predictor.encoder.row_wise or (timed := timed_rows(predictor.observations)) is None:
        return []
    times = timed.timeline.times
    count = len(np.unique(times[times > times[predictor.observations.rows].max(initial=-np.inf)]))
    if count < _EMPTY_END:
        return []
    return [
        f"The last {count:,} times have no value, and were filled as gaps. Their intervals may be "
        f"too narrow. To forecast them, remove those rows and give {option('horizon', count)}."
    ]
