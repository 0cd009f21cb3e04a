"""Keeping a few huge weights from lengthening the steps of their whole layer.

A weight that sharpens a ReLU's switch is pushed one way for good. It raises the layer's rms, and so the radius, which
speeds it up in turn. The other weights then take steps far above their own size, and their units die.
"""

import math
from functools import partial

import torch

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic import radii

FREE_GROWTH = 2.0  # in torch's usual scales. Up to there, a radius follows the rms.
MEASURE_EVERY = 32  # steps, since it takes a pass over the weights
NORMAL_RMS = math.sqrt(math.pi / 2)  # over the mean absolute value


def hidden_layers(leaves: list[Leaf]) -> list[Leaf]:
    """A head has no units to lose, and may need its long steps."""
    return [leaf for leaf in leaves if radii.is_layer(leaf.param)][:-1]


def probe(layers: list[Leaf], mailbox: Mailbox) -> dict[Leaf, float]:
    """When the mailbox delivers, the dict receives each layer's rms as its mean absolute weight implies it."""
    scales: dict[Leaf, float] = {}

    def receive(leaf: Leaf, total: list[float]) -> None:
        scales[leaf] = NORMAL_RMS * total[0] / max(leaf.size, 1)

    for leaf in layers:
        # By rows, since one running sum in float32 would lose a large layer's last entries.
        total = torch.linalg.vector_norm(leaf.weights(), 1, dim=1).sum()
        mailbox.post(total.view(1), leaf.spread, partial(receive, leaf))
    return scales
