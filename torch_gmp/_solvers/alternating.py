"""The default method for a matrix game in a Euclidean setup, in which the players move in turn.

The second player sees the first one's move, as in PDHG, so one call does the work of an extragradient's two.
Reflecting that step, with Halpern's anchor at the epoch's start, doubles its reach again. Both hold only while M
bounds the coupling, which is tested at every step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._algorithm1 import LEAST_M
from torch_gmp._solvers.balance import with_even_moves
from torch_gmp._solvers.finish.games import Finish
from torch_gmp._solvers.measures import Point
from torch_gmp._solvers.restarts import LONGEST_EPOCH, NECESSARY, SEARCH_FACTOR, SHORTEST_EPOCH, SUFFICIENT
from torch_gmp._solvers.run import Run
from torch_gmp._solvers.scaling import Scaling
from torch_gmp.prox import Product

DECREASE, INCREASE = 1.03, 1.05  # after an epoch, and above the coupling that failed the test
IDLE = 0.02  # if no step of an epoch comes this near to failing the test, M is halved
SETTLED = 100  # calls. Earlier moves tell the way from the uniform start, not the players' scales.


class Move(NamedTuple):
    pair: Tensor  # the new point and the operator there, as two rows
    coupling: float  # the least M that passes the test
    length: float  # in the metric in which steps never lengthen


class Alternating:
    def __init__(self, run: Run) -> None:
        assert isinstance(run.problem.setup, Product)
        assert run.problem.halves is not None
        self.run, self.setup, self._halves = run, run.problem.setup, run.problem.halves
        self._searching = True  # until the first guess of M has been corrected

    def solve(self) -> None:
        run, point, scaling = self.run, self.run.unsolved_start(), Scaling(self.run)
        assert run.problem.payoffs is not None
        finish = Finish(run, run.problem.payoffs)
        while True:
            run.M = max(run.M / (SEARCH_FACTOR if self._searching else DECREASE), LEAST_M)
            before, point = point, self._epoch(point)
            if run.calls > SETTLED:
                self.setup = with_even_moves(self.setup, before, point)
            if finish.is_due:
                point = finish.attempt()
            if (scaled := scaling.refined(self.setup, point)) is not self.setup:
                assert isinstance(scaled, Product)
                self.setup, self._searching = scaled, True

    def _move(self, pair: Tensor) -> Move:
        run, (first, second) = self.run, self.setup.setups
        u_weight, v_weight = self.setup.weights
        (u, v), (g_u, g_v) = map(self.setup.split, pair.unbind())
        u_next = first.step(u, g_u, run.M * u_weight)
        g_v_next = self._halves[1](u_next)
        u_move, g_v_change = u_next - u, g_v_next - g_v
        v_next = second.step(v, g_v_next + g_v_change, run.M * v_weight)
        v_move = v_next - v
        run.calls += 1
        run.iterations += 1
        sums = torch.stack([first.norm(u_move), second.norm(v_move), v_move.dot(g_v_change)]).tolist()
        squares, cross = u_weight * sums[0] ** 2 + v_weight * sums[1] ** 2, 2 * sums[2]
        reached = torch.cat([u_next, v_next, self._halves[0](v_next), g_v_next]).view(2, -1)
        return Move(reached, abs(cross) / (squares or math.inf), math.sqrt(max(run.M * squares + cross, 0.0)))

    def _review(self, move: Move) -> Point:
        point = self.run.judge(Point(move.pair[0], move.pair[1]))
        self.run.offer(point)
        self.run.review(point.x)
        return point

    def _epoch(self, start: Point) -> Point:
        run, count, strongest, previous = self.run, 0, 0.0, math.inf
        pair = anchor = torch.stack([start.x, start.g])
        while True:
            move, count = self._move(pair), count + 1
            if move.coupling > run.M:
                run.M, self._searching = INCREASE * move.coupling, False
                reached = self._review(move)
                if count > 1:
                    return reached
                # A value from before the quick operator's last refresh could fail the test for every M.
                return start if run.problem.exact_operator is None else Point(start.x, run.call(start.x))
            if self._searching:
                return self._review(move)
            if count == 1:
                first_length = move.length
            strongest = max(strongest, move.coupling)
            if count % SHORTEST_EPOCH == 0 or run.exhausted:
                reached, length = self._review(move), move.length
                stalled = previous < length <= NECESSARY * first_length
                if length <= SUFFICIENT * first_length or stalled or count >= LONGEST_EPOCH * run.iterations:
                    run.M /= 2 if strongest < IDLE * run.M else 1
                    return reached
                previous = length
            # The operator is linear, so the same mix of its values is its value at the mix.
            pair = pair.lerp(move.pair, 2.0).lerp_(anchor, 1 / (count + 1))


def alternating(run: Run) -> None:
    Alternating(run).solve()
