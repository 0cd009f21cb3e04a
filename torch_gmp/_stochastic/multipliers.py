"""Keeping multipliers from outrunning the network that they constrain.

A network meets a constraint only as fast as it learns. If the multiplier's radius grew all that while, it would end far
above its best value, and drown the objective. So the radius waits while a noisy violation is falling anyway.
"""

import math
from collections.abc import Iterable

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic.radii import NO_SCALE, Scale
from torch_gmp._stochastic.rule import Pace, Test, progress
from torch_gmp.prox import Box, NonNegative, NonNegativeBall, Setup

RECENT, PAST = 40, 400  # steps, over which the gradient's length is averaged
RECENT_SHARE = 0.25  # of a run that is still too short for that
LEVEL_PUSH = (0.85, 1.0)  # the recent mean over the past one, from falling to level
# With little noise the fall is more likely the multiplier's own work, and it may still have far to go.
STEADY_SLOPE = (0.85, 0.95)  # of `Test.held`
STEADINESS_RATE = 1 / 12  # at each tested step
FULL_GROWTH = 1.2  # at each tested step, which is about as fast as a radius can grow anyway


def _starts_from_zero(setup: Setup | None) -> bool:
    if isinstance(setup, Box):
        return setup.low.is_cpu and not setup.low.any()  # a bound on another device would cost a read
    return isinstance(setup, NonNegative | NonNegativeBall)


def noting_start(pace: Pace, setup: Setup | None, starts: Iterable[Scale], free_max_player: bool) -> Pace:
    """Any other start tells its scale, and such a group may be a network's weights.

    A loop's own clamp shows only once it acts, which is too late. So a max player counts until it turns negative.
    """
    zeroed_vectors = all(start.fan_in < 2 and start.rms < NO_SCALE for start in starts)
    return pace._replace(multipliers=zeroed_vectors and (free_max_player or _starts_from_zero(setup)))


def probe_signs(leaves: list[Leaf], mailbox: Mailbox) -> list[float]:
    """The list that is returned receives each tensor's count of negative entries when the mailbox delivers."""
    counts: list[float] = []
    for leaf in leaves:
        mailbox.post((leaf.weights() < 0).sum(dtype=leaf.dtype).view(1), leaf.spread, counts.extend)
    return counts


def noting_signs(pace: Pace, negatives: list[float]) -> Pace:
    return pace._replace(multipliers=False, recent_push=0.0, past_push=0.0) if any(negatives) else pace


def noting_push(pace: Pace, length: float, k: int) -> Pace:
    if not pace.multipliers:
        return pace
    recent, past = min(max(RECENT_SHARE * k, 1), RECENT), min(k, PAST)
    return pace._replace(
        recent_push=pace.recent_push + (length - pace.recent_push) / recent,
        past_push=pace.past_push + (length - pace.past_push) / past,
    )


def noting_test(pace: Pace, test: Test) -> Pace:
    if not (pace.multipliers and test.expected):
        return pace
    return pace._replace(steadiness=pace.steadiness + STEADINESS_RATE * (test.held_within_one - pace.steadiness))


def most_growth(pace: Pace) -> float:
    """Of a radius, at one tested step."""
    if not pace.past_push:
        return math.inf
    need = max(progress(pace.recent_push / pace.past_push, *LEVEL_PUSH), progress(pace.steadiness, *STEADY_SLOPE))
    return math.pow(FULL_GROWTH, need**2)
