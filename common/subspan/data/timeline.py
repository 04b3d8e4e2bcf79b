"""Moved to subspan.data.times."""

from subspan.data.times.timeline import read_timeline as read_timeline
