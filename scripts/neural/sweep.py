"""Tuning a peer: a coordinate search that ends only when the best learning rate is bracketed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

from scripts.neural.tasks import TASKS
from scripts.neural.training import Run
from scripts.store import Record

ITERATES = ("last", "average")
MOST_MOVES = 6
HALF_STEP = math.sqrt(3)
FINER_MOVES = 3
UNLIKE_PLAYERS = ("group-robust", "constrained", "pinn", "full-batch")  # tasks whose players differ in scale


def _neighbours(value: float) -> tuple[float, float]:
    """The values beside `value` in ... 0.1, 0.3, 1, 3, 10 ..."""
    down, up = (0.3, 3.0) if f"{value:e}".startswith("1") else (1 / 3, 10 / 3)
    return float(f"{value * down:.1g}"), float(f"{value * up:.1g}")


def _moved(run: Run, field: str) -> list[Run]:
    changes: list[Record] = [{field: value} for value in _neighbours(getattr(run, field))]
    return [replace(run, **change) for change in changes]


def _other_decay(run: Run) -> Run:
    """Without decay the best learning rate is lower."""
    lower, higher = _neighbours(run.lr)
    return replace(run, decay=not run.decay, lr=lower if run.decay else higher)


class _Search:
    def __init__(self, start: Run, result: Callable[[Run], Record]) -> None:
        self._task, self._result = TASKS[start.task], result
        self._first = replace(start, lr=self._task.first_lr, betas=self._task.betas[0], decay=True)
        self._tried = {self._first: result(self._first)}

    def _score(self, run: Run, iterate: str = "last") -> float:
        if run not in self._tried:
            self._tried[run] = self._result(run)
        return float(self._tried[run][iterate]["score"])

    def ranked(self, iterate: str) -> list[Run]:
        return sorted(self._tried, key=partial(self._score, iterate=iterate))

    def _bracket(self, run: Run, field: str) -> Run:
        for _ in range(MOST_MOVES):
            best = min([run, *_moved(run, field)], key=self._score)
            if best == run:
                break
            run = best
        return run

    def _by_coordinates(self, pairs: tuple[tuple[float, float], ...]) -> None:
        best = self._bracket(replace(self._first, betas=pairs[0]), "lr")
        best = min((replace(best, betas=betas) for betas in pairs), key=self._score)
        best = self._bracket(best, "lr")
        best = min(best, _other_decay(best), key=self._score)
        if best.method == "Adam" or best.task in UNLIKE_PLAYERS:
            best = self._bracket(self._bracket(best, "lr"), "ratio")
        self._bracket(best, "lr")

    def sweep(self, wide: bool) -> None:
        """Steered by the last iterate."""
        self._by_coordinates(self._task.betas)
        if wide:  # a pair of betas can lose at the other's best rate, and win at its own
            for betas in self._task.betas:
                self._by_coordinates((betas,))

    def climb(self, iterate: str) -> None:
        """Go on from the best run for `iterate`, until no setting beside it is better."""
        score = partial(self._score, iterate=iterate)
        for _ in range(MOST_MOVES):
            best = self.ranked(iterate)[0]
            switched = [replace(best, decay=not best.decay), _other_decay(best)]
            switched += [replace(best, betas=betas) for betas in self._task.betas]
            if min([best, *_moved(best, "lr"), *_moved(best, "ratio"), *switched], key=score) == best:
                break


def tune(start: Run, result: Callable[[Run], Record], quick: bool = False, wide: bool = False) -> dict[str, Run]:
    """The best settings found for the last iterate, and for the average."""
    search = _Search(start, result)
    if not quick:
        search.sweep(wide)
    return {iterate: search.ranked(iterate)[0] for iterate in ITERATES}


def rank(start: Run, result: Callable[[Run], Record], quick: bool = False) -> dict[str, list[Run]]:
    """For each iterate, all the settings tried, best first. Each iterate steers a search of its own."""
    search = _Search(start, result)
    if not quick:
        search.sweep(wide=True)
        for iterate in ITERATES:
            search.climb(iterate)
    return {iterate: search.ranked(iterate) for iterate in ITERATES}


def _on_finer_grid(centre: Run, min_steps: int, max_steps: int, decay: bool) -> Run:
    """Each player's rate moves by its own count of half steps. A decay raises both by one more."""
    lr = centre.lr * HALF_STEP ** (min_steps + decay - centre.decay)
    ratio = centre.ratio * HALF_STEP ** (max_steps - min_steps)
    return replace(centre, lr=float(f"{lr:.2g}"), ratio=float(f"{ratio:.2g}"), decay=decay)


def rank_finer(centre: Run, result: Callable[[Run], Record]) -> dict[str, list[Run]]:
    """Like `rank`, on a grid around `centre`. The best setting often lies between steps of 3, or two moves away."""
    cells = list(product((0, -1, 1), (0, -1, 1), (centre.decay, not centre.decay)))

    def score(cell: tuple[int, int, bool], iterate: str) -> float:
        return float(result(_on_finer_grid(centre, *cell))[iterate]["score"])

    for _, iterate in product(range(FINER_MOVES), reversed(ITERATES)):
        i, j, decay = min(cells, key=partial(score, iterate=iterate))
        beside = (i + 1, j, decay), (i - 1, j, decay), (i, j + 1, decay), (i, j - 1, decay)
        cells += [cell for cell in beside if cell not in cells]
    return {
        iterate: [_on_finer_grid(centre, *cell) for cell in sorted(cells, key=partial(score, iterate=iterate))]
        for iterate in ITERATES
    }
