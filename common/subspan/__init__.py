"""Federated matrix completion: `summarize` at each site, `integrate` once, `complete` a sparse matrix.

Only the names in `__all__`, and `subspan.sklearn.TransferImputer`, are public, as far as the manual describes
them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from subspan.data.files import read, write
    from subspan.data.observations import Observations
    from subspan.errors import ConvergenceWarning, InputError, SubspanError
    from subspan.integration.integrate import integrate
    from subspan.integration.representation import Representation
    from subspan.protocol.client import Client
    from subspan.protocol.file_format import load, save
    from subspan.protocol.models import StudySettings
    from subspan.protocol.problems import RefusedError, SetupError, UnreachableError
    from subspan.settings import Privacy, Settings
    from subspan.source.summarize import summarize
    from subspan.source.summary import Summary
    from subspan.target.complete import complete
    from subspan.target.completion import Completion
    from subspan.target.report import Report

__version__ = "0.1.0"

__all__ = [
    "Client",
    "Completion",
    "ConvergenceWarning",
    "InputError",
    "Observations",
    "Privacy",
    "RefusedError",
    "Report",
    "Representation",
    "Settings",
    "SetupError",
    "StudySettings",
    "SubspanError",
    "Summary",
    "UnreachableError",
    "complete",
    "integrate",
    "load",
    "read",
    "save",
    "summarize",
    "write",
]

# Names load on first use, so that a command or a client that needs no numerics starts without them.
_HOMES = {
    "Client": "protocol.client",
    "Completion": "target.completion",
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "Observations": "data.observations",
    "Privacy": "settings",
    "RefusedError": "protocol.problems",
    "Report": "target.report",
    "Representation": "integration.representation",
    "Settings": "settings",
    "SetupError": "protocol.problems",
    "StudySettings": "protocol.models",
    "SubspanError": "errors",
    "Summary": "source.summary",
    "UnreachableError": "protocol.problems",
    "complete": "target.complete",
    "integrate": "integration.integrate",
    "load": "protocol.file_format",
    "read": "data.files",
    "save": "protocol.file_format",
    "summarize": "source.summarize",
    "write": "data.files",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'subspan' has no attribute {name!r}")
        return getattr(import_module(f"subspan.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
