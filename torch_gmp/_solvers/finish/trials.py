"""What is done with the points that a finishing method tries."""

from torch_gmp._solvers.measures import Point, shows_not_monotone
from torch_gmp._solvers.run import Run


class NotMonotoneError(Exception):
    """The verdict is left to the iterations, which may never go where it was seen."""


def require_monotone(run: Run, first: Point, second: Point) -> None:
    if shows_not_monotone(first.x, first.g, second.x, second.g, run.M, 0.0):
        raise NotMonotoneError


def offer_if_better(run: Run, point: Point) -> bool:
    """A point that is only a little better may be much farther from the solution, or far out if there is none."""
    if is_better := point.error <= max(run.best.error / 2, run.target):
        run.offer(point)
    return is_better
