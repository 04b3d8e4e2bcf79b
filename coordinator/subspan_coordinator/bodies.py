"""Moved to `subspan_coordinator.web.access`."""

from subspan_coordinator.web.access import read_data as read_data
