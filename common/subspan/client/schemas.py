"""Temporary: import from `subspan.protocol.schemas` instead."""

from subspan.protocol.schemas import Study as Study
from subspan.protocol.schemas import StudySettings as StudySettings
from subspan.protocol.schemas import Target as Target
