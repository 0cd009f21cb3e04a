"""A box around the present point, within the set's bounds, that grows until it holds a solution."""

import math

import torch
from torch import Tensor

from torch_gmp._solvers.finish.polytope import Polytope
from torch_gmp._solvers.finish.region import BALLS, SIMPLICES, bounds_of, precise
from torch_gmp._solvers.measures import blocks
from torch_gmp.prox import L1Ball, Setup

# A centre this near a wall, in widths over the number of rows, shows that the wall and not the cuts keep the error up.
NEAR = 0.7
GROWTH, FASTEST_GROWTH = 3.0, 9.0  # of the width. It speeds up while the centre stays pressed.


def _box_around(part: Setup, x: Tensor) -> tuple[Tensor, Tensor]:
    low, high = bounds_of(part, x)
    if isinstance(part, BALLS):
        high = high.clamp(max=part.radius)
        low = -high if isinstance(part, L1Ball) else low.clamp(min=-part.radius)
    return precise(low), precise(high)


def _simplex_rows(setup: Setup, x: Tensor) -> Tensor:
    """A row of ones and zeros for each sum that must be 1."""
    places = blocks(setup, torch.arange(x.numel(), device="cpu").view(x.shape))
    rows = [row for part, (place,) in places if isinstance(part, SIMPLICES) for row in place.view(-1, place.shape[-1])]
    marks = precise(x).new_zeros(len(rows), x.numel())
    for mark, row in zip(marks, rows, strict=True):
        mark[row] = 1
    return marks


class Walls:
    """In float64 on the CPU. The first row of each pair is the low side."""

    def __init__(self, setup: Setup, x: Tensor, reach: Tensor) -> None:
        lows, highs = zip(*(_box_around(part, piece) for part, (piece,) in blocks(setup, x)), strict=True)
        self._limits, self._reach = torch.stack([torch.cat(lows), torch.cat(highs)]), reach
        self._sums, self._x = _simplex_rows(setup, x), precise(x)
        self._in_simplex, self._moves = self._sums.any(0), self._limits[0] < self._limits[1]
        self._sides = reach.new_tensor([[-1.0], [1.0]])
        self._edges = self._within_limits(self._x + self._sides * reach.masked_fill(self._in_simplex, math.inf))
        self._edges[1, self._in_simplex] = 2  # never met, since the sum is 1
        self._growth = 1.0
        self._unit_vectors = torch.ones_like(reach).diag()

    def _within_limits(self, edges: Tensor) -> Tensor:
        return edges.clamp(self._limits[0], self._limits[1])

    @property
    def anchors(self) -> Tensor:
        return (self._edges[:, :, None] * self._unit_vectors)[:, self._moves].flatten(0, 1)

    def polytope(self) -> Polytope:
        uniform = (self._sums / self._sums.sum(1, keepdim=True)).sum(0)
        inside = torch.where(self._in_simplex, (self._x + uniform) / 2, self._edges.mean(0))
        # Moves that keep each simplex's sum, and leave the fixed entries alone.
        scaled = self._reach.diag()[:, self._moves]
        basis = scaled @ torch.linalg.qr((self._sums @ scaled).T, mode="complete").Q[:, len(self._sums) :]
        normals = (self._sides[:, :, None] * self._unit_vectors)[:, self._moves].flatten(0, 1)
        return Polytope(normals, self.anchors, inside, basis)

    def make_room(self, polytope: Polytope) -> bool:
        """Grow the box if a wall of its own presses on the centre, and return whether it did."""
        widths = self._edges[1] - self._edges[0]
        is_near = (self._edges - polytope.centre).abs() < NEAR * widths / len(polytope.normals)
        pressed = is_near & (self._edges != self._limits)
        self._growth = min(GROWTH * self._growth, FASTEST_GROWTH) if pressed.any() else 1.0
        self._edges = self._within_limits(self._edges + self._sides * (self._growth - 1) / 2 * widths)
        return self._growth > 1
