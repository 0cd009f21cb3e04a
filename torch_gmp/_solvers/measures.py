"""How far a point is from solving the problem, judged from the operator's values alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gmp import _evidence
from torch_gmp._long import copied, summed
from torch_gmp.prox import L1L2, Euclidean, NuclearBall, Product, Setup
from torch_gmp.prox._setup import inner


@dataclass(frozen=True)
class Point:
    """x with g(x), or a weighted mean of such pairs with their covariance. See `_evidence`."""

    x: Tensor
    g: Tensor
    covariance: float = 0.0
    count: int = 1
    error: float = math.inf
    rounding: float = 0.0  # the part of `error` that is an allowance for rounding


class Average:
    """Algorithm 1's output, with the evidence for it."""

    def __init__(self, like: Tensor) -> None:
        self._x, self._g = torch.zeros_like(like), torch.zeros_like(like)
        self._terms: list[Tensor] = []
        self._shares: list[float] = []
        self._covariance = self.weight_sum = 0.0
        self.count = 0

    def add(self, w: Tensor, g_w: Tensor, M: float) -> None:
        self.weight_sum += 1 / M
        self.count += 1
        self._shares.append(1 / M / self.weight_sum)
        self._terms.append(_evidence.accumulate(self._x, self._g, w, g_w, self._shares[-1]))

    def point(self) -> Point:
        if self._terms:
            for term, share in zip(torch.stack(self._terms).tolist(), self._shares, strict=True):
                self._covariance = _evidence.next_covariance(self._covariance, term, share)
            self._terms, self._shares = [], []
        return Point(copied(self._x), copied(self._g), self._covariance, self.count)


def blocks(setup: Setup, *vectors: Tensor) -> Iterator[tuple[Setup, tuple[Tensor, ...]]]:
    if isinstance(setup, Product):
        for part, *pieces in zip(setup.setups, *map(setup.split, vectors), strict=True):
            yield from blocks(part, *pieces)
    else:
        yield setup, vectors


def is_symmetric(x: Tensor, g: Tensor) -> bool:
    """An operator on symmetric matrices may read one triangle, and rely on the iterates to stay symmetric."""
    if x.dim() < 2 or not 1 < x.shape[-1] == x.shape[-2]:
        return False
    tolerance = math.sqrt(torch.finfo(x.dtype).eps)
    return all((matrix - matrix.mT).norm() <= tolerance * (1 + matrix.norm()) for matrix in (x, g))


def stationarity(setup: Setup, x: Tensor, g: Tensor) -> tuple[float, float]:
    """The gap over the bounded blocks plus |x - project(x - g)| over the others, and its rounding error."""
    sums = x.new_zeros(2)
    squares = x.new_zeros(2)
    for part, (x_i, g_i) in blocks(setup, x, g):
        if (terms := _evidence.gap_terms(part, x_i, g_i)) is not None:
            sums += terms
        else:
            projects = isinstance(part, Euclidean | L1L2 | NuclearBall)
            moved = x_i - (part.project(x_i - g_i) if projects else part.step(x_i, g_i, 1.0))
            squares += torch.stack([inner(moved, moved), inner(x_i, x_i)])
    gap, rounding, residual, length = torch.cat([sums, squares.sqrt()]).tolist()
    return gap + residual, rounding + torch.finfo(x.dtype).eps * length


def _products(z: Tensor, g_z: Tensor, w: Tensor, g_w: Tensor) -> Tensor:
    step, change = w - z, g_w - g_z
    return torch.stack([inner(change, step), *(inner(vector, vector) for vector in (step, change, g_z, z))])


def shows_not_monotone(z: Tensor, g_z: Tensor, w: Tensor, g_w: Tensor, M: float, delta_u: float) -> bool:
    """Whether <g(w) - g(z), w - z> is negative by more than rounding or the oracle's error can explain."""
    product, *squares = summed(_products, z, g_z, w, g_w).tolist()
    step_length, change_length, g_length, z_length = map(math.sqrt, squares)
    noise = 1e3 * torch.finfo(z.dtype).eps * (g_length + M * (z_length + 1))
    return bool(product < -(noise + 1e-3 * change_length) * step_length - 2 * delta_u)
