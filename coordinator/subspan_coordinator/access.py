"""Moved to `subspan_coordinator.web.access`."""

from subspan_coordinator.web.access import AsMember as AsMember
from subspan_coordinator.web.access import AsSite as AsSite
from subspan_coordinator.web.access import AsSiteOrAdmin as AsSiteOrAdmin
from subspan_coordinator.web.access import MemberName as MemberName
