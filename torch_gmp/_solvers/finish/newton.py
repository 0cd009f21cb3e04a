"""Newton steps that are damped as far as the operator departs from its model, as in Levenberg and Marquardt's method.

A step is judged by the correction that the model's error calls for, since the problem's error can rise on a good step.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torch_gmp._solvers.finish.model import Model, Step
from torch_gmp._solvers.finish.region import restored
from torch_gmp._solvers.finish.trials import offer_if_better, require_monotone
from torch_gmp._solvers.measures import Point
from torch_gmp._solvers.run import Run

FIRST_DAMPING, LEAST_DAMPING = 1e-10, 1e-14  # the first is about the error of a difference
RISE, FALL = 4.0, 10.0
MISS_SHARE, HIGHEST_JUMP = 0.03, 0.01  # after a rejected step, the damping jumps to this share of the model's error
SHARES = (1.0, 0.5, 0.25)  # of a step, tried in turn, since a call costs less than a step with more damping
# Corrections, as shares of the move: below these a step is accepted, the damping falls, and the Jacobian is kept.
TRUSTED, GOOD, CURRENT = 0.6, 0.35, 0.2
FARTHEST = 10.0  # times the point's length. A flat operator's whole step could land where g overflows.
PATIENCE = 30  # steps that do not halve the error


class Trial(NamedTuple):
    point: Point
    share: float  # of the step
    correction: float
    miss: float
    accepted: bool


def _tried(run: Run, model: Model, start: Point, step: Step, share: float) -> Trial:
    length, longest = float((step.x - start.x).norm()), FARTHEST * (1 + float(start.x.norm()))
    x = restored(run.problem.setup, start.x.lerp(step.x, share * longest / max(length, longest)))
    point = run.evaluated(x)
    correction, miss = model.errors(start, point, step)
    if run.is_far(x) or math.isinf(point.error):
        return Trial(point, share, math.inf, math.inf, accepted=False)
    require_monotone(run, start, point)
    return Trial(point, share, correction, miss, accepted=offer_if_better(run, point) or correction < TRUSTED)


def _next_damping(damping: float, trial: Trial) -> float:
    if not trial.accepted:
        return max(RISE * damping, min(MISS_SHARE * trial.miss, HIGHEST_JUMP))
    return max(damping / FALL, LEAST_DAMPING) if trial.share == 1 and trial.correction < GOOD else damping


def descend(run: Run, point: Point, units: Tensor) -> None:
    """The run raises Stop at a solution. Return if the steps do not serve, as at a kink."""
    model, damping, mark, idle = None, FIRST_DAMPING, point.error, 0
    while idle < PATIENCE and damping < 1:
        model = model or Model(run, point.x, units)
        if (step := model.step(point, damping)) is None:
            return
        for share in SHARES:
            if (trial := _tried(run, model, point, step, share)).accepted:
                break
        run.iterations += 1
        run.review(run.start)  # whether there is a solution is judged from the iterations' growth, not from a leap
        if trial.accepted or model.x is point.x:
            damping = _next_damping(damping, trial)
        point = trial.point if trial.accepted else point
        if model.x is not point.x and not trial.correction < CURRENT:
            model = None
        mark, idle = (point.error, 0) if point.error < mark / 2 else (mark, idle + 1)
