"""Files in and out.

A format's module turns bytes into an array or a `Table` of cells. `extent` finds the table among titles and
notes, `wide` or `long` reads the matrix from it, and the same layout turns a result back into lines.
"""

from subspan.data.files.atomic import write_atomically
from subspan.data.files.reading import matrix_files, read, read_bytes
from subspan.data.files.writing import Download, check_output, write, write_bytes

__all__ = [
    "Download",
    "check_output",
    "matrix_files",
    "read",
    "read_bytes",
    "write",
    "write_atomically",
    "write_bytes",
]
