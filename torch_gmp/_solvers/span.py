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


def free_entries(setup: Setup, x: Tensor) -> Tensor:
    """Those of the blocks whose steps keep to the span."""
    return join(piece for part, (piece,) in blocks(setup, x) if type(plain_of(part)) in KEEP_THE_SPAN)


def fill_the_space(vectors: Iterable[Tensor]) -> bool:
    """Entries that are always zero do not count, since no weight moves them."""
    rows = torch.stack([*vectors])
    if not bool(rows.isfinite().all()):
        return False
    sizes = rows.abs().amax(0)
    singular = torch.linalg.svdvals(rows[:, sizes > 0] / sizes[sizes > 0])
    return bool((singular > torch.finfo(rows.dtype).eps ** (2 / 3) * singular[:1]).all())
