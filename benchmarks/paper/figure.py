"""Figure 1: the steps of the adaptive filter."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.experiment import Interval


def draw(steps: dict[str, dict[str, Interval]], path: Path) -> None:
    """Save a panel for each example, with the mean counts and their 90% intervals."""
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True)
    for axes, (name, counts) in zip(panels.flat, steps.items(), strict=True):
        for (kind, (centre, half_width)), marker in zip(counts.items(), "os", strict=True):
            rows = np.arange(len(centre))
            axes.errorbar(rows, centre, half_width, marker=marker, ms=4, capsize=4, label=kind)
        axes.set(title=name.replace("Example", "Example "), xticks=rows)
        axes.grid(alpha=0.3)
    panels[0, 0].legend()
    figure.supxlabel("row k, the observation at time t₀ + k + 1", fontsize="medium")
    figure.supylabel("double steps since the previous observation", fontsize="medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
