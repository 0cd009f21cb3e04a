"""Slowing a network that chases its rival.

Such a player circles the solution with long steps. The slope along each stride holds, so test (13) finds little fault
and M hardly rises. A generator then hops from mode to mode, and a small network loses its units.
"""

import math

from torch import Tensor

from torch_gmp._stochastic import bounces
from torch_gmp._stochastic.radii import is_layer
from torch_gmp._stochastic.rule import WARM_UP, Pace, Test, progress

# A slope that holds firmly is answered at once, and for as long as it does.
HOLD_RATE = 0.02  # at each tested step
TOLERATED_HOLD = 0.12
LEAST_LIMIT = 0.25
# One that holds weakly is counted. Slowing such a player by more than half can hurt its average.
UNCOUNTED_HOLD = 0.1
IGNORED, MOST = 5.0, 35.0  # noise alone lifts the count a little
LEAST_COUNTED_LIMIT = 0.5
STRAIGHT = 0.03  # a slope that changes by less is that of a straight run to a distant solution
# A network with one output, such as a value function, gains from slowing further as the run goes on. A generator loses.
LATE = 1000  # steps
FIRM_HOLDS = (0.2, 0.35)  # over which that sets in
LEAST_LATE_SHARE = 0.25


def has_one_output(params: list[Tensor]) -> bool:
    layers = [param for param in params if is_layer(param)]
    return bool(layers) and len(layers[-1]) == 1


def _can_chase(pace: Pace) -> bool:
    """Shallow convolutional networks and trained transformers lose by short steps."""
    return pace.deep_convolutional or pace.guarded_fully_connected


def noting_test(pace: Pace, test: Test, k: int) -> Pace:
    # In the warm-up, and in a bounce that has been calmed, the slope holds because the steps are already short.
    if not (_can_chase(pace) and test.expected) or k <= WARM_UP:
        return pace
    excused = pace.bounces > bounces.IGNORED or abs(test.held - 1) < STRAIGHT
    held = 0.0 if excused else test.held_within_one
    return pace._replace(
        mean_hold=pace.mean_hold + HOLD_RATE * (held - pace.mean_hold),
        holds=min(max(pace.holds + held - UNCOUNTED_HOLD, 0.0), MOST),
    )


def _late_share(pace: Pace, k: int) -> float:
    return math.pow(min(max(LATE / k, LEAST_LATE_SHARE), 1.0), progress(pace.mean_hold, *FIRM_HOLDS))


def limited(lr: float, pace: Pace, k: int, one_output: bool) -> float:
    """A limit, not a factor, so that a player whom the user has slowed is not slowed twice."""
    at_once = max(LEAST_LIMIT, TOLERATED_HOLD / max(pace.mean_hold, TOLERATED_HOLD))
    counted = math.pow(LEAST_COUNTED_LIMIT, progress(pace.holds, IGNORED, MOST))
    late = _late_share(pace, k) if one_output and not pace.shares_weights else 1.0
    return min(lr, min(at_once, counted) * late * max(lr, 1.0))
