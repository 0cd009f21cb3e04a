"""The constants and scalar parts of the minibatch rule. docs/optimizers.md states it in full."""

import statistics
from dataclasses import dataclass

MOMENTUM = 0.5
METRIC_MEMORY = 0.99
# The metric rises fast and falls slowly. One that follows a fading gradient closely keeps taking full steps,
# and lets a GAN's generator run away while the discriminator is saturated.
METRIC_FALL = 0.99  # at each tested step
METRIC_FLOOR = 1e-30  # added to g^2: far below any real gradient, so that the loss's scale does not matter
# Momentum lags one step behind the gradient, and would cancel a look-ahead of only one step.
LEAD = 1 / (1 - MOMENTUM)
FIRST_M = 10.0
# M moves slowly, so testing at every step would double a step's cost for nothing.
TEST_EVERY = 4
GROWTH = 2.0
AVERAGE_POWER = 8  # step k counts like k^8, so the average forgets the start

NO_SCALE = 1e-3  # weights with a smaller rms say nothing about how far they must move
DEFAULT_RADIUS = 1e-2


@dataclass(frozen=True)
class Step:
    """What a group's tensors share in one step."""

    rate: float  # lr / M
    sign: float  # -1 for a max player, whose momentum keeps the sign of the loss's gradient
    weight_decay: float
    fresh: bool
    tested: bool

    @property
    def lead(self) -> float:
        """How many strides the parameters are held ahead of z between steps."""
        return 0.0 if self.fresh else LEAD

    @property
    def fall(self) -> float:
        return METRIC_FALL if self.tested else 1.0

    def gradients(self, k: int) -> int:
        """How many gradients a tensor has taken in by the end of its step k."""
        return 2 * k if self.fresh else k

    def gain(self, n: int) -> float:
        """After n gradients, the stride is gain * radius * momentum / sqrt(second moment)."""
        return -self.sign * self.rate * metric_bias(n) / momentum_bias(n)


def momentum_bias(n: int) -> float:
    return 1 - MOMENTUM**n if n else 1.0


def metric_bias(n: int) -> float:
    return float((1 - METRIC_MEMORY**n) ** 0.5)


def average_share(k: int) -> float:
    return (AVERAGE_POWER + 1) / (k + AVERAGE_POWER)


def first_radius(rms: float, rms_in_group: list[float]) -> float:
    """A tensor's own scale, or its group's typical one if it starts near zero."""
    if rms >= NO_SCALE:
        return rms
    return statistics.median_low([other for other in rms_in_group if other >= NO_SCALE] or [DEFAULT_RADIUS])


def next_radius(radius: float, rms: float) -> float:
    """Without growth, a start near zero would never get anywhere."""
    return max(radius, rms / 2)


def next_M(M: float, lhs: float, squares: float, reach: float) -> float:
    """Raise M by the amount that test (13) is violated, relative to `reach`, the radius squared in the metric."""
    violation = lhs - M / 2 * squares
    return M + GROWTH * violation / (reach + squares / 2) if violation > 0 else M
