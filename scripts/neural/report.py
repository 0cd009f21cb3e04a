"""The benchmark's tables and plots."""

import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path

from matplotlib.figure import Figure

from scripts.neural.conditions import CONDITIONS
from scripts.neural.plan import SWEPT, Plan, stressed
from scripts.neural.sweep import ITERATES
from scripts.store import Record

Results = dict[str, dict[str, dict[str, list[Record]]]]  # by task, method and iterate, one record for each seed
MIXTURES = ("ring", "grid")


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def header(*cells: str) -> str:
    return f"\n{row(*cells)}\n{'|---' * len(cells)}|"


def _values(records: list[Record], iterate: str, name: str) -> list[float]:
    return [record[iterate].get(name, 0.0) for record in records]


def _spread(values: Iterable[float], style: str = ".3g") -> str:
    low, *_, high = ordered = sorted([*values] * 2)
    middle = f"{statistics.median(ordered):{style}}"
    return middle if low == high else f"{middle} ({low:{style}} to {high:{style}})"


def score_cell(task: str, records: list[Record], iterate: str) -> str:
    if task in MIXTURES:
        return f"{_spread(_values(records, iterate, 'modes'))}, {_spread(_values(records, iterate, 'good'), '.0%')}"
    return _spread(_values(records, iterate, "score"), ".1f" if "recall" in records[0][iterate] else ".3f")


def both_iterates_cell(task: str, records: list[Record]) -> str:
    return " / ".join(score_cell(task, records, iterate) for iterate in ITERATES)


def _details(records: list[Record]) -> str:
    names = [name for name in records[0]["average"] if name not in ("score", "modes", "good")]
    return ", ".join(f"{name} {statistics.median(_values(records, 'average', name)):.2f}" for name in names)


def settings_of(record: Record) -> str:
    parts = [f"lr {record['lr']:g}", "decay" if record["decay"] else "", f"betas {tuple(record['betas'])}"]
    return ", ".join(filter(None, [*parts, f"ratio {record['ratio']:g}" if record["ratio"] != 1 else ""]))


def _comparison(results: Results) -> Iterator[str]:
    yield header("Task", "Method", "Last iterate", "Average", "Seconds", "Also, for the average", "Tuned, for the last")
    for task, methods in results.items():
        for index, (method, runs) in enumerate(methods.items()):
            cells = (score_cell(task, runs[iterate], iterate) for iterate in ITERATES)
            seconds = statistics.median(record["seconds"] for record in runs["last"])
            tuned = settings_of(runs["last"][0]) if method in SWEPT else ""
            yield row("" if index else task, method, *cells, f"{seconds:.0f}", _details(runs["average"]), tuned)


def _final_M(records: list[Record]) -> str:
    if any("diverged" in record for record in records):
        return "diverged"
    return f"{statistics.median(record['curve'][-1]['M'] for record in records):.0f}"


def _stress(plan: Plan, pairs: list[tuple[str, str]]) -> Iterator[str]:
    """Each cell is the last iterate, and then the average."""
    yield header("Condition", *(f"{task}, {method}" for task, method in pairs), "Final M")
    for condition in CONDITIONS:
        runs = [(task, method, plan.stress(task, method, condition)) for task, method in pairs]
        cells = (both_iterates_cell(task, records) for task, _, records in runs)
        final = (_final_M(records) for _, method, records in runs if method not in SWEPT)
        yield row(condition, *cells, ", ".join(final))


def _plot(results: Results, path: Path) -> None:
    columns = min(4, len(results))
    figure = Figure(figsize=(3.2 * columns, 2.8 * -(-len(results) // columns) + 0.5), layout="constrained")
    for place, (task, methods) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(-(-len(results) // columns), columns, place)
        for method, runs in methods.items():
            points = list(zip(*(record["curve"] for record in runs["last"]), strict=False))
            spent, scores = [at[0]["gradients"] for at in points], [[one["score"] for one in at] for at in points]
            axes.plot(spent, [statistics.median(at) for at in scores], "-o", markersize=3, label=method)
            axes.fill_between(spent, [min(at) for at in scores], [max(at) for at in scores], alpha=0.15)
        axes.set(title=task, xlabel="gradients", yscale="linear" if task in MIXTURES else "log")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle("Last iterate's score, lower is better: median and range")
    figure.savefig(path, dpi=90)


def write_report(plan: Plan, tasks: list[str], methods: list[str]) -> str:
    results = {task: {method: plan.comparison(task, method) for method in methods} for task in tasks}
    pairs = stressed(tasks, methods)
    text = "\n".join([*_comparison(results), *(_stress(plan, pairs) if pairs else ())])
    (plan.suite.out / "tables.md").write_text(text + "\n")
    _plot(results, plan.suite.out / "curves.png")
    return f"{text}\n\ntables.md and curves.png are in {plan.suite.out}."
