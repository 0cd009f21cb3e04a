"""One comparison, and how two things are timed fairly on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

HEADER = "| Work | Beside | Ours | Theirs | Ratio | Note |\n|---|---|---|---|---|---|"


@dataclass(frozen=True)
class Row:
    work: str
    beside: str
    ours: float
    theirs: float
    unit: str
    note: str = ""

    def __str__(self) -> str:
        amounts = (f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in (self.ours, self.theirs))
        cells = (self.work, self.beside, *(f"{amount} {self.unit}" for amount in amounts))
        return f"| {' | '.join(cells)} | {self.ours / self.theirs:.2f} | {self.note} |"


def take_turns(*actions: Callable[[], object], rounds: int, repeats: int) -> list[float]:
    """The median milliseconds of one call of each action. The first round is a warm-up."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(rounds + 1):
        for action, record in zip(actions, times, strict=True):
            start = time.perf_counter()
            for _ in range(repeats):
                action()
            record.append(1e3 * (time.perf_counter() - start) / repeats)
    return [statistics.median(record[1:]) for record in times]
