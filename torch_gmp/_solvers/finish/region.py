"""A set as bounds on entries and limits on their sums, which is what an interior-point method can work with."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._solvers.measures import blocks
from torch_gmp.prox import Ball, Box, Entropy, L1Ball, NonNegative, NonNegativeBall, Setup, Simplex, Unconstrained
from torch_gmp.prox._product import join

SIMPLICES, BALLS = (Simplex, Entropy), (Ball, NonNegativeBall, L1Ball)
KNOWN = (Unconstrained, NonNegative, Box, *SIMPLICES, *BALLS)  # a subclass may be another set


class Limit(NamedTuple):
    """The sum of a stretch of variables, or of their squares, is at most `total`, or equal to it."""

    stretch: slice
    total: float
    squared: bool = False
    equal: bool = False


@dataclass
class Region:
    """Variables between `low` and `high`. Each adds to one entry of x, with a sign.

    An l1 ball has two for each entry, its positive and its negative part. An entry that cannot move has none.
    """

    entries: Tensor
    signs: Tensor
    values: Tensor
    low: Tensor
    high: Tensor
    limits: list[Limit]


def is_known(setup: Setup, x: Tensor) -> bool:
    return all(type(part) in KNOWN for part, _ in blocks(setup, x))


def precise(x: Tensor) -> Tensor:
    return x.reshape(-1).cpu().double()


def bounds_of(part: Setup, x: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(part, Box):
        low, high = part._bounds(x)
        return low.reshape(-1), high.reshape(-1)
    high = x.new_full((x.numel(),), math.inf)
    return -high if type(part) in (Unconstrained, Ball) else torch.zeros_like(high), high


def _limits(part: Setup, x: Tensor, first: int) -> list[Limit]:
    if isinstance(part, SIMPLICES):
        starts = range(first, first + x.numel(), x.shape[-1])
        return [Limit(slice(start, start + x.shape[-1]), 1.0, equal=True) for start in starts]
    if isinstance(part, L1Ball):
        return [Limit(slice(first, first + 2 * x.numel()), part.radius)]
    return [Limit(slice(first, first + x.numel()), part.radius**2, squared=True)] if isinstance(part, Ball) else []


def region_at(setup: Setup, x: Tensor) -> Region:
    """In float64 on the CPU."""
    columns: list[Tensor] = []
    limits: list[Limit] = []
    places = torch.arange(x.numel(), device=x.device).view(x.shape)
    for part, (piece, place) in blocks(setup, x, places):
        limits += _limits(part, piece, first=sum(table.shape[1] for table in columns))
        low, high = bounds_of(part, piece)
        for sign in (1, -1) if isinstance(part, L1Ball) else (1,):
            values = (sign * piece.reshape(-1)).clamp(low, high)
            rows = place.reshape(-1), torch.full_like(values, sign), values, low, high
            columns.append(torch.stack([row.cpu().double() for row in rows])[:, (low < high).cpu()])
    entries, signs, values, low, high = torch.cat(columns, 1)
    return Region(entries.long(), signs, values, low, high, limits)


def restored(setup: Setup, x: Tensor) -> Tensor:
    """`x` put back in the set. A simplex's projection would lift its zeros."""
    parts = (
        piece / piece.sum(-1, keepdim=True) if type(part) is Simplex else part.project(piece)
        for part, (piece,) in blocks(setup, x)
    )
    return join(parts).view(x.shape)


class Probes(NamedTuple):
    """Points of the set, from which differences of g give the columns of its Jacobian."""

    base: Tensor
    moves: Tensor  # one row for each entry
    lengths: Tensor


def _block_probes(part: Setup, x: Tensor, units: Tensor) -> Probes:
    share = torch.finfo(x.dtype).eps ** 0.4  # above the usual root of eps, since many operators are affine
    flat = x.reshape(-1)
    if isinstance(part, SIMPLICES):  # towards each corner. The columns are then right for moves that sum to 0.
        corners = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        moves = torch.block_diag(*(corners - row for row in x.reshape(-1, x.shape[-1])))
        return Probes(flat, share * moves, torch.full_like(flat, share))
    typical = float((x / units).square().mean().sqrt()) or 1.0
    lengths = share * torch.maximum(flat.abs(), typical * units.reshape(-1))
    if isinstance(part, BALLS):
        lengths = lengths.clamp(max=share * part.radius)
        flat = flat * (1 - lengths.max() / part.radius)
    low, high = bounds_of(part, x)
    above, below = high - flat, flat - low
    lengths = torch.where(above >= lengths.minimum(below), lengths.minimum(above), -lengths.minimum(below))
    lengths = (flat + lengths) - flat
    return Probes(flat, lengths.diag(), lengths)


def probes_at(setup: Setup, x: Tensor, units: Tensor) -> Probes:
    bases, moves, lengths = zip(*(_block_probes(part, *pair) for part, pair in blocks(setup, x, units)), strict=True)
    return Probes(torch.cat(bases), torch.block_diag(*moves), torch.cat(lengths))
