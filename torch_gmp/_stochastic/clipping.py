"""Networks whose weights are clipped, as a WGAN's critic's are.

A loop that clamps them after each step never tells the optimizer. But it leaves a mark that no random start has: many
weights lie exactly at a bound, and at its negative.
"""

from functools import partial

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic import radii

AT_EACH_BOUND = 0.1  # of a layer's weights. A normal start that is clamped at two deviations has 0.023.
# From zero, the first step moves all weights by one length, which leaves the same mark.
LEAST_BOUND = 3.0  # in such moves


def _mark(leaf: Leaf, first_move: float) -> Tensor:
    """How many weights tie with the largest, and how many with its negative."""
    weights = leaf.weights()
    if not leaf.local_size:
        return weights.new_zeros(2)
    bound = torch.linalg.vector_norm(weights, torch.inf)
    counts = torch.stack([(weights == bound).count_nonzero(), (weights == -bound).count_nonzero()])
    ties = (counts - 1).clamp(min=0)  # every shard has a largest weight
    return (ties * (bound > LEAST_BOUND * first_move)).to(leaf.dtype)


def probe(leaves: list[Leaf], first_reach: float, mailbox: Mailbox) -> list[bool]:
    """The list that is returned receives whether each layer has the mark when the mailbox delivers.

    `first_reach` is how many radii a tensor's first step moves it.
    """
    marked: list[bool] = []

    def receive(size: int, ties: list[float]) -> None:
        marked.append(min(ties) > AT_EACH_BOUND * size)

    for leaf in leaves:
        if leaf.param.grad is not None and radii.fan_in(leaf.param) > 1:
            mailbox.post(_mark(leaf, first_reach * leaf.state["radius"]), leaf.spread, partial(receive, leaf.size))
    return marked


def is_clipped(marked: list[bool]) -> bool:
    """A layer with many inputs may start inside the bounds. One matrix of signs is no network."""
    return sum(marked) >= max(2, len(marked) / 2)
