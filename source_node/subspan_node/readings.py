"""Moved to `subspan_node.source`."""

from subspan_node.source import Reading as Reading
