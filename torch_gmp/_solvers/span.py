"""Whether an operator confines the iterates to a subspace.

Plain steps in the whole space or a ball stay in the span of g's values. A gradient that is projected by hand, to keep
an equality, relies on that. Steps with a weight for each entry would leave the span, and end at another zero of g.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_gmp._solvers.measures import blocks
from torch_gmp._solvers.metric import plain_of
from torch_gmp.prox import Ball, Setup, Unconstrained
from torch_gmp.prox._product import join

KEEP_THE_SPAN = (Unconstrained, Ball)
MOST_ENTRIES = 2000  # the test takes a call for each, and their square in memory
SPARE_CALLS = 10  # a square random matrix is often nearly singular


def free_mask(setup: Setup, x: Tensor) -> Tensor:
    """The entries of the blocks whose steps keep to the span."""
    marks = (torch.full_like(piece, type(plain_of(part)) in KEEP_THE_SPAN) for part, (piece,) in blocks(setup, x))
    return join(marks).view(x.shape).bool()


def fill_the_space(vectors: Iterable[Tensor]) -> bool:
    """Entries that are always zero do not count, since no weight moves them."""
    rows = torch.stack([*vectors])
    if not bool(rows.isfinite().all()):
        return False
    sizes = rows.abs().amax(0)
    singular = torch.linalg.svdvals(rows[:, sizes > 0] / sizes[sizes > 0])
    return bool((singular > torch.finfo(rows.dtype).eps ** (2 / 3) * singular[:1]).all())


class SeenSpan:
    """The start plus the span of the values seen so far, which lies in any subspace that the operator keeps to.

    An operator with few values, such as the slope of a maximum, fails `fill_the_space` although it keeps to none.
    """

    def __init__(self, setup: Setup, start: Tensor) -> None:
        self._start, self._is_free = start, free_mask(setup, start)
        self._basis, self._longest = start.new_zeros(0, start.numel()), 0.0

    def _outside(self, vector: Tensor) -> Tensor:
        part = (vector * self._is_free).reshape(-1)
        for _ in range(2):  # the second pass removes the rounding of the first
            part = part - (self._basis @ part) @ self._basis
        return part

    def nearest(self, x: Tensor) -> Tensor:
        return x - self._outside(x - self._start).view(x.shape)

    def grows_by(self, g: Tensor) -> bool:
        """A part that is small beside the longest value may be rounding."""
        outside, self._longest = self._outside(g), max(self._longest, float((g * self._is_free).norm()))
        if grows := float(outside.norm()) > torch.finfo(g.dtype).eps ** (1 / 3) * self._longest:
            self._basis = torch.cat([self._basis, (outside / outside.norm())[None]])
        return grows
