"""Tables I to VII, beside the figures that the paper prints.

`printed.csv` holds those figures with their misprints, but for one lost exponent in Table IV.
"""

import csv
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.paper.experiment import Interval, Result, order
from benchmarks.study import print_table

_EXAMPLE_OF = dict.fromkeys(("I", "II", "III"), "Example1")
_EXAMPLE_OF |= dict.fromkeys(("IV", "V", "VI"), "Example2")
_NAMES = {
    "predicted_mean": "predicted mean",
    "predicted_cov": "predicted variance",
    "mean": "filtered mean",
    "cov": "filtered variance",
}
_LEGEND = """
Row k is the observation at t0 + k + 1. "ours" follows the paper's text. "replica" measures
V − y yᵀ in place of the variance V, and in Example 1 reverses the sign of ∂g/∂t."""


def show(results: dict[str, Result]) -> None:
    """Print every table, the counts of Figure 1, and how near the printed errors ours come."""
    print(_LEGEND)
    summary = []
    for (table, quantity), printed in _printed().items():
        sources = {"printed": printed}
        for source in ("ours", "replica"):
            sources[source] = {c: _column(results, source, table, quantity, c) for c in printed}
        rows = [
            [k, source, *(_cell(column, k) for column in columns.values())]
            for k in range(9)
            for source, columns in sources.items()
        ]
        measure = f"error in {_EXAMPLE_OF[table]}" if table in _EXAMPLE_OF else "fitted order"
        print_table(f"Table {table}, {_NAMES[quantity]}: {measure}", ["k", "", *printed], rows)
        if table in _EXAMPLE_OF:
            groups = [[c] for c in printed] if "adaptive" in printed else [list(printed)[:-1]]
            summary += [
                [table, _NAMES[quantity], group[0] if len(group) == 1 else "uniform"]
                + [_ratios(sources[source], printed, group) for source in ("ours", "replica")]
                for group in groups
            ]

    counts = {
        f"{name} {kind}": steps
        for name, result in results.items()
        for kind, steps in result.steps.items()
    }
    rows = [[k, *(f"{c[k]:.1f} ± {w[k]:.1f}" for c, w in counts.values())] for k in range(9)]
    print_table("Figure 1: double steps of the adaptive filter", ["k", *counts], rows)
    title = "Errors divided by the printed ones: median (least to greatest)"
    print_table(title, ["table", "moment", "steps", "ours", "replica"], summary)


def _printed() -> dict[tuple[str, str], dict[str, Interval]]:
    """By table and quantity, then by column. An order has NaN for its half-width."""
    blocks: dict = defaultdict(lambda: defaultdict(lambda: Interval(np.zeros(9), np.zeros(9))))
    with Path(__file__).with_name("printed.csv").open() as file:
        for row in csv.DictReader(file):
            column = blocks[row["table"], row["quantity"]][row["column"]]
            column.centre[int(row["k"])] = float(row["value"])
            column.half_width[int(row["k"])] = float(row["half_width"] or "nan")
    return blocks


def _column(
    results: dict[str, Result], source: str, table: str, quantity: str, column: str
) -> Interval:
    errors = getattr(results[_EXAMPLE_OF.get(table, column)], source)
    if column in errors:
        return errors[column][quantity]
    return Interval(order(errors, quantity), np.full(9, np.nan))


def _cell(column: Interval, k: int) -> str:
    centre, half_width = column.centre[k], column.half_width[k]
    if np.isnan(half_width):
        return f"{centre:.2f}"
    digits, exponent = f"{centre:.2e}".split("e")
    return f"{digits}±{half_width / 10.0 ** int(exponent):.2f}e{int(exponent)}"


def _ratios(ours: dict[str, Interval], printed: dict[str, Interval], columns: list[str]) -> str:
    ratios = np.array([ours[column].centre / printed[column].centre for column in columns])
    return f"{np.median(ratios):.3g} ({ratios.min():.2g} to {ratios.max():.3g})"
