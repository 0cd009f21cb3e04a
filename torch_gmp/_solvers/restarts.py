"""The default method: Algorithm 1 in epochs, each restarted from the best point of the one before.

An epoch is of one of three kinds, and the kind that has lately cut the error fastest gets most of the calls:

- averaged: no slack in test (13), and cuPDLP's restart conditions.
- accelerated: each iteration starts from Anderson's combination of the recent points. Euclidean setups only.
- nonsmooth: averaged, with the slack for eps equal to the present error. It joins in once M has been seen to explode.

Between epochs, `scaling` may change the metric, and `finish` may try another method. These choices affect only speed.
The solver stops on an error that is measured at the point it returns.
"""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_gmp._algorithm1 import TensorIterate
from torch_gmp._solvers.anderson import Anderson
from torch_gmp._solvers.balance import rebalanced
from torch_gmp._solvers.finish.methods import Finish
from torch_gmp._solvers.measures import Average, Point, blocks
from torch_gmp._solvers.run import NoStep, Run
from torch_gmp._solvers.scaling import Scaling
from torch_gmp.prox import Euclidean

SUFFICIENT, NECESSARY, LONGEST_EPOCH = 0.2, 0.8, 0.36
DECREASE, INCREASE = 1.02, 1.3  # gentle, so that M stays near its least value and few trials are wasted
SEARCH_FACTOR = 4.0  # until the first guess of M has been corrected
EXPLOSION = 1e3
TRIAL_SHARE = 0.1  # of all calls, for each kind that is not the fastest
SHORTEST_EPOCH = 10
ASTRAY = 100.0  # times the best point's length. From 3 to 10,000, the calls hardly differ.


@dataclass
class Kind:
    name: str
    rate: float  # the fall in log(error) for each call, in its last epoch
    calls: int = 0
    M: float | None = None  # set if it does not go on from the M that the epoch before left


