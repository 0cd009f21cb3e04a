"""Euclidean balls around the origin."""

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._long import room_for
from torch_gmp.prox._setup import Euclidean, inner

NEWTON_STEPS = 16  # a fixed count, so that no value is read back from the device


def _multiplier(x: Tensor, metric: Tensor) -> Tensor:
    """The least t >= 0 that brings x / (1 + t / metric) into the unit ball.

    Newton's method on the inverse of that length rises to it from below.
    """
    scaled, metric = (x * metric).reshape(-1), metric.expand_as(x).reshape(-1)
    t, one = x.new_zeros(()), x.new_ones(())
    for _ in range(NEWTON_STEPS):
        shifted = metric + t
        shrunk = scaled / shifted
        squared = torch.dot(shrunk, shrunk)
        slope = torch.dot(shrunk, shrunk / shifted) / squared
        t = torch.fmax(t, torch.addcdiv(t, squared.sqrt() - one, slope))  # which passes over the origin's NaN
    return t


def onto_ball(x: Tensor, radius: float, metric: Tensor | None = None) -> Tensor:
    if metric is not None:
        relative = (metric / metric.max()).clamp(min=torch.finfo(x.dtype).tiny ** 0.25)
        x = x / (1 + _multiplier(x / radius, relative) / relative)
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
