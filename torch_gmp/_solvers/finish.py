"""Finishing a matrix game by Newton steps, once they look cheaper than more iterations."""

import math
from operator import attrgetter

import torch
from torch import Tensor

from torch_gmp._solvers.interior import Strategies, newton_steps
from torch_gmp._solvers.measures import Point
from torch_gmp._solvers.run import Run

MOST_ENTRIES = 1 << 25  # the steps hold about three dense matrices of the game's size, so 0.8 GB
FIRST_CHANCE = 100  # iterations. An easy game is solved by then.
MOST_AHEAD = 5.0  # times the iterations so far: the most that a forecast may claim, and so the most that it can waste
PATIENCE = 4  # steps without a closer point, which end a round
WORTH_A_ROUND = 0.1  # the fall in the gap after which another is tried
# Costs on a CPU, in reads of one dense payoff. They are not timed, so that a run can be repeated.
OVERHEAD, SPARSE_READ = 750_000, 4

_ERROR = attrgetter("error")


def _cost_in_iterations(payoffs: Tensor) -> float:
    """Of a dozen steps. A read takes about as long as a dozen operations in a product of matrices."""
    fewer, more = sorted(payoffs.shape)
    steps = fewer**2 * (1.25 * more + fewer / 3) + 200 * fewer * more + 36 * OVERHEAD
    reads = payoffs.numel() if payoffs.layout == torch.strided else SPARSE_READ * len(payoffs.values())
    return float(steps / (reads + OVERHEAD))


class Finish:
    def __init__(self, run: Run, payoffs: Tensor) -> None:
        self._run, self._payoffs = run, payoffs
        self._cost = _cost_in_iterations(payoffs) if payoffs.numel() <= MOST_ENTRIES else math.inf

    @property
    def is_due(self) -> bool:
        run = self._run
        ahead = math.sqrt(run.best.error / run.target) - 1  # the gap tends to fall like 1/k^2
        return run.iterations >= FIRST_CHANCE and min(max(ahead, 1), MOST_AHEAD) * run.iterations >= self._cost

    def _evaluated(self, strategies: Strategies) -> Point:
        problem, x = self._run.problem, torch.cat(strategies)
        self._run.calls += 1
        return self._run.judge(Point(x, (problem.exact_operator or problem.operator)(x, 0.0)))

    def _round(self, start: Point) -> Point:
        """The closest point that Newton steps reach."""
        run, reached = self._run, []
        row, column = start.x.split_with_sizes(self._payoffs.shape)
        for whole, pruned in newton_steps(self._payoffs, row, column):
            run.iterations += 1
            reached.append(self._evaluated(whole))
            run.offer(self._evaluated(pruned))  # users read the support from the entries that are not 0
            run.review(run.best.x)
            if len(reached) > PATIENCE and min(map(_ERROR, reached[-PATIENCE:])) >= min(
                map(_ERROR, reached[:-PATIENCE])
            ):
                break
        return min([start, *reached], key=_ERROR)

    def attempt(self) -> Point:
        """Raise Stop, or return the best point, from which the iterations go on for good."""
        run, self._cost = self._run, math.inf
        before, closest = math.inf, run.best
        # A round's precision is relative to its first gap, so a second can go further.
        while closest.error < WORTH_A_ROUND * before:
            before, closest = closest.error, self._round(closest)
        run.offer(closest)
        run.review(run.best.x)
        return run.best
