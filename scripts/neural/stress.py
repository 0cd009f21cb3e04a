"""Every changed condition on any of the usual tasks, against Adam at its documented settings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from statistics import geometric_mean

from scripts.neural.conditions import CHANGED, CONDITIONS
from scripts.neural.plan import STRESSED_METHODS, Plan
from scripts.neural.rematch import DOCUMENTED, positive_scores
from scripts.neural.report import both_iterates_cell, header, row
from scripts.neural.sweep import ITERATES
from scripts.neural.training import Run
from scripts.store import Record


def _ratio(ours: list[Record], adam: list[Record], iterate: str) -> float:
    return geometric_mean(positive_scores(ours, iterate)) / geometric_mean(positive_scores(adam, iterate))


@dataclass
class Stress:
    plan: Plan

    def _runs(self, task: str, method: str, condition: str) -> list[Run]:
        start = DOCUMENTED[task] if method == "Adam" else Run(task, method, 0)
        changes = CONDITIONS[condition]
        # A long run is dear, and a scaled loss should change only the rounding.
        seeds = self.plan.seeds if changes.length == changes.loss_scale == 1 else 1
        return [replace(start, seed=self.plan.first_seed + offset, condition=condition) for offset in range(seeds)]

    def _records(self, task: str, condition: str) -> list[list[Record]]:
        """Ours, and then Adam's."""
        return [[*map(self.plan.result, self._runs(task, method, condition))] for method in STRESSED_METHODS]

    def rounds(self, tasks: list[str]) -> list[list[Callable[[], object]]]:
        """One round, with the longest runs first."""
        cases = product(reversed(CHANGED), tasks, STRESSED_METHODS)
        runs = (run for condition, task, method in cases for run in self._runs(task, method, condition))
        return [[partial(self.plan.result, run) for run in runs]]

    def _ratios(self, task: str, condition: str) -> str:
        ours, adam = sides = self._records(task, condition)
        pairs = zip(STRESSED_METHODS, sides, strict=True)
        if diverged := [method for method, records in pairs if any("diverged" in record for record in records)]:
            return f"{' and '.join(diverged)} diverged"
        return " / ".join(f"{_ratio(ours, adam, iterate):.2f}" for iterate in ITERATES)

    def _lines(self, tasks: list[str]) -> Iterator[str]:
        yield "Each cell is the last iterate, and then the average. The first table gives our score over Adam's."
        yield header("Condition", *tasks)
        for condition in CHANGED:
            yield row(condition, *(self._ratios(task, condition) for task in tasks))
        yield header("Task", "Condition", *STRESSED_METHODS)
        for task, condition in product(tasks, CHANGED):
            cells = (both_iterates_cell(task, records) for records in self._records(task, condition))
            yield row(task, condition, *cells)

    def write_report(self, tasks: list[str]) -> str:
        text = "\n".join(self._lines(tasks))
        (self.plan.suite.out / "stress.md").write_text(text + "\n")
        return f"{text}\n\nstress.md is in {self.plan.suite.out}."
