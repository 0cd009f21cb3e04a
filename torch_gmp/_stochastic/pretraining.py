"""Networks that come already trained, as in fine-tuning or after a change of optimizer.

A random start's rows are independent, whatever their distribution, or orthogonal. Training makes them correlated.
"""

import math

import torch
from torch import Tensor

from torch_gmp._autocast import unlowered_matmul
from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic import radii

FEWEST_ROWS = 8  # with fewer, chance hides the mark
MOST_ROWS, MOST_COLUMNS = 128, 2048  # of the corner that is looked at, so that a large layer costs little
LEAST_EXCESS = 0.5  # of the rows' mean squared correlation, over that of independent rows
DEVIATIONS = 8.0  # of that mean, so that no small layer passes by chance


def _rows(weights: Tensor) -> Tensor:
    """A corner of a layer, turned so that its rows are its longer side."""
    corner = weights[:MOST_COLUMNS].flatten(1)[:, :MOST_COLUMNS]
    return (corner.T if len(corner) > corner.shape[1] else corner)[:MOST_ROWS]


def _overlap_and_pairs(leaf: Leaf) -> Tensor:
    """A pair of independent rows has an overlap of 1 on average, with a variance near 2."""
    rows = _rows(leaf.weights())
    count, length = rows.shape
    if count < FEWEST_ROWS:
        return rows.new_zeros(2)
    rows = rows - rows[:, :1]  # leaves a constant row exactly zero, which taking its mean away may not
    units = torch.nn.functional.normalize(rows - rows.mean(1, keepdim=True))
    correlations = unlowered_matmul(units, units.T).triu(1)
    return torch.stack([(length - 1) * correlations.square().sum(), rows.new_full((), math.comb(count, 2))])


def probe(leaves: list[Leaf], mailbox: Mailbox) -> list[bool]:
    """When the mailbox delivers, the list receives a verdict on each layer with a gradient that is large enough."""
    verdicts: list[bool] = []

    def receive(numbers: list[float]) -> None:
        overlap, pairs = numbers
        if pairs:
            verdicts.append(overlap / pairs > 1 + max(LEAST_EXCESS, DEVIATIONS * math.sqrt(2 / pairs)))

    for leaf in leaves:
        if leaf.param.grad is not None and radii.is_layer(leaf.param):
            mailbox.post(_overlap_and_pairs(leaf), leaf.spread, receive)
    return verdicts


def is_pretrained(verdicts: list[bool]) -> bool:
    """Training may leave a first layer unmarked, and fine-tuning adds new ones."""
    return 2 * sum(verdicts) >= len(verdicts) > 0
