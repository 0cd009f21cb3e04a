"""What every method needs: counted calls, iterations of Algorithm 1, the best point, and reasons to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_gmp import _evidence
from torch_gmp._algorithm1 import LineSearchError, TensorIterate, Tolerances, line_search
from torch_gmp._solvers.arrays import Export
from torch_gmp._solvers.measures import Point, shows_not_monotone, stationarity
from torch_gmp._solvers.result import Progress, Status
from torch_gmp._solvers.settings import Settings
from torch_gmp.prox import Setup
from torch_gmp.prox._setup import checked_projection

RANGE_OF_M = 1e40  # how far one line search may raise M
FAR = 1e12  # iterates this many times larger than the start have no solution to go to

Half = Callable[[Tensor], Tensor]  # one player's part of a linear operator, from the other player's strategy


class Stop(Exception):
    def __init__(self, status: Status, message: str = "") -> None:
        self.status, self.message = status, message


class NoStep(Stop):
    """The line search found no M."""


@dataclass
class Problem:
    operator: Callable[[Tensor, float], Tensor]  # of the point, and of the accuracy wanted
    setup: Setup
    start: Tensor
    export: Export
    bilinear: bool = False  # then g is monotone, and the mean of g is g at the mean
    exact_operator: Callable[[Tensor, float], Tensor] | None = None  # has the last word, if `operator` cuts corners
    halves: tuple[Half, Half] | None = None  # of a game whose players may move in turn
    payoffs: Tensor | None = None  # of such a game
    written_by_hand: bool = False  # not by autograd, so it may be a gradient projected onto a subspace

    def measure(self, x: Tensor, g: Tensor) -> tuple[float, float]:
        return stationarity(self.setup, x, g)

    def describe(self, error: float, bounded: bool) -> str:
        if bounded:
            return f"The gap is at most {error:.3g}."
        return f"The residual |x - project(x - g(x))| is {error:.3g}. It is not a gap, which needs a bounded set."

    def inspect(self, x: Tensor, iterations: int) -> None:
        """Raise Stop if `x` shows that the problem has no solution."""


class Run:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.tolerances = Tolerances(settings.eps, settings.delta_u, settings.delta_pu, problem.setup.exact)
        self.target = settings.eps + 2 * settings.delta_u + 2 * settings.delta_pu
        self.start = checked_projection(problem.setup, problem.start)
        self.iterations = self.calls = 0
        self.M = settings.initial_M
        self.best = Point(self.start, torch.zeros_like(self.start))
        self.bound = self.squared_distance = math.inf
        self._far = FAR * (1 + float(self.start.norm()))
        self._first_error, self._halved = 0.0, (math.inf, 0)  # the error and the iteration when it last halved
        self._confirmed: Point | None = None
        self.bar = tqdm(unit="iteration", disable=not settings.progress)

    def call(self, x: Tensor) -> Tensor:
        self.calls += 1
        return self.problem.operator(x, self.tolerances.delta_c)

    def exact_call(self, x: Tensor) -> Tensor:
        self.calls += 1
        return (self.problem.exact_operator or self.problem.operator)(x, self.tolerances.delta_c)

    def evaluated(self, x: Tensor) -> Point:
        return self.judge(Point(x, self.exact_call(x)))

    def first_point(self) -> Point:
        point = self.judge(Point(self.start, self.call(self.start)))
        if not bool(point.g.isfinite().all()):
            raise Stop("not_finite", "The operator is NaN or infinite at the start. Start where it is defined.")
        self._first_error = point.error
        return point

    def unsolved_start(self) -> Point:
        """The first point, as the best so far. Raise Stop if it is already a solution."""
        self.best = self.first_point()
        if self.best.error <= self.target:
            raise Stop("converged")
        return self.best

    def iterate(
        self, setup: Setup, z: Tensor, g_z: Tensor, *, slack: float, decrease: float, increase: float
    ) -> TensorIterate:
        """One iteration of Algorithm 1."""
        points = TensorIterate(setup, z, g_z, self.call, self.tolerances.delta_pc)
        limit = math.ceil(math.log(RANGE_OF_M, increase))
        try:
            self.M, points.backtracks = line_search(
                points, self.M, slack=slack, decrease=decrease, increase=increase, max_backtracks=limit
            )
        except LineSearchError as error:
            if not error.finite:
                raise NoStep("not_finite", f"{error} Use a prox that keeps to where the operator is finite.") from None
            cure = "The operator must give the same value for the same point. If it does, raise initial_M."
            raise NoStep("not_monotone", f"{error} {cure}") from None
        self.iterations += 1
        return points

    def judge(self, point: Point) -> Point:
        """`point` with its error. If g is not monotone, only the error of a single point means anything."""
        error, rounding = self.problem.measure(point.x, point.g)
        allowance = _evidence.certified(0.0, rounding, point.count)
        error = max(error + max(point.covariance, 0.0), 0.0) + allowance + self.settings.delta_u
        return replace(point, error=math.inf if math.isnan(error) else error, rounding=allowance)

    def offer(self, point: Point) -> None:
        if point.error <= self.best.error:
            self.best = point

    def confirm(self) -> None:
        """Judge the best point by the exact operator, if there is a separate one."""
        if self.problem.exact_operator is not None and self.best is not self._confirmed:
            self.best = self._confirmed = self.evaluated(self.best.x)

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.settings.max_iterations

    def require_monotone(self, z: Tensor, g_z: Tensor, w: Tensor, g_w: Tensor) -> None:
        if not self.problem.bilinear and shows_not_monotone(z, g_z, w, g_w, self.M, self.settings.delta_u):
            raise Stop(
                "not_monotone",
                "The operator is not monotone: <g(x) - g(y), x - y> < 0 for two of the iterates. Check that the max "
                "player's gradient is negated, and that the problem is convex-concave. If g is inexact, give delta_u. "
                "For other problems, use StochasticGMP.",
            )

    def checkpoint(self, points: TensorIterate, may_finish: bool = True) -> None:
        self.require_monotone(points.z, points.g_z, points.w, points.g_w)
        self.review(points.w, may_finish)

    def review(self, latest: Tensor, may_finish: bool = True) -> None:
        """Report, and raise Stop if there is a reason to."""
        stopped = self._report()
        if self.best.error <= self.target:
            self.confirm()
        if may_finish and self.best.error <= self.target:
            raise Stop("converged")
        if stopped:
            raise Stop("callback", "The callback asked to stop.")
        self.problem.inspect(latest, self.iterations)
        if self.is_far(latest):
            raise Stop("diverged", "The iterates grow without end, so there seems to be no solution. Bound the set.")
        if may_finish and self._is_at_precision_limit():
            raise self.precision_stop()
        if self.exhausted:
            raise Stop("max_iterations", "The iterations ran out. Raise max_iterations or eps.")

    def is_far(self, x: Tensor) -> bool:
        return float(x.norm()) > self._far and self.problem.setup.support(x) is None

    def precision_stop(self) -> Stop:
        cure = "Raise eps" if self.start.dtype == torch.float64 else "Pass float64 arrays, or raise eps"
        return Stop("precision", f"eps = {self.settings.eps:g} is below what {self.start.dtype} can reach. {cure}.")

    def _is_at_precision_limit(self) -> bool:
        best = self.best
        if best.error < self._halved[0] / 2:
            self._halved = best.error, self.iterations
        noise = best.rounding + torch.finfo(best.x.dtype).eps * self._first_error
        stalled = self.iterations > 2 * self._halved[1] + 200 and best.error < 100 * noise
        return stalled or (best.rounding > self.target and best.error < 2 * best.rounding)

    def _report(self) -> bool:
        settings, error = self.settings, self.best.error
        if settings.progress:
            self.bar.set_postfix(error=f"{error:.2e}", M=f"{self.M:.3g}", refresh=False)
            self.bar.update(self.iterations - self.bar.n)
        if settings.writer is not None:
            for tag, value in (("M_k", self.M), ("error", error), ("operator_calls", self.calls)):
                settings.writer.add_scalar(f"solver/{tag}", value, self.iterations)
        if settings.callback is None:
            return False
        if not callable(settings.callback):
            raise TypeError(f"callback must be a function of a Progress, not {settings.callback!r}.")
        x = self.problem.export(self.best.x)
        state = Progress(x=x, error=error, iterations=self.iterations, operator_calls=self.calls, M=self.M)
        return bool(settings.callback(state))
