"""Temporary: import from `subspan.protocol.problems` instead."""

from subspan.protocol.problems import as_refusal as as_refusal
