"""Networks whose weights are clipped, as a WGAN's critic's are.

A loop that clamps them after each step never tells the optimizer. But it leaves a mark that no random start has: many
weights lie exactly at a bound, and at its negative.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox, over_ranks
from torch_gmp._stochastic import radii

AT_EACH_BOUND = 0.1  # of a layer's weights. A normal start that is clamped at two deviations has 0.023.
# From zero, the first step moves all weights by one length, which leaves the same mark.
LEAST_BOUND = 3.0  # in such moves
SAME_BOUND = 0.99  # half precision rounds it


class Layer(NamedTuple):
    bound: float  # its largest absolute weight
    marked: bool


def _bound_and_ties(leaf: Leaf) -> Tensor:
    """The ties are those with the bound, or with its negative if they are fewer."""
    weights = leaf.weights()
    bound = torch.linalg.vector_norm(weights, torch.inf) if leaf.local_size else weights.new_zeros(())
    over_ranks(bound, leaf.spread, largest=True)
    counts = torch.stack([(weights == bound).count_nonzero(), (weights == -bound).count_nonzero()])
    over_ranks(counts, leaf.spread)
    return torch.stack([bound, counts.min().to(bound.dtype) - 1])


def probe(leaves: list[Leaf], first_reach: float, mailbox: Mailbox) -> list[Layer]:
    """The list that is returned receives the layers with a gradient when the mailbox delivers.

    `first_reach` is how many radii a tensor's first step moves it.
    """
    layers: list[Layer] = []

    def receive(leaf: Leaf, numbers: list[float]) -> None:
        bound, ties = numbers
        beyond_first_move = bound > LEAST_BOUND * first_reach * leaf.state["radius"]
        layers.append(Layer(bound, beyond_first_move and ties > AT_EACH_BOUND * leaf.size))

    for leaf in leaves:
        if leaf.param.grad is not None and radii.is_layer(leaf.param):
            mailbox.post(_bound_and_ties(leaf), (), partial(receive, leaf))
    return layers


def is_clipped(layers: list[Layer]) -> bool:
    """Layers with many inputs may start inside the bound, but none may pass it. One matrix of signs is no network."""
    if len(layers) < 2:
        return False
    largest = max(layer.bound for layer in layers)
    return any(layer.marked and layer.bound >= SAME_BOUND * largest for layer in layers)
