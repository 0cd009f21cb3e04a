"""The guard against a burst of gradients, in a network whose metric has the long memory.

That metric rises slowly, so a gradient far above the usual ones makes a stride of many usual ones. The next gradient is
then larger still, and the metric remembers the last of them for thousands of steps, which freezes the wreck.
"""

from torch_gmp._stochastic.rule import Pace

BURST = 5.0  # usual lengths, from which a gradient is cut
MEMORY = 400  # steps, as long as the metric's
# Of the usual square, at each cut. So large gradients that last, or keep coming back, soon count in full.
GROWTH = 2.0


def cut(pace: Pace, square: float, k: int) -> tuple[float, Pace]:
    """The share of step k's gradient to take in, given its squared length, and the pace that has seen it."""
    if not square:  # it says nothing of the scale of those to come
        return 1.0, pace
    usual = pace.usual_square
    if 0 < (limit := BURST**2 * usual) < square:
        # The further past the limit, the shorter it ends. Cut only to the limit, a burst can keep itself going.
        return limit / square, pace._replace(usual_square=GROWTH * usual)
    return 1.0, pace._replace(usual_square=usual + (square - usual) / min(k, MEMORY))
