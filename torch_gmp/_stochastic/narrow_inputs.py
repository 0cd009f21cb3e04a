"""A deep fully connected network's first layer, if it has few inputs and many units.

Its weights start several times larger than the others, so steps of their scale would shake every feature that the later
layers are built on.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch_gmp._leaf import Leaf
from torch_gmp._stochastic import radii
from torch_gmp._stochastic.rule import Pace

FEWEST_LAYERS = 4  # a shallower network depends more on what its first layer learns
FEWEST_UNITS = 4  # for each input, counting no more than `radii.BASE_WIDTH` in all
# Times the next layer's rms. Xavier's start gives about 1.4. A layer that starts no larger needs its steps to grow.
LEAST_EXCESS = 1.6


class NarrowLayer(NamedTuple):
    weight: Leaf
    bias: Leaf
    following: Leaf

    def share_of(self, scale: float) -> float:
        """Of the weight's or the bias's scale. From torch's own start, both then step like a hidden layer."""
        units, inputs = self.weight.param.shape
        return radii.share_above_usual(scale, math.sqrt(inputs / min(units, radii.BASE_WIDTH)), inputs)


def find(leaves: list[Leaf]) -> NarrowLayer | None:
    """A group must start with the layer, its bias and the next matrix. A normalisation between them is left alone."""
    if sum(radii.is_layer(leaf.param) for leaf in leaves) < FEWEST_LAYERS:
        return None
    match [tuple(leaf.param.shape) for leaf in leaves[:3]]:
        case [(units, inputs), (biases,), (_, next_inputs)] if units == biases == next_inputs:
            if 1 < inputs <= min(units, radii.BASE_WIDTH) / FEWEST_UNITS:
                return NarrowLayer(*leaves[:3])
    return None


def noting_start(pace: Pace, layer: NarrowLayer | None, rms: Mapping[Leaf, float]) -> Pace:
    starts_large = layer is not None and rms[layer.weight] > LEAST_EXCESS * rms[layer.following]
    return pace._replace(narrow_input=starts_large and pace.guarded_fully_connected)
