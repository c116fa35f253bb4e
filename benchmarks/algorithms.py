"""Set the algorithms beside the published results in `tests/experiments/published.py`; --constrained adds limits."""

import argparse

import numpy as np
from experiments.published import COMPARED, CONSTRAINED, PUBLISHED, agrees, best_costs, gaps

from vscopf.search import ALGORITHMS, RULES


def figure(value):
    return f"{value:.1e}" if value else "0"


def print_unconstrained(runs):
    print("| function | generations | algorithm | published mean (sd) | our mean (sd) | our median | agrees |")
    print("|---|---|---|---|---|---|---|")
    for function, rows in PUBLISHED.items():
        measured = [best_costs(function, algorithm, list(rows), runs) for algorithm in COMPARED.values()]
        for row, (generations, cells) in enumerate(rows.items()):
            for name, (mean, deviation), by_row in zip(COMPARED, cells, measured, strict=True):
                costs = by_row[row]
                print(
                    f"| {function.__name__} | {generations} | {name} | {figure(mean)} ({figure(deviation)}) "
                    f"| {figure(costs.mean())} ({figure(costs.std(ddof=1))}) | {figure(np.median(costs))} "
                    f"| {'yes' if agrees(costs, mean, deviation) else '**no**'} |",
                    flush=True,
                )


def print_constrained(runs):
    columns = [(function, rule) for rule in RULES for function in CONSTRAINED]
    print("| algorithm |", " | ".join(f"{function.__name__}, {rule}" for function, rule in columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    for name in ALGORITHMS:
        cells = [gaps(function, name, rule, runs) for function, rule in columns]
        row = " | ".join(f"{(cell <= 1e-3).sum()} ({figure(cell.max())})" for cell in cells)
        print(f"| `{name}` | {row} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="runs for each cell (default: 50)")
    parser.add_argument("--constrained", action="store_true", help="count the runs within 0.1%% on g04, g06 and g08")
    arguments = parser.parse_args()
    if arguments.runs < 2:
        parser.error("--runs must be at least 2, to give a standard deviation")
    (print_constrained if arguments.constrained else print_unconstrained)(arguments.runs)


if __name__ == "__main__":
    main()
