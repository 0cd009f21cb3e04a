"""Euclidean balls around the origin."""

import numpy as np
import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._long import room_for
from torch_gmp.prox._host import numpy_can_read
from torch_gmp.prox._setup import Euclidean, inner

NEWTON_STEPS = 16  # all are taken on a device, so that no value is read back from it


def _pulled_in(x: Tensor, radius: float, metric: Tensor) -> Tensor:
    """x / (1 + t / metric), for the least t >= 0 that brings it into the ball.

    Newton's method on the inverse of that length rises to t from below.
    """
    relative = (metric / metric.max()).clamp(min=torch.finfo(x.dtype).tiny ** 0.25)
    scaled, weights = (x / radius * relative).reshape(-1), relative.expand_as(x).reshape(-1)
    t, one = x.new_zeros(()), x.new_ones(())
    for _ in range(NEWTON_STEPS):
        shifted = weights + t
        shrunk = scaled / shifted
        squared = torch.dot(shrunk, shrunk)
        slope = torch.dot(shrunk, shrunk / shifted) / squared
        t = torch.fmax(t, torch.addcdiv(t, squared.sqrt() - one, slope))  # which passes over the origin's NaN
    return x / (1 + t / relative)


@np.errstate(all="ignore")  # a NaN ends the loop, and is passed on
def _pulled_in_on_host(x: np.ndarray, radius: float, metric: np.ndarray) -> np.ndarray:
    """The same, but it ends once x is in the ball to within rounding. It uses no BLAS, whose threads fight torch's."""
    limits, squares = np.finfo(x.dtype), np.square(x / radius)
    squared, enough = squares.sum(), 1 + 8 * limits.eps
    if not squared > enough:
        return x
    relative = np.maximum(metric / metric.max(), limits.tiny**0.25)
    scaled, shifted, t = x / radius * relative, relative, 0.0
    for _ in range(NEWTON_STEPS):
        step = (np.sqrt(squared) - 1) * (squared / (squares / shifted).sum())
        if not (squared > enough and step > 0):
            break
        t += step
        shifted = relative + t
        squares = np.square(scaled / shifted)
        squared = squares.sum()
    return np.asarray(x / (1 + t / relative))


def onto_ball(x: Tensor, radius: float, metric: Tensor | None = None) -> Tensor:
    if metric is not None and numpy_can_read(x, metric):
        x = torch.from_numpy(_pulled_in_on_host(x.numpy(), radius, metric.numpy()))
    elif metric is not None:
        x = _pulled_in(x, radius, metric)
    return x * _shrinkage(x, radius)


def _shrinkage(x: Tensor, radius: float) -> Tensor:
    length = inner(x, x).sqrt()
    # A length that overflows must give NaN, which is a rejected trial, and not the origin.
    return (radius / length).clamp(max=1) + 0 * length


class Ball(Euclidean):
    """|x| <= radius, over the whole tensor.

    >>> Ball(1.0).project(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = _checks.number("radius", radius, above=0)

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        return onto_ball(x, self.radius, metric)

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        moved = torch.add(z, g, alpha=-1 / M, out=room_for(z, g))
        if type(self).project is not Ball.project or moved.requires_grad:
            return self.project(moved)
        return moved.mul_(_shrinkage(moved, self.radius))  # which saves a temporary

    def support(self, g: Tensor) -> Tensor:
        return self.radius * self.norm(g)

    def max_divergence(self, z: Tensor) -> float:
        return (self.radius + float(self.norm(z))) ** 2 / 2


class NonNegativeBall(Ball):
    """x >= 0 and |x| <= radius: a home for bounded Lagrange multipliers."""

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        return super().project(x.clamp(min=0), metric)

    def support(self, g: Tensor) -> Tensor:
        return super().support(g.clamp(min=0))

    def max_divergence(self, z: Tensor) -> float:
        # The farthest point is the origin, or on the axis of z's least entry.
        return (float(inner(z, z)) + max(0.0, self.radius * (self.radius - 2 * float(z.min())))) / 2
