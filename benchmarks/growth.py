"""How time and peak memory grow when the work is ten times as large."""

import argparse

import file_workloads
import generated
import workloads
from measuring import measure
from reporting import print_header, print_row


def _completion(kind, *shape):
    return workloads.completion, workloads.generated_case, kind, *shape


_WORK = {
    "a table's rows, from 100,000 x 30": lambda k: _completion(generated.table, k * 100_000, 30),
    "a table's columns, from 3,000 x 200": lambda k: _completion(generated.table, 3000, k * 200),
    "a matrix's columns, from 100 x 5,000": lambda k: _completion(generated.wide_matrix, 100, k * 5000),
    "a series' length, from 8,766 x 10": lambda k: _completion(generated.series, k * 8766, 10),
    "a sparse matrix's rows, from 5,000 x 5,000 with 20 cells a row": lambda k: (
        workloads.complete_large,
        (k * 5000, 5000),
        k * 100_000,
    ),
    "`summarize`: rows, from 5,000 x 2,000 with 50 cells a row": lambda k: (
        workloads.summarize_large,
        (k * 5000, 2000),
        k * 250_000,
        10,
    ),
    "`integrate`: sites, from 100 of 5,000 rows": lambda k: (workloads.integrate_sites, k * 100, 5000),
    "`integrate`: rows, from 2,000 at 300 sites": lambda k: (workloads.integrate_sites, 300, k * 2000),
    "adding 20 rows to a stored target, from 20,000 values": lambda k: (file_workloads.add_rows, k * 2000),
    "refusing a `.csv.gz`, from 10 million values": lambda k: (file_workloads.refuse_compressed, k * 10**7),
    "refusing a sparse file's output, from 3,000 x 30,000": lambda k: (
        file_workloads.refuse_output,
        k * 3000,
        30_000,
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="WORDS", help="run the cases named with these"
    )
    arguments = parser.parse_args()
    print_header("what grows", "at first", "ten times as large", "time grew", "memory grew", "its outcome")
    for name, work in _WORK.items():
        if not any(words in name for words in arguments.only):
            continue
        small, large = (measure(*work(k), runs=arguments.runs) for k in (1, 10))
        ratios = large.seconds / small.seconds, large.mebibytes / small.mebibytes
        outcome = f"error {large.outcome:.3f}" if isinstance(large.outcome, float) else large.outcome
        print_row(name, small, large, *(f"{ratio:.1f}×" for ratio in ratios), outcome)


if __name__ == "__main__":
    main()
