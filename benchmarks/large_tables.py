"""Time and peak memory of the commands on tables of 30 columns that are read in batches. Needs Linux.

The files are written to a temporary folder, a block at a time. Ten million rows take about 2 GB there.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from reporting import print_header, print_row

_BLOCK, _NUMBERS, _MISSING = 100_000, 28, 0.1


def block(number):
    """Return a block of rows with gaps, and its true numbers. There are 28 numbers, a flag and a category."""
    loadings, random = np.random.default_rng(0).normal(size=(5, _NUMBERS)), np.random.default_rng([1, number])
    factors = random.normal(size=(_BLOCK, 5))
    truth = (factors @ loadings + 0.5 * random.normal(size=(_BLOCK, _NUMBERS))).round(3)
    columns = {f"x{k}": truth[:, k] for k in range(_NUMBERS)}
    columns["flag"] = (factors[:, 0] + random.normal(size=_BLOCK) > 0).astype(np.int8)
    columns["group"] = np.array(["north", "south", "west"])[
        (factors[:, :3] + random.gumbel(size=(_BLOCK, 3))).argmax(1)
    ]
    gappy = {
        name: pa.array(values, mask=random.random(_BLOCK) < _MISSING) for name, values in columns.items()
    }
    return pa.table(gappy), truth


def write_table(path, rows):
    writer = pq.ParquetWriter if path.suffix == ".parquet" else pyarrow.csv.CSVWriter
    with writer(str(path), block(0)[0].schema) as file:
        for number in range(rows // _BLOCK):
            file.write_table(block(number)[0])


def first_error(path):
    """Return the root mean square error of the first block's fills, after checking its observed cells."""
    given, truth = block(0)
    batches = pq.ParquetFile(path).iter_batches() if path.suffix == ".parquet" else pyarrow.csv.open_csv(path)
    first = next(iter(batches))
    filled, given = (
        np.column_stack([np.asarray(own[k], float) for k in range(_NUMBERS)]) for own in (first, given)
    )
    gaps = np.isnan(given[: len(filled)])
    assert np.array_equal(filled[~gaps], given[: len(filled)][~gaps])
    return np.sqrt(np.mean((filled - truth[: len(filled)])[gaps] ** 2))


def run(*arguments):
    """Run a command, and return its CPU seconds and its peak memory in MiB."""
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    command = [sys.executable, "-m", "subspan_cli", *map(str, arguments)]
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ, file_actions=quiet), 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["parquet:1", "parquet:10", "csv:0.3", "csv:2"]
    parser.add_argument(
        "cases", nargs="*", default=default, help="Each is a format and the millions of rows."
    )
    print_header("Format", "Rows", "`complete`", "Peak", "RMSE", "`summarize`", "Peak")
    for case in parser.parse_args().cases:
        extension, millions = case.split(":")
        with tempfile.TemporaryDirectory() as folder:
            table, filled = (Path(folder, f"{name}.{extension}") for name in ("table", "filled"))
            write_table(table, rows := round(float(millions) * 1e6))
            costs = (
                run("complete", table, "--alone", "-o", filled),
                run("summarize", table, "-o", Path(folder, "summary")),
            )
            cells = [text for seconds, peak in costs for text in (f"{seconds:.0f} s", f"{peak:,.0f} MiB")]
            print_row(extension, f"{rows:,}", *cells[:2], f"{first_error(filled):.3f}", *cells[2:])


if __name__ == "__main__":
    main()
