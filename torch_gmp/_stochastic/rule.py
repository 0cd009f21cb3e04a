"""The constants and scalar parts of the minibatch rule. docs/stochastic-rule.md states it in full."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_gmp._sharding import keeps_rows_whole

MOMENTUM = 0.5  # unless a bounce lasts
METRIC_FLOOR = 1e-30  # added to g^2: far below any real gradient, so that the loss's scale does not matter
# The look-ahead, in strides. A long one damps a game's rotation, but makes a stiff loss bounce from side to side.
SHORTEST_LEAD = 1.0
LONGEST_LEAD = 1 / (1 - MOMENTUM)  # momentum lags one stride, and would cancel a look-ahead of only one
LEAD_RATE = 0.2
TOLERATED_BOUNCE = 0.2  # GANs train best with a little
# A layer's inputs often share a mean. Its loss is then stiffer along each row's mean by about the row's length.
WIDE = 32  # entries in a row, from which that stiffness is damped
MOST_KEPT = 1 / 8  # of the mean of a row's stride
KEPT_ENTRIES = 64  # a long row keeps this over its length. With less, the bounce hides, and comes back as a spike.
FULLY_STIFF = 0.5  # the fall of the lead from its longest at which the damping is in full
# At each tested step. Damping that ends as soon as it has calmed the bounce lets it come back as a spike.
STIFFNESS_FALL = 0.01
WIDEST = 1 << 16  # so that a row fits in the work buffers
FIRST_M = 10.0
SETTLING_STEPS = 2  # a loop clips its weights either before its first step, or after it
WARM_UP = 100  # steps. The first gradients push all weights of a unit one way, and a full step kills ReLUs.
# M moves slowly, so testing at every step would double a step's cost for nothing.
TEST_EVERY = 4
GROWTH = 2.0
AVERAGE_POWER = 8  # step k counts like k^8, so the average forgets the start
LEAST_AVERAGE_SHARE = 0.002  # below this, float32 rounds the average's moves away
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # its multiples spread evenly over the phases of any cycle, such as a bounce


class Memory(NamedTuple):
    """The share of the second moment that is kept."""

    on_rise: float  # at each gradient that exceeds it
    on_test: float  # at each tested step


# A metric that follows a fading gradient closely keeps taking full steps, and lets a GAN's generator run away while the
# discriminator is saturated. It also gives rare events less than their weight.
LONG_MEMORY = Memory(0.995, 0.99)
# The gradients of shared weights can come in bursts, and a long memory of one all but freezes the weights it hit.
SHORT_MEMORY = Memory(0.9, 0.9)
# A discriminator with steady gradients loses by this memory. Giving it to the generator too can undo the gain.
SHORTEST_MEMORY = SHORT_MEMORY._replace(on_test=0.66)


class Test(NamedTuple):
    """A tested step's sums over a group, with dw the old stride and m the old momentum."""

    lhs: float  # of test (13)
    squares: float
    reach: float  # the radius squared, in the metric
    surprise: float  # <g - m, dw>
    expected: float  # <m, dw>

    @property
    def held(self) -> float:
        """The slope along the stride, over the one that was expected. It is negative if the slope reversed."""
        return 1 + self.surprise / self.expected

    @property
    def held_within_one(self) -> float:
        return min(max(self.held, -1.0), 1.0)


class Pace(NamedTuple):
    """What the tests have found, for a group's next step. Its "next_M" holds these as a plain tuple."""

    M: float = FIRST_M
    lead: float = SHORTEST_LEAD
    old_lead: float = SHORTEST_LEAD  # the lead that the weights now have
    past_stiffness: float = 0.0  # from earlier bounces, fading
    # The next four are settled at the group's first step.
    shares_weights: bool = False  # between positions, as a convolutional network or a transformer does
    multilayer: bool = False
    deep_convolutional: bool = False
    guarded: bool = False  # against bursts
    usual_square: float = 0.0  # of the gradient's length, if guarded
    clipped: bool = False  # found at its first or second step
    bounces: float = 0.0  # a count, which rises while the gradient keeps reversing
    has_embedding: bool = False  # in a fully connected network; settled at the group's first step
    mean_hold: float = 0.0  # the recent mean of `Test.held`, in a network that can chase its rival
    holds: float = 0.0  # a count, which rises while its slope keeps holding
    offset_width: int = 0  # of a first layer whose inputs were found to lie far to one side of zero
    multipliers: bool = False  # from the first step until an entry is negative. Only such a group keeps the next three.
    recent_push: float = 0.0  # a short mean of the gradient's length
    past_push: float = 0.0  # and a long one
    steadiness: float = 1.0  # the recent mean of `Test.held`, which noise lowers
    held_square: float = 0.0  # the second moment of the gradient's length, in a deep convolutional discriminator
    forgetting: int = 0  # the steps for which it will still forget a burst sooner
    narrow_input: bool = False  # the first layer has few inputs and starts large; settled at the group's first step

    @property
    def stiffness(self) -> float:
        return max(stiffness_at(self.lead), self.past_stiffness)

    @property
    def guarded_fully_connected(self) -> bool:
        return self.guarded and not self.shares_weights

    @property
    def shallow_convolutional(self) -> bool:
        return self.shares_weights and not (self.deep_convolutional or self.guarded)  # a transformer is guarded

    @property
    def memory(self) -> Memory:
        if self.forgetting:
            return SHORTEST_MEMORY
        return SHORT_MEMORY if self.shares_weights else LONG_MEMORY


