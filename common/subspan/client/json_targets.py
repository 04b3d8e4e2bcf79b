"""Temporary: import from `subspan.protocol.json_targets` instead."""

from subspan.protocol.json_targets import find as find
from subspan.protocol.json_targets import from_text as from_text
from subspan.protocol.json_targets import joined_levels as joined_levels
from subspan.protocol.json_targets import keys_of as keys_of
from subspan.protocol.json_targets import stored_target as stored_target
