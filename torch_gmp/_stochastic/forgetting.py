"""Forgetting a burst sooner, in a deep convolutional discriminator.

One that sums over its pixels can have rare gradients of 40 times the usual length. Even the short memory holds each
until the next, so the bursts take long steps, and the gradients between them count for little.
"""

from torch import Tensor

from torch_gmp._stochastic.radii import is_layer
from torch_gmp._stochastic.rule import TEST_EVERY, WARM_UP, Pace

DWARFED = 20.0  # the length that the metric holds over a gradient's own, from which the shortest memory is used
LASTS = 400  # steps, to span the gaps between bursts


def has_scalar_head(params: list[Tensor]) -> bool:
    """Anywhere, since a class embedding may follow it. A kernel with one output may be a generator's."""
    return any(is_layer(param) and param.dim() == 2 and len(param) == 1 for param in params)


def noting_gradient(pace: Pace, square: float, k: int) -> Pace:
    """Given the squared length of step k's gradient. The warm-up's gradients fall without any burst."""
    dwarfed = k > WARM_UP and 0 < DWARFED**2 * square < pace.held_square
    pace = pace._replace(forgetting=LASTS if dwarfed else max(pace.forgetting - 1, 0))
    kept = pace.memory
    held = pace.held_square * (kept.on_test if k % TEST_EVERY == 0 else 1.0)
    return pace._replace(held_square=held + (1 - kept.on_rise) * max(square - held, 0.0))
