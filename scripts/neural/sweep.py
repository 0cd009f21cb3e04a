"""Tuning a peer: a coordinate search that ends only when the best learning rate is bracketed."""

from collections.abc import Callable
from dataclasses import replace

from scripts.neural.tasks import TASKS
from scripts.neural.training import Run
from scripts.store import Record

ITERATES = ("last", "average")
MOST_MOVES = 6
UNLIKE_PLAYERS = ("group-robust", "constrained", "pinn", "full-batch")  # tasks whose players differ in scale


def _neighbours(value: float) -> tuple[float, float]:
    """The values beside `value` in ... 0.1, 0.3, 1, 3, 10 ..."""
    down, up = (0.3, 3.0) if f"{value:e}".startswith("1") else (1 / 3, 10 / 3)
    return float(f"{value * down:.1g}"), float(f"{value * up:.1g}")


def tune(start: Run, result: Callable[[Run], Record], quick: bool = False, wide: bool = False) -> dict[str, Run]:
    """The best settings found for the last iterate, and for the average."""
    tried: dict[Run, Record] = {}

    def score(run: Run, iterate: str = "last") -> float:
        if run not in tried:
            tried[run] = result(run)
        return float(tried[run][iterate]["score"])

    def bracket(run: Run, field: str) -> Run:
        for _ in range(MOST_MOVES):
            changes: list[Record] = [{field: value} for value in _neighbours(getattr(run, field))]
            best = min([run, *(replace(run, **change) for change in changes)], key=score)
            if best == run:
                break
            run = best
        return run

    def search(best: Run, pairs: tuple[tuple[float, float], ...]) -> None:
        best = bracket(replace(best, betas=pairs[0]), "lr")
        best = min((replace(best, betas=betas) for betas in pairs), key=score)
        best = bracket(best, "lr")
        # Without decay the best learning rate is lower.
        best = min(best, replace(best, decay=False, lr=_neighbours(best.lr)[0]), key=score)
        if start.method == "Adam" or start.task in UNLIKE_PLAYERS:
            best = bracket(bracket(best, "lr"), "ratio")
        bracket(best, "lr")

    task = TASKS[start.task]
    first = replace(start, lr=task.first_lr, betas=task.betas[0], decay=True)
    score(first)
    if not quick:
        search(first, task.betas)
        if wide:  # a pair of betas can lose at the other's best rate, and win at its own
            for betas in task.betas:
                search(first, (betas,))
    return {iterate: min(tried, key=lambda run: score(run, iterate)) for iterate in ITERATES}
