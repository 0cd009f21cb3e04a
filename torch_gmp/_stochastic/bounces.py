"""Calming a bounce that lasts, as it does where there is little noise.

The step then sits at the limit that the stiffest direction allows. Every gradient reverses the last, the metric holds
the bounce's size, and the flat directions crawl. More momentum raises that limit, and shorter steps shrink the rest.
"""

import math

from torch_gmp._stochastic.rule import MOMENTUM, Step, Test, progress

FULL_REVERSAL = -(1 + MOMENTUM) / (1 - MOMENTUM)  # `Test.held` where each gradient is the opposite of the last
TOLERATED_REVERSAL = FULL_REVERSAL / 2  # minibatch noise keeps the mean above this
PARTIAL_REVERSAL = -2.0  # a GAN with a large batch comes near this, and more momentum would hurt it
# Two shares of the metric's square. Momentum feeds a game's rotation, and can throw it off its solution.
FAINT = 0.03  # a bounce below this counts for less, since rounding errors bounce too
SWING = 0.01  # a momentum above this is steep. On a slope that holds, that is the start of such a throw
# The count passes these in turn. A faster rise ends the bounce by itself, and so gets nowhere.
IGNORED, MOMENTUM_RISEN, MOST = 40.0, 340.0, 940.0
MOST_MOMENTUM = 0.97
LEAST_STEP_SHARE = 0.1  # a kink bounces at any step, so without a floor the steps would stall


def momentum(count: float) -> float:
    longest = (1 - MOST_MOMENTUM) / (1 - MOMENTUM)
    return 1 - (1 - MOMENTUM) * math.pow(longest, progress(count, IGNORED, MOMENTUM_RISEN))


def step_share(count: float) -> float:
    return math.pow(LEAST_STEP_SHARE, progress(count, MOMENTUM_RISEN, MOST))


def next_count(count: float, test: Test, step: Step) -> float:
    if not test.expected:
        return count
    held = min(max(test.held, FULL_REVERSAL), 1.0)
    slope = abs(test.expected)
    full_slope = step.rate * test.reach  # of a momentum as large as the metric
    left_of_bounce = (1 - step.momentum) / (1 + step.momentum)  # momentum averages the rest out
    faint_slope = FAINT * full_slope * left_of_bounce**2
    if held < 0 and slope < faint_slope:
        held *= slope / faint_slope
    steep = slope > SWING * full_slope
    if steep and count < IGNORED:  # noise would keep the slope steep, so here only an almost pure bounce is trusted
        held = max(held, FULL_REVERSAL * progress(test.held, PARTIAL_REVERSAL, FULL_REVERSAL))
    most = (count + IGNORED) / 2 if held > 0 and steep else MOST
    return min(max(count + TOLERATED_REVERSAL - held, 0.0), most)
