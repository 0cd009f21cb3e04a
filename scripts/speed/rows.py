"""One comparison, and how two things are timed fairly on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from operator import truediv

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
    """The milliseconds of one call of each action. The first round is a warm-up.

    The first action gets its median. The others get their median ratio to it within a round, in which drift cancels.
    """
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(rounds + 1):
        for action, record in zip(actions, times, strict=True):
            start = time.perf_counter()
            for _ in range(repeats):
                action()
            record.append(1e3 * (time.perf_counter() - start) / repeats)
    first = times[0][1:]
    return [statistics.median(first) * statistics.median(map(truediv, record[1:], first)) for record in times]
