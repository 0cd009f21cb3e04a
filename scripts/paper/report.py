"""The counterparts of Figures 1 to 8, a CSV file of every run, and a table."""

import csv
import statistics
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scripts.store import Record

# Each panel has a figure of iterations and one of seconds.
FIGURES = {"B.1, a = 2": "1_2", "B.1, a = 16": "3_4", "B.2": "5_6", "B.3": "7_8", "B.3, true accuracy": "true_accuracy"}


class Curve:
    """One series, averaged over its draws, at each eps that all of them were run for."""

    def __init__(self, records: list[Record]) -> None:
        by_eps = defaultdict(list)
        for record in records:
            by_eps[record["eps"]].append(record)
        self.eps = sorted((eps for eps, runs in by_eps.items() if len(runs) == len(by_eps[max(by_eps)])), reverse=True)
        self._runs = [by_eps[eps] for eps in self.eps]
        self.capped = [any(run["status"] == "max_iterations" for run in runs) for runs in self._runs]

    def mean(self, field: str) -> list[float]:
        return [statistics.mean(run[field] for run in runs) for runs in self._runs]

    def slope(self) -> str:
        """Of log(iterations) against log(1 / eps), without the capped points."""
        points = np.log([self.eps, self.mean("iterations")])[:, ~np.array(self.capped)]
        return f"{-np.polyfit(points[0], points[1], 1)[0]:.2f}" if points.shape[1] > 1 else ""

    def cells(self, field: str) -> str:
        pairs = zip(self.capped, self.mean(field), strict=True)
        return "; ".join(f"{'>' if capped else ''}{value:,.0f}" for capped, value in pairs)


def _draw(panel: str, curves: dict[str, Curve], path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, field in zip(figure.subplots(1, 2), ("iterations", "seconds"), strict=True):
        for name, curve in curves.items():
            x, y = 1 / np.array(curve.eps), np.array(curve.mean(field))
            (line,) = axes.plot(x, y, "--o" if "random" in name else "-o", markersize=4, label=name)
            axes.plot(x[curve.capped], y[curve.capped], "o", color=line.get_color(), markerfacecolor="white")
        linear = panel.startswith("B.1") and field == "iterations"
        axes.set(xscale="log", yscale="linear" if linear else "log", xlabel="1 / eps", ylabel=field)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize="small", frameon=False)
    capped = any(any(curve.capped) for curve in curves.values())
    figure.suptitle(panel + (" (hollow points: lower bounds, from runs that reached the cap)" if capped else ""))
    figure.savefig(path, dpi=90)


def write_report(records: list[Record], out: Path) -> str:
    with (out / "results.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for record in records for key in record)))
        writer.writeheader()
        writer.writerows(records)
    panels: dict[str, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        panels[record["panel"]][record["series"]].append(record)
    lines = ["| Experiment | Series | Mean iterations, from the largest eps down | Slope |", "|---|---|---|---|"]
    for panel, series in panels.items():
        curves = {name: Curve(runs) for name, runs in series.items()}
        _draw(panel, curves, out / f"figures_{FIGURES[panel]}.png")
        lines += [f"| {panel} | {name} | {c.cells('iterations')} | {c.slope()} |" for name, c in curves.items()]
    table = "\n".join(lines)
    (out / "table.md").write_text(table + "\n")
    return table
