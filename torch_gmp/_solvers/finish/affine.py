"""Mehrotra's interior-point method for a variational inequality with an affine operator, on a `Region`.

The unknowns are the variables' moves, in units that make the operator's entries about 1, and a multiplier for each of
the region's limits. All that is left then is a bound on each side of some unknowns, with a slack and a price.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._solvers.finish.region import Region

MOST_STEPS, PATIENCE = 50, 6
TO_BOUNDARY = 0.99
ACCURACY = 1e-9  # relative to the residual at the start
ROUNDING = 1e-15  # relative to the variables' size
INSET = 0.1  # of the variables' size: how far from its bounds the path starts


class Solution(NamedTuple):
    values: Tensor  # of the region's variables
    factors: tuple[Tensor, Tensor]  # of the last step's matrix, in which the active bounds hold their entries still

    def response(self, change: Tensor) -> Tensor:
        """How the moves would answer a small change in the operator."""
        padded = torch.cat([change, change.new_zeros(len(self.factors[0]) - len(change))])
        return -_solved(self.factors, padded)[: len(change)]


def _solved(factors: tuple[Tensor, Tensor], right: Tensor) -> Tensor:
    return torch.linalg.lu_solve(*factors, right[:, None])[:, 0]


class Conditions:
    """The operator on moves and multipliers: g + J d plus the limits' pull, and then each limit's room."""

    def __init__(self, region: Region, units: Tensor, g: Tensor, jacobian: Tensor) -> None:
        self.size, count = len(g), len(region.limits)
        self._curvatures, slopes, room = g.new_zeros(count, len(g)), g.new_zeros(count, len(g)), g.new_zeros(count)
        for index, (stretch, total, squared, _) in enumerate(region.limits):
            values, unit = region.values[stretch], units[stretch]
            length = unit.square().mean().sqrt() * (2 * math.sqrt(total) if squared else math.sqrt(len(unit)))
            room[index] = (total - (values.square() if squared else values).sum()) / length
            slopes[index, stretch] = (2 * values if squared else 1) * unit / length
            self._curvatures[index, stretch] = 2 * unit.square() / length if squared else 0
        self._constant = torch.cat([g, room])
        self._linear = torch.cat(
            [torch.cat([jacobian, slopes.T], 1), torch.cat([-slopes, g.new_zeros(count, count)], 1)]
        )
        self._curved = any(limit.squared for limit in region.limits)
        least = g.new_tensor([-math.inf if limit.equal else 0.0 for limit in region.limits])
        self.low = torch.cat([(region.low - region.values) / units, least])
        self.high = torch.cat([(region.high - region.values) / units, torch.full_like(least, math.inf)])
        # The multipliers that cancel most of g on the entries that are in use.
        position = region.values / units
        pulls = -((slopes != 0) * position @ g) / (slopes @ position)
        is_tight = room < 1e-3 * (slopes @ position)
        self.start = torch.cat([torch.zeros_like(g), torch.where(is_tight, pulls, 0).maximum(least)])

    def __call__(self, unknowns: Tensor) -> Tensor:
        value = torch.addmv(self._constant, self._linear, unknowns)
        if self._curved:
            moves, multipliers = unknowns.tensor_split([self.size])
            value += torch.cat([multipliers @ self._curvatures * moves, self._curvatures @ moves.square() / -2])
        return value

    def slope(self, unknowns: Tensor) -> Tensor:
        matrix, size = self._linear.clone(), self.size
        if self._curved:
            bends = self._curvatures * unknowns[:size]
            matrix.diagonal()[:size] += unknowns[size:] @ self._curvatures
            matrix[:size, size:] += bends.T
            matrix[size:, :size] -= bends
        return matrix

    def residual(self, unknowns: Tensor, value: Tensor) -> float:
        return float(value.clamp(unknowns - self.high, unknowns - self.low).norm())


class _Path:
    """A point inside the bounds, with a slack and a price for each finite one."""

    def __init__(self, conditions: Conditions, inset: float) -> None:
        self._conditions, low, high = conditions, conditions.low, conditions.high
        margin = ((high - low) / 2).clamp(max=inset)
        self.unknowns = conditions.start.clamp(low + margin, high - margin)
        self.value = conditions(self.unknowns)
        bounds = torch.cat([low, high])
        (finite,) = bounds.isfinite().nonzero(as_tuple=True)
        self._at, self._sides = finite % len(low), 1.0 - 2 * (finite >= len(low)).double()
        self._slacks = (self._sides * (self.unknowns[self._at] - bounds[finite])).maximum(margin[self._at])
        pressure = (self._sides * self.value[self._at]).clamp(min=0)
        self._prices = pressure * (self._slacks <= 2 * inset) + inset**2 / self._slacks

    def _scattered(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.unknowns).index_add_(0, self._at, values)

    def _direction(self, aim: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """The moves that bring each slack times its price to `aim`, and the longest multiple that fits."""
        move = _solved(self.factors, self._scattered(self._sides * aim / self._slacks) - self.value)
        d_slacks = self._sides * move[self._at]
        d_prices = (aim - self._prices * d_slacks) / self._slacks - self._prices
        falls = torch.cat([d_slacks / self._slacks, d_prices / self._prices, move.new_full((1,), -TO_BOUNDARY)])
        return move, d_slacks, d_prices, -1 / float(falls.min())

    def step(self) -> None:
        matrix, products = self._conditions.slope(self.unknowns), self._slacks * self._prices
        matrix.diagonal().index_add_(0, self._at, self._prices / self._slacks)
        self.factors = torch.linalg.lu_factor_ex(matrix)[:2]
        _, d_slacks, d_prices, longest = self._direction(torch.zeros_like(products))
        reached = (self._slacks + min(longest, 1) * d_slacks) * (self._prices + min(longest, 1) * d_prices)
        aim = (reached.sum() / products.sum()) ** 3 * products.mean() - d_slacks * d_prices
        move, d_slacks, d_prices, longest = self._direction(aim)
        self.unknowns = self.unknowns.add(move, alpha=TO_BOUNDARY * longest)
        self._slacks.add_(d_slacks, alpha=TO_BOUNDARY * longest)
        self._prices.add_(d_prices, alpha=TO_BOUNDARY * longest)
        self.value = self._conditions(self.unknowns)


def solve_affine(region: Region, units: Tensor, g: Tensor, jacobian: Tensor) -> Solution | None:
    """For the operator g + jacobian @ moves, with the moves in `units`. None if no step is finite."""
    conditions = Conditions(region, units, g, jacobian)
    first = conditions.residual(conditions.start, conditions(conditions.start))
    size = float((region.values / units).square().mean().sqrt())
    path, least, best, waited = _Path(conditions, max(first, INSET * size)), math.inf, None, 0
    for _ in range(MOST_STEPS):
        path.step()
        residual = conditions.residual(path.unknowns, path.value)
        waited += 1
        if residual < least:
            least, best, waited = residual, (path.unknowns, path.value, path.factors), 0
        if not residual > max(ACCURACY * first, ROUNDING * size) or (waited >= PATIENCE and least < first):
            break
    if best is None:
        return None
    moves, pushes = (vector[: len(g)] for vector in best[:2])
    values = region.values + units * moves
    pushed = values - units * pushes  # a variable that this takes past a bound goes exactly onto it
    inside = pushed.clamp(region.low, region.high)
    return Solution(torch.where(inside == pushed, values.clamp(region.low, region.high), inside), best[2])
