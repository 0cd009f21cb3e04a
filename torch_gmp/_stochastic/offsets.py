"""Networks whose inputs lie far to one side of zero, as the columns of a raw table can.

Each row of the first layer's gradient is a weighted sum of inputs, and the bias's entry is the sum of those weights.
So the row keeps one sign, and its entries over the bias's are about the inputs' offsets.
"""

from dataclasses import dataclass, field
from statistics import median_low

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox, keeps_rows_whole
from torch_gmp._stochastic.radii import fan_in, is_layer
from torch_gmp._stochastic.rule import WIDEST, Pace

# A zeroed head hides the inputs from the first gradient, and a discriminator that starts out saturated from many more.
LOOKS = frozenset(2**power for power in range(9))  # steps
ONE_SIDED = 0.95  # the share of the gradient's absolute sum that is left after summing each row
FAR = 5.0  # an offset that scaled inputs seldom show, even where the bias's gradient nearly cancels
FEWEST_ROWS = 8  # with fewer, it can cancel in all of them by chance
LEAST_M = 30.0


@dataclass
class FirstLayer:
    """Absolute sums of gradients, which the mailbox fills in if the layer can be judged."""

    width: int
    sums: list[float] = field(default_factory=list)  # of the bias, of the rows' sums, and of each column

    @property
    def is_offset(self) -> bool:
        if not self.sums:
            return False
        bias, rows, *columns = self.sums
        # The median, because the rule does not help where a few columns dwarf the rest.
        return rows > ONE_SIDED * sum(columns) and median_low(columns) > FAR * bias > 0


def _absolute_sums(values: Tensor) -> Tensor:
    """Down the first dimension, without a copy of `values`."""
    sums: Tensor = torch.linalg.vector_norm(values, 1, dim=0)
    return sums.view(-1)


def _can_be_judged(layer: Tensor, following: list[Leaf]) -> bool:
    """It takes a matrix and its bias. A second vector would be the gain of a normalisation, which hides the offset."""
    vectors = [leaf for leaf in following[:2] if leaf.param.shape == layer.shape[:1]]
    is_matrix = layer.dim() == 2 and len(layer) >= FEWEST_ROWS and fan_in(layer) <= WIDEST and not layer.is_complex()
    return is_matrix and keeps_rows_whole(layer) and bool(vectors) and vectors == following[:1]


def probe(leaves: list[Leaf], mailbox: Mailbox) -> FirstLayer | None:
    """Look at the first layer that has a gradient, if there is one."""
    leaves = [leaf for leaf in leaves if leaf.param.grad is not None]
    index = next((index for index, leaf in enumerate(leaves) if is_layer(leaf.param)), None)
    if index is None:
        return None
    matrix, *following = leaves[index:]
    layer = FirstLayer(fan_in(matrix.param))
    if _can_be_judged(matrix.param, following):
        grad, bias = matrix.precise_grad(), following[0]
        mailbox.post(_absolute_sums(bias.precise_grad().flatten()), bias.spread, layer.sums.extend)
        mailbox.post(torch.cat([_absolute_sums(grad.sum(1)), _absolute_sums(grad)]), matrix.spread, layer.sums.extend)
    return layer


def noting_inputs(pace: Pace, layers: list[FirstLayer | None]) -> Pace:
    """`layers` holds what `probe` found in each group of a side, in order."""
    first = next(filter(None, layers), None)
    if not (first and first.is_offset and pace.guarded_fully_connected):
        return pace
    return pace._replace(M=max(pace.M, LEAST_M), offset_width=first.width)
