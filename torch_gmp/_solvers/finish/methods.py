"""When a problem other than a matrix game is handed to Newton steps, and when to cutting planes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_gmp._solvers.finish import costs
from torch_gmp._solvers.finish import region as regions
from torch_gmp._solvers.finish.cuts import cut_down
from torch_gmp._solvers.finish.newton import descend
from torch_gmp._solvers.finish.trials import NotMonotoneError
from torch_gmp._solvers.measures import Point, blocks, is_symmetric
from torch_gmp._solvers.metric import entry_weights
from torch_gmp._solvers.run import Run
from torch_gmp._solvers.scaling import Scaling
from torch_gmp.prox import Setup

MOST_UNKNOWNS = 3000  # Newton steps hold about seven square matrices of that size, so 0.5 GB
MOST_FOR_CUTS = 300  # entries. Their time grows like the fourth power.
FIRST_CHANCE = 200  # calls. An easy problem is solved by then.
LOOK_EVERY, RETRY_AFTER = 1.5, 3.0  # growth of the calls between forecasts, and of the work after an attempt
WORTH_KEEPING = 0.1  # of the error, for the iterations to go on from an attempt's point

Attempt = Callable[[Run, Point, Tensor], None]  # from a point, with each entry's unit


@dataclass
class Method:
    """Costs are in calls."""

    attempt: Attempt
    attempt_in_a_subspace: Attempt | None
    usual_steps: int
    calls_a_step: int
    work_a_step: float  # beside the calls
    most_ahead: float  # times the calls so far, that an attempt may be expected to cost
    earliest: float = 0.0

    def is_due(self, run: Run, forecast: float) -> bool:
        cost = self.usual_steps * (self.calls_a_step + self.work_a_step)
        fits = 2 * self.usual_steps <= run.settings.max_iterations - run.iterations  # so that a failure leaves some
        return fits and run.calls >= self.earliest and cost < min(forecast, self.most_ahead * run.calls)


def _methods(run: Run) -> list[Method]:
    settings, setup, size = run.settings, run.problem.setup, run.start.numel()
    if settings.delta_u or settings.pass_accuracy or size > MOST_UNKNOWNS or not regions.is_known(setup, run.start):
        return []
    region, methods = regions.region_at(setup, run.start), []
    if (unknowns := len(region.entries) + len(region.limits)) <= MOST_UNKNOWNS:
        methods.append(Method(descend, None, 2, size, costs.step_in_calls(unknowns), most_ahead=3))
    if size <= MOST_FOR_CUTS:  # they are tried sooner for their cost, since the iterations seldom finish at a kink
        in_a_subspace = partial(cut_down, confined=True)
        methods.append(Method(cut_down, in_a_subspace, 20 * size, 1, costs.cut_in_calls(size), most_ahead=6))
    return methods


class Finish:
    def __init__(self, run: Run, scaling: Scaling) -> None:
        self._run, self._scaling, self._last_look = run, scaling, (run.calls, run.best.error)
        self._methods: list[Method] | None = None

    def _forecast(self) -> float:
        """The calls that the iterations would still take at their recent rate. 0 between looks."""
        run, (last_calls, last_error) = self._run, self._last_look
        if run.calls < LOOK_EVERY * last_calls:
            return 0.0
        self._last_look = run.calls, run.best.error
        fallen, left = math.log(last_error / run.best.error), math.log(run.best.error / run.target)
        return left / fallen * (run.calls - last_calls) if fallen > 0 else math.inf

    def advanced(self, setup: Setup, point: Point) -> Point:
        """Try the methods that are due. Raise Stop, or return the point from which the iterations go on."""
        run, forecast = self._run, self._forecast()
        if not forecast or run.calls < FIRST_CHANCE:
            return point
        self._methods = _methods(run) if self._methods is None else self._methods
        due = [method for method in self._methods if method.is_due(run, forecast)]
        if not due or any(is_symmetric(*pair) for _, pair in blocks(setup, point.x, point.g)):
            return point
        confined = self._scaling.is_confined(setup, point, point.x - run.start)
        start = point if point.count == 1 and run.problem.exact_operator is None else run.evaluated(point.x)
        try:
            for method in due:
                iterations = run.iterations
                if attempt := method.attempt_in_a_subspace if confined else method.attempt:
                    attempt(run, start, entry_weights(setup, point.x).rsqrt().view(point.x.shape))
                method.earliest = RETRY_AFTER * (run.calls + (run.iterations - iterations) * method.work_a_step)
        except NotMonotoneError:
            self._methods = []
        self._last_look = run.calls, run.best.error
        return run.best if run.best.error < WORTH_KEEPING * point.error else point
