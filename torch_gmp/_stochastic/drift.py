"""Keeping a network's radii level in a long run.

Noise alone inflates the weights like sqrt(k), as fast as it raises M. Steps on radii that followed would never shrink.
"""

import math
from collections.abc import Iterable

FOLLOWED_STEPS = 2000
SMALL_START = 0.5  # of the first radius that torch's usual start gives


def followed_steps(starts: Iterable[float]) -> float:
    """`starts` holds each layer's first radius over the usual one. A small start needs longer to grow to size."""
    largest = 0.0
    for start in starts:
        if start >= SMALL_START:
            return FOLLOWED_STEPS
        largest = max(largest, start)
    return FOLLOWED_STEPS / largest**2 if largest else FOLLOWED_STEPS


def share(k: int, followed: float) -> float:
    """The part of a tensor's scale that counts toward its radius's growth."""
    return math.sqrt(min(1.0, followed / k))
