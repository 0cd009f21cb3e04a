"""When a problem other than a matrix game is handed to Newton steps."""

import math

from torch_gmp._solvers.measures import Point, blocks, is_symmetric
from torch_gmp._solvers.metric import entry_weights
from torch_gmp._solvers.newton import region as regions
from torch_gmp._solvers.newton.costs import step_in_calls
from torch_gmp._solvers.newton.descent import NotMonotoneError, descend
from torch_gmp._solvers.run import Run
from torch_gmp._solvers.scaling import Scaling
from torch_gmp.prox import Setup

MOST_UNKNOWNS = 3000  # the steps hold about eight square matrices of that size, so 0.6 GB
FIRST_CHANCE = 200  # calls. An easy problem is solved by then.
LOOK_EVERY, RETRY_AFTER = 1.5, 3.0  # growth of the calls between forecasts, and of the work after an attempt
MOST_AHEAD = 3.0  # times the calls so far: the most that an attempt may be expected to cost
WORTH_KEEPING = 0.1  # of the error, for the iterations to go on from Newton's point


def _unknowns(run: Run) -> float:
    """Infinite if the problem is not one for Newton steps."""
    settings, setup, x = run.settings, run.problem.setup, run.start
    if settings.delta_u or settings.pass_accuracy or x.numel() > MOST_UNKNOWNS or not regions.is_known(setup, x):
        return math.inf
    region = regions.region_at(setup, x)
    return len(region.entries) + len(region.limits)


class Finish:
    def __init__(self, run: Run, scaling: Scaling) -> None:
        self._run, self._scaling = run, scaling
        self._last_look, self._earliest = (run.calls, run.best.error), float(FIRST_CHANCE)

    def is_due(self, setup: Setup, point: Point) -> bool:
        """Whether the iterations, at their recent rate, would cost more than two Jacobians and two steps."""
        run, (last_calls, last_error) = self._run, self._last_look
        if run.calls < LOOK_EVERY * last_calls:
            return False
        self._last_look = run.calls, run.best.error
        if run.calls < self._earliest or (unknowns := _unknowns(run)) > MOST_UNKNOWNS:
            return False
        cost = 2 * (point.x.numel() + step_in_calls(unknowns))
        fallen, left = math.log(last_error / run.best.error), math.log(run.best.error / run.target)
        if MOST_AHEAD * run.calls < cost or left * (run.calls - last_calls) < cost * fallen:
            return False
        # Differences would break the symmetry of a matrix, and steps would leave a subspace, which g may rely on.
        symmetric = any(is_symmetric(*pair) for _, pair in blocks(setup, point.x, point.g))
        return not (symmetric or self._scaling.is_confined(setup, point, point.x - run.start))

    def attempt(self, setup: Setup, point: Point) -> Point:
        """Raise Stop, or return the point from which the iterations go on."""
        run, iterations = self._run, self._run.iterations
        start = point if point.count == 1 else run.judge(Point(point.x, run.call(point.x)))
        try:
            descend(run, start, units=entry_weights(setup, point.x).rsqrt().view(point.x.shape))
            self._earliest = RETRY_AFTER * (run.calls + (run.iterations - iterations) * step_in_calls(_unknowns(run)))
        except NotMonotoneError:  # the verdict is left to the iterations, which may never go there
            self._earliest = math.inf
        return run.best if run.best.error < WORTH_KEEPING * point.error else point
