"""Temporary: import from `subspan.protocol.target_schemas` instead."""

from subspan.protocol.target_schemas import BatchOptions as BatchOptions
from subspan.protocol.target_schemas import StoredValues as StoredValues
from subspan.protocol.target_schemas import TargetChange as TargetChange
from subspan.protocol.target_schemas import repeat_warning as repeat_warning
