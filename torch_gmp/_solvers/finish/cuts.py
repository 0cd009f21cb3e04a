"""The analytic centre cutting-plane method, for problems with kinks and few unknowns.

By monotonicity, <g(w), x - w> <= 0 at every solution x, so each call cuts the polytope through its centre w. The
weights that balance the cuts give a mean of their points, whose error is measured like that of Algorithm 1's average.
"""

import contextlib
import math

from torch import Tensor

from torch_gmp._solvers.finish.polytope import CollapsedError, Polytope
from torch_gmp._solvers.finish.region import BALLS, precise, restored
from torch_gmp._solvers.finish.trials import offer_if_better, require_monotone
from torch_gmp._solvers.finish.walls import Walls
from torch_gmp._solvers.measures import Point, blocks
from torch_gmp._solvers.run import Run
from torch_gmp._solvers.span import SeenSpan
from torch_gmp.prox._product import join

SHORTEST_ROUND = 10  # cuts. A round has half as many as there are dimensions.
PATIENCE = 20  # rounds that do not halve the error. It usually halves in two.


def _cut(run: Run, polytope: Polytope, last: Point, span: SeenSpan | None) -> Point:
    """Return the last point at which g was called."""
    setup, centre = run.problem.setup, polytope.centre.to(last.x).view(last.x.shape)
    x, run.iterations = restored(setup, centre), run.iterations + 1
    outwards = join((out - back) * isinstance(part, BALLS) for part, (out, back) in blocks(setup, centre, x))
    if outwards.any():  # a ball is not among the walls
        polytope.cut(precise(outwards), polytope.centre, is_evidence=False)
        return last
    x = restored(setup, span.nearest(x)) if span else x
    point = Point(x, run.call(x))
    require_monotone(run, last, point)
    if span and span.grows_by(point.g):  # only a value within the span cuts through the centre
        return point
    try:
        polytope.cut(precise(point.g), precise(x), is_evidence=True)
    except CollapsedError:  # as it does where g is 0
        offer_if_better(run, run.judge(point))
        run.review(run.start)
        raise
    return point


def _mean(polytope: Polytope, like: Tensor) -> Point:
    weights, points, values = (
        rows[polytope.is_evidence] for rows in (polytope.weights, polytope.anchors, polytope.normals)
    )
    weights = weights / weights.sum()
    x, g = weights @ points, weights @ values
    covariance = float(weights @ ((points - x) * (values - g)).sum(1))
    return Point(x.to(like).view(like.shape), g.to(like).view(like.shape), covariance, len(weights))


def cut_down(run: Run, start: Point, units: Tensor, confined: bool = False) -> None:
    """The run raises Stop at a solution. Return if the cuts stall, as at the limit of the precision."""
    travelled = float(((start.x - run.start) / units).square().mean().sqrt()) or 1.0
    walls, last = Walls(run.problem.setup, start.x, precise(travelled * units)), start
    span, mark, idle = SeenSpan(run.problem.setup, run.start) if confined else None, math.inf, 0
    with contextlib.suppress(CollapsedError):
        polytope = walls.polytope()
        while idle < PATIENCE and not run.is_far(last.x):
            for _ in range(max(SHORTEST_ROUND, polytope.dimension // 2)):
                last = last if run.exhausted else _cut(run, polytope, last, span)
            error = math.inf
            if polytope.is_evidence.any():
                mean = run.judge(_mean(polytope, start.x))
                error = mean.error
                offer_if_better(run, mean)
            offer_if_better(run, run.judge(last))
            run.review(run.start)
            mark, idle = (error, 0) if error < mark / 2 else (mark, idle + 1)
            if walls.make_room(polytope):
                mark, idle = math.inf, 0
            polytope.tidy(walls.anchors)
