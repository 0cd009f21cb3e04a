"""What the solvers return."""

from dataclasses import dataclass
from typing import Any, Literal

Status = Literal[
    "converged", "max_iterations", "precision", "not_monotone", "not_finite", "diverged", "infeasible", "callback"
]


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of the accuracy asked of it."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The best point found, and what is known about it. A bound that is not known is infinite.

    Attributes:
        x: The point: a tensor if the problem was given in tensors, and otherwise a NumPy array.
        gap: A bound on max <g(u), x - u> over the set, and on a saddle problem's duality gap. It needs a bounded set.
        residual: What is measured in its place on an unbounded set. It is zero at a solution, but is not a gap.
        squared_distance: Theorem 2's bound on |x - solution|^2, from Algorithm 2.
        bound: Corollary 1's bound on the gap, from the methods "plain" and "paper".
        status: Why the solver stopped.
        message: The same in words, with what to try.
        iterations: Iterations of Algorithm 1, and any Newton steps or cuts.
        operator_calls: Evaluations of g.
        M: The last M_k.
    """

    x: Any
    gap: float
    residual: float
    squared_distance: float
    bound: float
    status: Status
    message: str
    iterations: int
    operator_calls: int
    M: float

    @property
    def converged(self) -> bool:
        return self.status == "converged"


@dataclass(frozen=True, kw_only=True)
class SaddleResult(Result):
    """`u` minimises, `v` maximises, and `value` is f(u, v). `x` holds both, flattened."""

    u: Any
    v: Any
    value: float


@dataclass(frozen=True, kw_only=True)
class GameResult(Result):
    """`row` and `column` are the mixed strategies. The game's value is within `gap` of `value`."""

    row: Any
    column: Any
    value: float


@dataclass(frozen=True, kw_only=True)
class ConstrainedResult(Result):
    """`value` is f(x), and `violation` the largest constraint, or 0. `gap` bounds f(x) minus the optimum."""

    multipliers: Any
    violation: float
    value: float


@dataclass(frozen=True, kw_only=True)
class Progress:
    """What a callback is given at each check: the best point so far, flat if it has two players, and its error."""

    x: Any
    error: float
    iterations: int
    operator_calls: int
    M: float
