"""Moved to `subspan_coordinator.work.integrator`."""

from subspan_coordinator.work.integrator import Current as Current
