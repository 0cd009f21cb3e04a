"""Mehrotra's interior-point method for a dense matrix game, started from approximate strategies.

Shift the payoffs to a matrix B whose value is positive. Then x, y >= 0 are multiples of optimal strategies if their
slacks 1 - B y and x B - 1 are non-negative, and each entry or its slack is zero. Newton's method lowers the products
of the entries and their slacks together. It usually takes 5 to 30 steps, even on uneven payoffs.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

MOST_STEPS = 50
INSET = 0.3  # how far the start moves into the interior, in roots of its relative gap
TO_BOUNDARY = 0.99  # the share of the longest step that is taken
BANDS = 4  # in which the lower triangle of a symmetric product is formed, for 5/8 of the work
RIDGES = (0.0, 1e-15, 1e-13, 1e-11, 1e-9)  # shares of the diagonal, tried in turn: a degenerate game needs one
EXHAUSTED = 1e-20  # a sum of the products that is far below the rounding of any gap

Strategies = tuple[Tensor, Tensor]


class _NoFactorError(Exception):
    pass


def _skew(B: Tensor, z: Tensor) -> Tensor:
    """The change in the slacks for a change z in (x, y)."""
    return torch.cat([-(B @ z[len(B) :]), z[: len(B)] @ B])


class _NewtonSystem:
    """(slack / z) dz + skew(dz) = q, with y's part eliminated."""

    def __init__(self, B: Tensor, z: Tensor, slack: Tensor) -> None:
        self._B, self._z, self._slack, rows = B, z, slack, len(B)
        self._give = z[rows:] / slack[rows:]
        normal = B.new_zeros(rows, rows)
        for start, stop in pairwise(sorted({rows * band // BANDS for band in range(BANDS + 1)})):
            normal[start:stop, :stop] = (B[start:stop] * self._give) @ B[:stop].T
        diagonal = normal.diagonal() + slack[:rows] / z[:rows]
        for ridge in RIDGES:
            normal.diagonal().copy_(diagonal * (1 + ridge))
            self._factor, failed = torch.linalg.cholesky_ex(normal)
            if not failed:
                return
        raise _NoFactorError

    def _solve(self, q: Tensor) -> Tensor:
        B, q_x, q_y = self._B, q[: len(self._B)], q[len(self._B) :]
        half = torch.linalg.solve_triangular(self._factor, (q_x + B @ (self._give * q_y))[:, None], upper=False)
        dx = torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]
        return torch.cat([dx, self._give * (q_y - dx @ B)])

    def step(self, residual: Tensor, change: Tensor) -> tuple[Tensor, Tensor, float]:
        """The moves of z and its slack that change their products as given, and the longest multiple that fits."""
        z, slack = self._z, self._slack
        q = change / z - residual
        dz = self._solve(q)
        dz += self._solve(q - slack / z * dz - _skew(self._B, dz))  # elimination squares the condition number
        d_slack = (change - slack * dz) / z
        fastest_fall = -float(torch.minimum(dz / z, d_slack / slack).min())
        return dz, d_slack, 1 / max(fastest_fall, TO_BOUNDARY)


def _iterates(B: Tensor, row: Tensor, column: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """B holds the payoffs, and is shifted in place."""
    least, most = float((row @ B).min()), float((B @ column).max())
    if not most > least:
        return
    # A larger shift would swamp the payoffs' differences.
    unit = 2 * (most - least) + float(row @ B.sub_(least).abs() @ column * column.norm())
    B.div_(unit).add_(1)
    inset = INSET * math.sqrt((most - least) / unit)
    offset = torch.cat([torch.ones_like(row), -torch.ones_like(column)])
    z = torch.cat([(1 - inset) * strategy + inset / len(strategy) for strategy in (row, column)])
    slack = (offset + _skew(B, z)).clamp(min=0) + inset
    for _ in range(MOST_STEPS):
        products = z * slack
        if not products.sum() > EXHAUSTED:
            return
        system, residual = _NewtonSystem(B, z, slack), offset + _skew(B, z) - slack
        dz, d_slack, longest = system.step(residual, -products)
        reached = (z + min(longest, 1) * dz) * (slack + min(longest, 1) * d_slack)
        aim = (reached.sum() / products.sum()) ** 3 * products.mean()
        dz, d_slack, longest = system.step(residual, aim - products - dz * d_slack)
        del system  # so that two factors are never held
        played = dz / z > d_slack / slack  # of an entry and its slack, the one that falls faster is on its way to 0
        z, slack = z + TO_BOUNDARY * longest * dz, slack + TO_BOUNDARY * longest * d_slack
        yield z, z * played


def newton_steps(A: Tensor, row: Tensor, column: Tensor) -> Iterator[tuple[Strategies, Strategies]]:
    """Each step's strategies, and the same with the moves that seem unplayed at 0. Those may be NaN."""
    B = A.clone() if A.layout == torch.strided else A.to_dense()
    swapped = len(row) > len(column)  # the system has a row for each move of the first player

    def strategies(z: Tensor) -> Strategies:
        first, second = (part / part.sum() for part in z.tensor_split([min(A.shape)]))
        return (second, first) if swapped else (first, second)

    try:
        for z, pruned in _iterates(B.T.neg_(), column, row) if swapped else _iterates(B, row, column):
            yield strategies(z), strategies(pruned)
    except _NoFactorError:
        return
