"""Showing that convex constraints have no common point."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gmp._solvers.run import Problem
from torch_gmp._solvers.settings import Settings
from torch_gmp._solvers.solve import execute
from torch_gmp.prox import Euclidean, Setup
from torch_gmp.prox._setup import inner

OUT_OF_REACH = 1e6  # on an unbounded set, no feasible point within this many times 1 + |x| counts as none at all


def _greatest_fall(setup: Setup, x: Tensor, slope: Tensor) -> float:
    """A bound on <slope, x - u> for u in the set."""
    if (support := setup.support(-slope)) is not None:
        return float(inner(slope, x) + support)
    scale = 1 + float(x.norm())
    if not isinstance(setup, Euclidean):
        return float(slope.norm()) * OUT_OF_REACH * scale
    stride = scale / max(float(slope.norm()), 1e-30)
    move = x - setup.project(x - stride * slope)
    return float(inner(slope, move)) + float(move.norm()) / stride * OUT_OF_REACH * scale


def conflicting(constraints: Callable[[Tensor], Tensor], setup: Setup, start: Tensor, iterations: int) -> list[int]:
    """The constraints of a mix that is positive on the whole set, or none if no such mix is found.

    Where the sum of squared violations is least, the violations are the weights of such a mix.
    """

    def violations_and_slope(x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            violations = constraints(x).clamp(min=0)
            (slope,) = torch.autograd.grad(violations.square().sum() / 2, [x], materialize_grads=True)
        return violations.detach(), slope

    problem = Problem(lambda x, _: violations_and_slope(x)[1], setup, start, Tensor.clone)
    x = execute(problem, Settings(eps=1e-14, max_iterations=iterations))[0].best.x
    violations, slope = violations_and_slope(x)
    size = float(violations.norm())
    margin = math.sqrt(torch.finfo(x.dtype).eps) * (1 + float(x.norm()))
    if size > margin and _greatest_fall(setup, x, slope) < size**2 / 2:
        return list((violations > 0.01 * size).nonzero().flatten().tolist())
    return []
