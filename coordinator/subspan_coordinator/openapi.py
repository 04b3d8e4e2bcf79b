"""Moved to `subspan_coordinator.web.openapi`."""

from subspan_coordinator.web.openapi import FILE_CONTENT as FILE_CONTENT
