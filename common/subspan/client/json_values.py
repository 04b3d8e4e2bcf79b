"""Temporary: import from `subspan.protocol.json_values` instead."""

from subspan.protocol.json_values import JsonOrigin as JsonOrigin
from subspan.protocol.json_values import Speller as Speller
from subspan.protocol.json_values import coded_target as coded_target
from subspan.protocol.json_values import is_text as is_text
from subspan.protocol.json_values import level_name as level_name
from subspan.protocol.json_values import limit_texts as limit_texts
from subspan.protocol.json_values import listed_levels as listed_levels
from subspan.protocol.json_values import unspelled as unspelled
