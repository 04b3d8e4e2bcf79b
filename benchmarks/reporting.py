"""Markdown tables, plots, and runs over seeds, for every benchmark alike."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from subspan.threads import limit_threads, thread_count


def print_header(*names):
    print()
    print_row(*names)
    print("|---" * len(names) + "|")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def panels(count, **options):
    figure = Figure(figsize=(max(3.3 * count, 9), 3.4), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False, **options)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def on_every_core(function, *arguments):
    """`map`, on processes of one thread each."""
    with ProcessPoolExecutor(thread_count(), get_context("spawn"), _single_threaded) as pool:
        return list(pool.map(function, *arguments))


def _single_threaded():
    limit_threads(1)
    threadpool_limits(1)
