"""Recognise angles, cumulative meters, intermittent amounts and percentages, by name and by value."""

import re

import numpy as np

from subspan.arrays import Floats

_ANGLE = re.compile(r"\b(direction|dir|wdir|winddir|winddirection|wd|azimuth|bearing|heading|yaw)\b")
_SPREAD = re.compile(r"\b(std|sd|stdev|stddev|sigma|var|variance|range|rate|error|temp|temperature|speed)\b")
_METER = re.compile(r"\b(cumulative|cum|accumulated|total|meter|counter|odometer|kwh|mwh|wh|energy)\b")
_PERCENTAGE = re.compile(r"%|\b(humidity|humid|hum|rh|relhum|percent|pct|soc)\b")
_FEWEST = 20  # Fewer values than this show nothing.
_FEWEST_RISES = 100  # Without a meter's name, a column must rise this often and never fall but to reset.
_MOST_RESETS = 0.05  # This share of the steps allows an hourly total to be reset every day.
_ZEROS = 0.15  # An intermittent amount is zero in at least this share of its readings.
_RESET = 0.5  # A reset takes a meter below this share of its last reading.


def _words(name: str) -> str:
    """Spell a name such as "WindDir_10m" as the words "wind dir 10 m"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)|_", " ", name)
    return spaced.casefold()


def is_angle(name: str, values: Floats) -> bool:
    """Tell whether a column is named as a direction, and its degrees span over half of the circle."""
    if len(values) < _FEWEST or not _ANGLE.search(words := _words(name)) or _SPREAD.search(words):
        return False
    least, most = values.min(), values.max()
    return bool(most - least > 180 and ((least >= 0 and most <= 360) or (least >= -180 and most <= 180)))


def is_cumulative(name: str, series: list[Floats]) -> bool:
    """Tell whether a column's readings, given in the order of time for each unit, only fall to be reset."""
    rises = resets = steps = 0
    for values in series:
        falls = np.flatnonzero(values[1:] < values[:-1])
        steps, resets = steps + len(values) - 1, resets + len(falls)
        if values.min() < 0 or (values[falls + 1] > _RESET * values[falls]).any():
            return False
        rises += int(np.count_nonzero(values[1:] > values[:-1]))
    fewest = _FEWEST if _METER.search(_words(name)) else _FEWEST_RISES
    return rises >= fewest and resets <= _MOST_RESETS * steps and 5 * resets <= rises


def is_often_zero(values: Floats) -> bool:
    """Tell whether an amount is never negative, and is zero in many of its readings but not in all."""
    return bool(values.min() == 0 and _ZEROS <= np.mean(values == 0) < 1)


def is_percentage(name: str, values: Floats) -> bool:
    """Tell whether a column is named as a percentage, and its values come near 100 without passing it."""
    is_named = len(values) >= _FEWEST and _PERCENTAGE.search(_words(name)) is not None
    return is_named and bool(values.min() >= 0 and 80 <= values.max() <= 100)
