"""The operator's linear model, from differences of g, and the point that solves the problem under it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._solvers.finish import region as regions
from torch_gmp._solvers.finish.affine import Solution, solve_affine
from torch_gmp._solvers.finish.region import precise
from torch_gmp._solvers.measures import Point
from torch_gmp._solvers.run import Run


def _jacobian(run: Run, x: Tensor, units: Tensor) -> Tensor:
    base, moves, lengths = regions.probes_at(run.problem.setup, x, units)
    at_base, columns = run.exact_call(base.view(x.shape)).reshape(-1), torch.zeros_like(moves)
    for column, move, length in zip(columns, moves, lengths.tolist(), strict=True):
        if length:
            torch.sub(run.exact_call((base + move).view(x.shape)).reshape(-1), at_base, out=column).div_(length)
    return columns.T.cpu().double()


class Step(NamedTuple):
    x: Tensor
    solution: Solution


class Model:
    """Its Jacobian is taken once, and serves later points nearby. It works in units in which no entry is above 1."""

    def __init__(self, run: Run, x: Tensor, units: Tensor) -> None:
        self.x, self._setup, self._units = x, run.problem.setup, precise(units)
        jacobian = _jacobian(run, x, units).mul_(self._units).mul_(self._units[:, None])
        self._scale = float(jacobian.abs().max())
        self._jacobian = jacobian.div_(self._scale)
        region = regions.region_at(self._setup, x)
        self._entries, self._signs = region.entries, region.signs

    def _of_g(self, g: Tensor) -> Tensor:
        return precise(g) * self._units / self._scale

    def _for_variables(self, values: Tensor) -> Tensor:
        return values[self._entries] * self._signs

    def _for_entries(self, values: Tensor, onto: Tensor) -> Tensor:
        return onto.index_fill(0, self._entries, 0).index_add_(0, self._entries, values * self._signs)

    def step(self, start: Point, damping: float) -> Step | None:
        """The solution under the model plus damping (x - start), if it can be found."""
        if not 0 < self._scale < math.inf:
            return None
        region, units = regions.region_at(self._setup, start.x), self._units[self._entries]
        matrix = self._jacobian[self._entries[:, None], self._entries].mul_(self._signs).mul_(self._signs[:, None])
        matrix.diagonal().add_(damping)
        solution = solve_affine(region, units, self._for_variables(self._of_g(start.g)), matrix)
        if solution is None:
            return None
        return Step(self._for_entries(solution.values, precise(start.x)).to(start.x).view(start.x.shape), solution)

    def errors(self, start: Point, reached: Point, step: Step) -> tuple[float, float]:
        """The model's error over the length of the move: as the correction that it calls for, and as it is."""
        move = precise(reached.x - start.x) / self._units
        miss = self._of_g(reached.g - start.g) - self._jacobian @ move
        correction = self._for_entries(step.solution.response(self._for_variables(miss)), torch.zeros_like(move))
        return float(correction.norm() / move.norm()), float(miss.norm() / move.norm())
