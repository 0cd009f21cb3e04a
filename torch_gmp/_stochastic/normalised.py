"""A shallow convolutional network's layers that follow a normalisation.

Such a layer can inflate while the normalisation's gain shrinks, which leaves the output as it was. A radius that
followed would inflate the layer further, until the gain drowned in its own steps.
"""

from torch_gmp._leaf import Leaf
from torch_gmp._stochastic import radii

LEAST_FIRST_GAIN = 0.5  # a gain starts at 1. A vector that starts far lower is more likely a bias.


def gains_before(leaves: list[Leaf]) -> dict[Leaf, Leaf]:
    """For each layer that comes just after two vectors of one length, the first of the two."""
    return {
        layer: gain
        for gain, bias, layer in zip(leaves, leaves[1:], leaves[2:], strict=False)
        if gain.param.dim() == 1 and gain.param.shape == bias.param.shape and radii.is_layer(layer.param)
    }


def share(gain_rms: float, gain_first_radius: float) -> float:
    """The part of a layer's scale that counts toward its radius's growth."""
    first_gain = gain_first_radius / radii.VECTOR_SHARE
    return min(1.0, gain_rms / first_gain) ** 2 if first_gain >= LEAST_FIRST_GAIN else 1.0
