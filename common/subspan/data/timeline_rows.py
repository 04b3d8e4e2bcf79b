"""Moved to subspan.data.times."""

from subspan.data.times.rows import TimedRows as TimedRows
from subspan.data.times.rows import timed_rows as timed_rows