@dataclass(frozen=True)
class Step:
    """What a group's tensors share in one step."""

    rate: float
    momentum: float
    sign: float  # -1 for a max player, whose momentum keeps the sign of the loss's gradient
    weight_decay: float
    fresh: bool
    tested: bool
    old_lead: float  # how many strides the parameters are ahead of z before the step
    lead: float  # and after it
    stiffness: float  # from 0 to 1
    memory: Memory
    grad_share: float  # below 1 in a burst

    @property
    def fall(self) -> float:
        return self.memory.on_test if self.tested else 1.0

    @property
    def rise(self) -> float:
        return 1 - self.memory.on_rise

    def momentum_bias(self, n: int) -> float:
        return 1 - self.momentum**n if n else 1.0

    def metric_bias(self, n: int) -> float:
        return math.sqrt(1 - self.memory.on_rise**n)

    def damping(self, width: int) -> float:
        """The share of its mean that a row's stride loses."""
        return 1 - math.pow(min(MOST_KEPT, KEPT_ENTRIES / width), self.stiffness) if width else 0.0

    def gradients(self, k: int) -> int:
        """How many gradients a tensor has taken in by the end of its step k."""
        return 2 * k if self.fresh else k

    def gain(self, n: int) -> float:
        """After n gradients, the stride is gain * radius * momentum / sqrt(second moment)."""
        return -self.sign * self.rate * self.metric_bias(n) / self.momentum_bias(n)


def damped_width(param: Tensor, offset_width: int) -> int:
    """The length of a real matrix's rows, if it is wide or `offset_width`, and each is in one process. Otherwise 0."""
    width = param.shape[1] if param.dim() == 2 and not param.is_complex() and keeps_rows_whole(param) else 0
    return width if width <= WIDEST and (width >= WIDE or width == offset_width) else 0


def progress(value: float, start: float, end: float) -> float:
    """From 0 at `start` to 1 at `end`, and level beyond them."""
    return min(max((value - start) / (end - start), 0.0), 1.0)


def rate(lr: float, M: float, k: int) -> float:
    return lr / M * min(1.0, k / WARM_UP)


def average_share(k: int) -> float:
    """Late in a run, only some steps count, and each counts for more."""
    share = (AVERAGE_POWER + 1) / (k + AVERAGE_POWER)
    counts = k * GOLDEN_RATIO % 1 < share / LEAST_AVERAGE_SHARE
    return max(share, LEAST_AVERAGE_SHARE) if counts else 0.0


def next_M(M: float, test: Test) -> float:
    """Raise M by the amount that test (13) is violated, relative to the reach."""
    violation = test.lhs - M / 2 * test.squares
    return M + GROWTH * violation / (test.reach + test.squares / 2) if violation > 0 else M


def next_lead(lead: float, test: Test) -> float:
    """Look further ahead while the slope along the stride holds, and less far while it reverses."""
    return min(max(lead + LEAD_RATE * (test.held_within_one + TOLERATED_BOUNCE), SHORTEST_LEAD), LONGEST_LEAD)


def stiffness_at(lead: float) -> float:
    """From 0 to 1. A shortened lead is the sign of a stiff loss."""
    return min(1.0, (LONGEST_LEAD - lead) / FULLY_STIFF)


def next_pace(pace: Pace, test: Test) -> Pace:
    M = next_M(pace.M, test)
    if not test.expected:  # no stride, so no slope along it
        return pace._replace(M=M)
    lead = next_lead(pace.lead, test)
    at_bounce = stiffness_at(lead) if lead <= pace.lead else 0.0
    past_stiffness = max(pace.past_stiffness - STIFFNESS_FALL, at_bounce)
    return pace._replace(M=M, lead=lead, old_lead=pace.lead, past_stiffness=past_stiffness)
