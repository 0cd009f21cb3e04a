"""Masks written into trainable weights, such as a CRF's -10,000 on forbidden transitions.

Adam's step does not depend on the weights' size. A radius does, so one masked entry sets the steps of all the others.
"""

import math
import warnings

from torch_gmp._leaf import Leaf

SUSPECT_RMS = 10.0  # a smaller tensor is not searched, since a search waits for the device
MASKED = -9e3  # or less. Half precision rounds the customary -10,000.
UNMASKED = 100.0  # or less, in absolute value
CURE = "Keep a mask in a buffer, and apply it in the forward pass, as with masked_fill."


def _has_mask(leaf: Leaf) -> bool:
    weights = leaf.weights()
    masked, usual = weights <= MASKED, weights.abs() <= UNMASKED
    return bool(masked.any() & usual.any() & (masked | usual).all())


def check(leaf: Leaf, rms: float) -> None:
    """Of a tensor that is about to get its first radius from `rms`."""
    shape = tuple(leaf.param.shape)
    if not math.isfinite(rms):
        raise ValueError(
            f"A parameter of shape {shape} holds NaN, infinity or a number too large to square, and StochasticGMP's "
            f"steps follow the size of the weights. No weight was changed. Start from finite weights. {CURE}"
        )
    if rms >= SUSPECT_RMS and _has_mask(leaf):
        warnings.warn(
            f"A parameter of shape {shape} seems to hold a mask: some entries are below {MASKED:,.0f}, and the rest "
            f"are small. StochasticGMP's steps follow its rms of {rms:.3g}, and will swamp the rest. {CURE}",
            RuntimeWarning,
            stacklevel=2,
        )
