"""Shortens the start of `subspan complete`, which takes longer than completing a small file does."""

import gc
import sys
from collections.abc import Iterable

# Importing the numerical libraries makes about 300,000 objects and almost no garbage. At Python's default
# threshold of 700, the garbage collector spends a seventh of a short command's time walking over them.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_PLAIN_TEXT = (".csv", ".tsv", ".txt")


def collect_rarely() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def spare_pandas(names: Iterable[str]) -> None:
    """Keep Arrow from importing pandas, if the files with these `names` are all plain text.

    Arrow imports pandas once, only to test whether it was given a Series, and remembers if the import fails.
    So pandas is hidden for that one call. On the example, this saves a tenth of the command's CPU time and 30
    MiB. Other formats are excluded, because their readers and writers may really give Arrow a Series.
    """
    if "pandas" in sys.modules or not all(name.lower().endswith(_PLAIN_TEXT) for name in names):
        return
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _WithoutPandas())
    try:
        pa.array([0]).to_numpy()
    finally:
        sys.meta_path.remove(finder)


class _WithoutPandas:
    """An import finder that reports pandas as missing, and leaves other modules to the usual finders."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)
