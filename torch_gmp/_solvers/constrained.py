"""Convex problems with constraints, through the Lagrangian of the paper's Section 5."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._autocast import with_present_autocast
from torch_gmp._solvers.arrays import exporter, gradients, no_gradient, scalar, setup_or_free, to_tensor
from torch_gmp._solvers.feasibility import conflicting
from torch_gmp._solvers.measures import stationarity
from torch_gmp._solvers.result import ConstrainedResult
from torch_gmp._solvers.run import Problem, Stop
from torch_gmp._solvers.settings import Options, read_settings
from torch_gmp._solvers.solve import solve
from torch_gmp.prox import NonNegative, NonNegativeBall, Product, Setup
from torch_gmp.prox._product import join
from torch_gmp.prox._setup import checked_projection

Function = Callable[..., Tensor]


class _Lagrangian(Problem):
    setup: Product

    def __init__(self, f: Function, constraints: Function, setup: Product, start: Tensor, like: Any) -> None:
        super().__init__(self._operator, setup, start, exporter(like))
        self._f, self._constraints = f, constraints
        self._inspected = 50, 0.0  # the iteration, and the multipliers' length then

    def _operator(self, both: Tensor, accuracy: float) -> Tensor:
        x, multipliers = self.setup.split(both)
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            values = self._constraints(x, accuracy)
            (slope,) = gradients("The problem", self._f(x, accuracy) + multipliers @ values, [x])
        return join([slope, -values.detach()])

    def measure(self, x: Tensor, g: Tensor) -> tuple[float, float]:
        """The larger of the violation and a bound on f(x) - f*, which is the duality gap against zero multipliers."""
        (point, multipliers), (slope, room) = self.setup.split(x), self.setup.split(g)
        error, rounding = stationarity(self.setup.setups[0], point, slope)
        return max(error + abs(float(multipliers @ room)), -float(room.min())), rounding

    def describe(self, error: float, bounded: bool) -> str:
        if self.setup.setups[0].support(self.setup.split(self.start)[0]) is not None:
            return f"f(x) is within {error:.3g} of the optimum or below it, and no constraint is above {error:.3g}."
        return f"The optimality residual and the violation are at most {error:.3g}. With x unbounded that is not a gap."

    def inspect(self, x: Tensor, iterations: int) -> None:
        """Multipliers that keep growing call for a look at whether the constraints can hold at all."""
        point, multipliers = self.setup.split(x)
        size = float(multipliers.norm())
        last_iterations, last_size = self._inspected
        if size <= 1e3 * (1 + last_size) and (iterations < 2 * last_iterations or size <= 1.3 * last_size):
            return
        self._inspected = iterations, size
        budget = max(25, iterations // 4)
        culprits = conflicting(lambda x: self._constraints(x, 0.0), self.setup.setups[0], point, budget)
        if culprits:
            raise Stop("infeasible", f"The constraints {culprits[:10]} cannot all hold on the set. Relax one of them.")


def solve_constrained(
    f: Function,
    constraints: Function | Sequence[Function],
    x0: Any,
    prox: Setup | None = None,
    eps: float = 1e-6,
    *,
    multiplier_bound: float | None = None,
    **options: Unpack[Options],
) -> ConstrainedResult:
    """Minimise a convex f(x) over the set `prox`, subject to convex constraints(x) <= 0.

    `constraints` returns a tensor of values, or is a list of such functions. All are given tensors. The solver stops
    when the violation is at most `eps`, and so is f(x) minus the optimum; on an unbounded set, a residual takes the
    place of the latter. `multiplier_bound` is a known bound on the multipliers' length, which the method "paper"
    needs. The options are those of `solve_vi`.

    >>> result = solve_constrained(lambda x: (x - 2).square().sum(), lambda x: x.sum() - 2, [0.0, 0.0])
    >>> result.x.round(4), result.multipliers.round(4)
    (array([1., 1.]), array([2.]))
    """
    settings, start, home = read_settings(eps, options), to_tensor("x0", x0), setup_or_free(prox)
    functions = [constraints] if callable(constraints) else list(constraints)
    f, *functions = (with_present_autocast(function, start.device) for function in (f, *functions))
    if settings.method == "algorithm2":
        raise ValueError("A Lagrangian is linear in the multipliers, so it is not strongly monotone. Leave out mu.")
    if settings.method == "paper" and multiplier_bound is None:
        raise ValueError('method="paper" needs a bounded set. Give multiplier_bound, or use method="plain".')

    def call(function: Function, x: Tensor, accuracy: float) -> Tensor:
        return function(x, accuracy) if settings.pass_accuracy else function(x)

    def objective(x: Tensor, accuracy: float) -> Tensor:
        return scalar("f", call(f, x, accuracy))

    def values(x: Tensor, accuracy: float) -> Tensor:
        found = [call(function, x, accuracy) for function in functions]
        if not all(isinstance(value, Tensor) for value in found):
            raise TypeError("constraints must compute with torch, for autograd, and return a tensor.")
        if not sum(value.numel() for value in found):
            raise ValueError("There are no constraints. Use solve_vi on the gradient of f.")
        return _checks.real_part("A constraint's value", join(found)).to(x.dtype)

    with torch.enable_grad():
        first = values(checked_projection(home, start).clone().requires_grad_(), settings.eps / 2)
    if not first.requires_grad:
        raise no_gradient("constraints")
    bound = None if multiplier_bound is None else _checks.number("multiplier_bound", multiplier_bound, above=0)
    setup = Product([home, NonNegative() if bound is None else NonNegativeBall(bound)], [start.shape, len(first)])
    problem = _Lagrangian(objective, values, setup, join([start, start.new_zeros(len(first))]), x0)
    found = solve(problem, settings)
    x, multipliers = setup.split(found["x"])
    error, certified = min(found["gap"], found["residual"]), home.support(x) is not None
    found |= {"gap": error if certified else math.inf, "residual": math.inf if certified else error}
    with torch.no_grad():
        value, violation = float(objective(x, settings.eps / 2)), float(values(x, settings.eps / 2).max().clamp(min=0))
    return ConstrainedResult(
        **found | {"x": problem.export(x)}, multipliers=problem.export(multipliers), violation=violation, value=value
    )