class Restarts:
    def __init__(self, run: Run) -> None:
        self.run, self.setup = run, run.problem.setup
        self.kinds = [Kind("averaged", 0.0)]
        euclidean = all(isinstance(part, Euclidean) for part, _ in blocks(self.setup, run.start))
        if euclidean and run.settings.memory > 1 and self.setup.exact and not run.settings.delta_u:
            self.kinds.append(Kind("accelerated", math.inf))
        self._anderson: Anderson | None = None
        self._searching, self._least_M = True, math.inf

    @property
    def _kinked(self) -> bool:
        return any(kind.name == "nonsmooth" for kind in self.kinds)

    def solve(self) -> None:
        run, point, scaling = self.run, self.run.unsolved_start(), Scaling(self.run)
        finish = Finish(run, scaling)
        while True:
            kind, calls = self._next_kind(), run.calls
            run.M = kind.M or run.M
            if kind.name == "accelerated":
                reached = self._accelerated_epoch(point)
            else:
                reached = self._averaged_epoch(point, nonsmooth=kind.name == "nonsmooth")
            kind.M = kind.M and run.M
            kind.calls += run.calls - calls
            kind.rate = (math.log(point.error) - math.log(reached.error)) / (run.calls - calls)
            self.setup, point = rebalanced(self.setup, point, reached), reached
            if (scaled := scaling.refined(self.setup, point, self._kinked)) is not self.setup:
                self.setup, self._searching = scaled, True
            point = finish.advanced(self.setup, point)

    def _next_kind(self) -> Kind:
        starved = min(self.kinds, key=lambda kind: kind.calls)
        if starved.calls < TRIAL_SHARE * self.run.calls - SHORTEST_EPOCH:
            return starved
        return max(self.kinds, key=lambda kind: kind.rate + (0 if kind.calls else 1e-3))

    def _iterate(self, z: Tensor, g_z: Tensor, slack: float = 0.0) -> TensorIterate:
        decrease, increase = (SEARCH_FACTOR, 2.0) if self._searching else (DECREASE, INCREASE)
        slack += self.run.settings.delta_u + (self.run.tolerances.delta_c if self.run.settings.pass_accuracy else 0)
        iterate = partial(self.run.iterate, self.setup, z, g_z, decrease=decrease, increase=increase)
        try:
            points = iterate(slack=slack)
        except NoStep as failure:
            if failure.status == "not_finite" or not self.run.call(z).allclose(g_z):
                raise
            # z lies on a kink, as 0 does under an l1 penalty. Both sides of (13) then fall like 1/M.
            points = iterate(slack=slack + self.run.best.error / 2)
            self._admit_nonsmooth(self.run.M)
        self._searching = self._searching and not points.backtracks
        return points

    def _admit_nonsmooth(self, M: float) -> None:
        if not self._kinked:
            self.kinds.append(Kind("nonsmooth", math.inf, M=M))

    def _exploded(self, first_M: float) -> bool:
        """Whether M has run away in this epoch, as it does at a kink. A slower rise brings in the slack too."""
        M = self.run.M
        self._least_M = M if self._searching else min(self._least_M, M)
        if EXPLOSION * self._least_M < M:
            self._admit_nonsmooth(self._least_M)
        return EXPLOSION * max(first_M, self._least_M) < M

    def _gradient(self, point: Point) -> Tensor:
        return point.g if point.count == 1 or self.run.problem.bilinear else self.run.call(point.x)

    def _averaged_epoch(self, start: Point, nonsmooth: bool) -> Point:
        run, average = self.run, Average(start.x)
        slack = start.error / 2 if nonsmooth else 0.0
        z, g_z = start.x, self._gradient(start)
        previous, first_M, next_check = math.inf, run.M, SHORTEST_EPOCH
        while True:
            points = self._iterate(z, g_z, slack)
            average.add(points.w, points.g_w, run.M)
            exploded = not nonsmooth and self._exploded(first_M)
            if average.count >= next_check or exploded or run.exhausted:
                next_check += min(SHORTEST_EPOCH + average.count // 16, 200)
                mean = run.judge(average.point())
                candidates = [run.judge(Point(points.w, points.g_w)), mean]
                if not run.problem.bilinear:
                    candidates.append(run.evaluated(mean.x))
                best = min(candidates, key=lambda candidate: candidate.error)
                run.offer(best)
                if start.count == 1:
                    run.require_monotone(start.x, start.g, points.w, points.g_w)
                run.checkpoint(points)
                ratio, share = best.error / start.error, average.count / run.iterations
                overdue = share >= LONGEST_EPOCH and (not nonsmooth or ratio < 1 or share >= 2 * LONGEST_EPOCH)
                if ratio <= SUFFICIENT or (ratio <= NECESSARY and best.error > previous) or overdue or exploded:
                    return start if exploded and ratio > 1 else best
                previous = best.error
            z, g_z = points.z_next, run.call(points.z_next)

    def _is_astray(self, reached: Point, best: Point) -> bool:
        """Where g levels off, as a logistic loss's does, Anderson's points can fly off although there is a solution."""
        if reached.error < best.error:
            return self.run.is_far(reached.x)
        return float(reached.x.norm()) > ASTRAY * (1 + float(best.x.norm()))

    def _accelerated_epoch(self, start: Point) -> Point:
        run, best, first_M = self.run, start, self.run.M
        z, g_z = start.x, self._gradient(start)
        for _ in range(2 * SHORTEST_EPOCH + run.iterations // 10):
            try:
                points = self._iterate(z, g_z)
            except NoStep:
                if z is start.x:
                    raise
                break  # Anderson's point may lie where g is about to overflow, which says nothing of the problem
            reached = run.judge(Point(points.w, points.g_w))
            if self._is_astray(reached, best):
                run.M, self._anderson = first_M, None
                run.review(best.x)
                break
            best = reached if reached.error < best.error else best
            run.offer(best)
            run.checkpoint(points)
            if self._exploded(first_M):
                break
            anderson = self._anderson
            if anderson is None or anderson.setup is not self.setup or not 0.1 < anderson.M / run.M < 10:
                anderson = self._anderson = Anderson(self.setup, run.M, z, run.settings.memory)
            anderson.add(points.z, points.g_z)
            anderson.add(points.w, points.g_w)
            z = anderson.propose(points.z_next)
            g_z = run.call(z)
            if not bool(g_z.isfinite().all()):
                break
        if best is start:
            self._anderson = None
        return best


def restarted(run: Run) -> None:
    Restarts(run).solve()
