"""Temporary: import from `subspan.protocol.completion_schemas` instead."""

from subspan.protocol.completion_schemas import DEFAULT_LEVEL as DEFAULT_LEVEL
from subspan.protocol.completion_schemas import Answer as Answer
from subspan.protocol.completion_schemas import Cell as Cell
from subspan.protocol.completion_schemas import CompletionOptions as CompletionOptions
from subspan.protocol.completion_schemas import CompletionResponse as CompletionResponse
from subspan.protocol.completion_schemas import ContrastRequest as ContrastRequest
from subspan.protocol.completion_schemas import Observation as Observation
from subspan.protocol.completion_schemas import ObservationBatch as ObservationBatch
from subspan.protocol.completion_schemas import Question as Question
from subspan.protocol.completion_schemas import Rows as Rows
from subspan.protocol.completion_schemas import Value as Value
