"""When a matrix game is handed to Newton steps, and what is kept of them."""

import math

import torch
from torch import Tensor

from torch_gmp._solvers.finish.costs import game_steps_in_iterations
from torch_gmp._solvers.finish.game_steps import newton_steps
from torch_gmp._solvers.measures import Point
from torch_gmp._solvers.run import Run

MOST_ENTRIES = 1 << 25  # the steps hold up to five dense matrices of the game's size, so 1.3 GB
FIRST_CHANCE = 100  # iterations. An easy game is solved by then.
MOST_AHEAD = 5.0  # times the iterations so far: the most that a forecast may claim, and so the most that it can waste
PATIENCE = 4  # steps without a closer point, which end a round
WORTH_A_ROUND = 0.1  # the fall in the gap after which another is tried


class Finish:
    def __init__(self, run: Run, payoffs: Tensor) -> None:
        self._run, self._payoffs = run, payoffs
        self._cost = game_steps_in_iterations(payoffs) if payoffs.numel() <= MOST_ENTRIES else math.inf

    @property
    def is_due(self) -> bool:
        run = self._run
        ahead = math.sqrt(run.best.error / run.target) - 1  # the gap tends to fall like 1/k^2
        return run.iterations >= FIRST_CHANCE and min(max(ahead, 1), MOST_AHEAD) * run.iterations >= self._cost

    def _round(self, start: Point) -> Point:
        """The closest point that Newton steps reach."""
        run, closest, waited = self._run, None, 0
        row, column = start.x.split_with_sizes(self._payoffs.shape)
        for whole, pruned in newton_steps(self._payoffs, row, column):
            run.iterations += 1
            reached = run.evaluated(torch.cat(whole))
            run.offer(run.evaluated(torch.cat(pruned)))  # users read the support from the entries that are not 0
            run.review(run.best.x)
            closest, waited = (closest, waited + 1) if closest and closest.error <= reached.error else (reached, 0)
            if waited == PATIENCE:
                break
        return closest if closest and closest.error < start.error else start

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
