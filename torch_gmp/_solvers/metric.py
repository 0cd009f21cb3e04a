"""A Euclidean set in a diagonal metric, so that each entry has its own step size."""

import torch
from torch import Tensor

from torch_gmp.prox import Euclidean, Product, Setup
from torch_gmp.prox._setup import inner


class InMetric(Setup):
    """d(x) = sum(metric * x^2) / 2."""

    def __init__(self, plain: Setup, metric: Tensor) -> None:
        assert isinstance(plain, Euclidean)
        self.plain, self.metric = plain, metric

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        return self.project(torch.addcdiv(z, g, self.metric, value=-1 / M))

    def project(self, x: Tensor) -> Tensor:
        return self.plain.project(x, self.metric)

    def norm(self, x: Tensor) -> Tensor:
        return inner(x, self.metric * x).sqrt()

    def dual_norm(self, g: Tensor) -> Tensor:
        return inner(g, g / self.metric).sqrt()

    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        return self.norm(x - z).square() / 2


def plain_of(setup: Setup) -> Setup:
    return setup.plain if isinstance(setup, InMetric) else setup


def entry_weights(setup: Setup, like: Tensor) -> Tensor:
    """The diagonal of a setup's metric, flat, with the weights of its blocks."""
    if isinstance(setup, Product):
        parts = zip(setup.setups, setup.weights, setup.split(like), strict=True)
        return torch.cat([weight * entry_weights(part, piece) for part, weight, piece in parts])
    return (setup.metric if isinstance(setup, InMetric) else torch.ones_like(like)).reshape(-1)
