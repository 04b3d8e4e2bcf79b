"""Each piece of work beside its peer, in one run on the same cores; then how the costs grow."""

import argparse
from pathlib import Path

import serving
import workloads
from measuring import measure
from reporting import panels, print_header, print_row

_RIDGES = (1, 3, 10)  # cmfrec is given the one with which it gets there soonest
_GROWTH = (1, 3, 10)


def compare(work, own, peer_name, peer):
    print_row(work, own, peer_name, peer, f"{peer.seconds / own.seconds:.1f}×")


def fewest_sweeps(goal):
    """The sweeps and the ridge with which cmfrec first comes within 1% of the held-out error `goal`."""

    def best(sweeps):
        return min((measure(workloads.cmfrec_fit, sweeps, r, runs=1).outcome, r) for r in _RIDGES)

    high = 8
    while (found := best(high))[0] > 1.01 * goal:
        if high > 100:
            raise SystemExit(f"cmfrec reaches {found[0]:.4f}, not {goal:.4f}, so there is nothing to time.")
        high *= 2
    low, ridge = 0, found[1]
    while high - low > 1:
        middle = (low + high) // 2
        is_enough = measure(workloads.cmfrec_fit, middle, ridge, runs=1).outcome <= 1.01 * goal
        low, high = (low, middle) if is_enough else (middle, high)
    return high, ridge


def fits(runs, _):
    own = measure(workloads.low_rank_fit, runs=runs)
    sweeps, ridge = fewest_sweeps(own.outcome)
    peer = measure(workloads.cmfrec_fit, sweeps, ridge, runs=runs)
    compare(
        f"low-rank fit, error {own.outcome:.3f}",
        own,
        f"cmfrec, {sweeps} sweeps, error {peer.outcome:.3f}",
        peer,
    )
    compare("whole `summarize`", measure(workloads.summarize_large, runs=runs), "that one cmfrec fit", peer)


def sites(runs, _):
    own, peer = (
        measure(w, runs=2 * runs - 1) for w in (workloads.summarize_sites, workloads.summarize_plainly)
    )
    compare("`summarize` of 24 sites", own, "plain NumPy, rank given", peer)
    own, peer = (measure(work, runs=runs) for work in (workloads.integrate_sites, workloads.dense_eigh))
    compare(f"`integrate` of 1,000 sites, keeping {own.outcome}", own, "one dense `eigh`", peer)


def targets(runs, folder):
    if folder is None:
        print_row("`oracle` and `auto`", "not run: they need --data", "", "", "")
        return
    own, peer = (
        measure(w, folder, runs=2 * runs - 1) for w in (workloads.oracle, workloads.explicit_least_squares)
    )
    compare("`oracle`, ct", own, "`lstsq`", peer)
    for name in ("ct", "fmri", "metro", "air"):
        own, peer = (
            measure(w, folder, name, runs=runs) for w in (workloads.auto_with_intervals, workloads.imputer)
        )
        compare(f"`auto` with intervals, {name}", own, "IterativeImputer", peer)


def rest(runs, _):
    for method in ("auto", "oracle"):
        remote, here = serving.rest_and_in_process(method, 3 * runs)
        print_row(
            f"`{method}` over REST", f"{remote:.3g} s", "in process", f"{here:.3g} s", f"{here / remote:.2f}×"
        )


def scale(runs, plot):
    curves = {
        "summarize: observations": lambda k: (workloads.summarize_large, (10_000, 2000), k * 400_000, 10),
        "summarize: rows": lambda k: (workloads.summarize_large, (k * 5000, 2000), k * 250_000, 10),
        "integrate: sites": lambda k: (workloads.integrate_sites, k * 100, 5000),
        "integrate: rows": lambda k: (workloads.integrate_sites, 300, k * 2000),
        "complete: observations": lambda k: (workloads.complete_large, (10_000, 2000), k * 100_000),
        "complete: rows": lambda k: (workloads.complete_large, (k * 5000, 5000), k * 100_000),
    }
    figure, axes = panels(
        2, subplot_kw={"xscale": "log", "yscale": "log", "xlabel": "size, against the smallest"}
    )
    print_header("what grows", *(f"{k}×" for k in _GROWTH), "time grew", "memory grew")
    for name, workload in curves.items():
        costs = [measure(*workload(k), runs=runs) for k in _GROWTH]
        growth = [[cost[figure] / costs[0][figure] for cost in costs] for figure in range(2)]
        print_row(name, *costs, *(f"{ratios[-1]:.1f}×" for ratios in growth))
        for panel, ratios in zip(axes, growth, strict=True):
            panel.plot(_GROWTH, ratios, marker="o", markersize=4, label=name)
    print(f"\nThe last is a 50,000 x 5,000 target with 1M observations: {costs[-1].outcome}, noise 0.3.")
    for panel, title in zip(axes, ("Time", "Peak memory"), strict=True):
        panel.plot(_GROWTH, _GROWTH, "k--", linewidth=1, label="linear")
        panel.minorticks_off()
        panel.set(title=title, xticks=_GROWTH, xticklabels=_GROWTH, yticks=_GROWTH, yticklabels=_GROWTH)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    if plot:
        figure.savefig(plot)


def main():
    comparisons = {part.__name__: part for part in (fits, sites, targets, rest)}
    everything = [*comparisons, "scale", "start"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--plot", help="a picture of the growth to write")
    arguments = parser.parse_args()
    if chosen := [part for name, part in comparisons.items() if name in arguments.only]:
        print_header("work", "Subspan", "peer", "its cost", "Subspan's speed")
    for part in chosen:
        part(arguments.runs, arguments.data)
    if "scale" in arguments.only:
        scale(arguments.runs, arguments.plot)
    if "start" in arguments.only:
        print(
            "\n--help takes {:.2f} s; a first run {:.1f} s, and the next {:.1f} s.".format(
                *serving.start_up()
            )
        )


if __name__ == "__main__":
    main()
