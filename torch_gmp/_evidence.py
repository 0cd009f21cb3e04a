"""Gaps computed from the iterates.

For any points w_i in Q and weights that sum to 1, monotonicity gives, for every u in Q,

    <g(u), x - u>  <=  sum_i weight_i <g(w_i), w_i - u>  =  <mean g, x - u> + covariance,

with x the weighted mean of the w_i. The middle term is the left side of Theorem 1, so its maximum over u is never
above Corollary 1's bound. It also bounds a saddle problem's duality gap. It holds whatever steps were taken.
"""

import math

import torch
from torch import Tensor

from torch_gmp._long import room_for, summed
from torch_gmp.prox._setup import Setup, inner, support_as_tensor


def accumulate(mean_x: Tensor, mean_g: Tensor, x: Tensor, g: Tensor, share: float) -> Tensor:
    """Move both means by `share` towards a new point, in place. Return its term for `next_covariance`."""
    term = summed(lambda x, g, mean_x, mean_g: inner(g - mean_g, x - mean_x), x, g, mean_x, mean_g)
    mean_x.lerp_(x, share)
    mean_g.lerp_(g, share)
    return term


def next_covariance(covariance: float, term: float, share: float) -> float:
    """Welford's update, which avoids subtracting two large sums."""
    return (1 - share) * (covariance + share * term)


def gap_terms(setup: Setup, x: Tensor, g: Tensor) -> Tensor | None:
    """max <g, x - u> over Q, and the error that one rounding of x and g can cause in it."""
    support = support_as_tensor(setup, torch.neg(g, out=room_for(g)))
    if support is None:
        return None
    rounding = torch.finfo(x.dtype).eps * (summed(lambda x, g: inner(g.abs(), x.abs()), x, g) + support.abs())
    return torch.stack([inner(g, x) + support, rounding])


def certified(gap: float, rounding: float, points: int) -> float:
    """Allow for rounding, which in a running mean of many points grows like a random walk."""
    return max(gap, 0.0) + rounding * (1 + math.sqrt(points) / 4)
