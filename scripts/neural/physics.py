"""A self-adaptive physics-informed network: a game with no noise, and with a badly conditioned loss."""

import math

import torch
from torch import Tensor, nn

from examples.common.networks import mlp
from scripts.neural.games import Game, Scores, percent_error

POINTS = 128  # inside the interval, besides its two ends


class Poisson(Game):
    """Solve u'' = -k^2 sin(k x) on [-1, 1], with u = 0 at the ends. The max player weighs each point's residual."""

    def __init__(self, waves: int) -> None:
        self._k, self._weights = waves * math.pi, nn.Parameter(torch.rand(POINTS + 2))
        layers = (nn.Tanh() if isinstance(layer, nn.ReLU) else layer for layer in mlp(1, 32, 32, 32, 1))
        self.min_player, self.max_player = nn.Sequential(*layers), nn.ParameterList([self._weights])

    def forward(self) -> Tensor:
        x = torch.linspace(-1, 1, POINTS + 2, requires_grad=True)
        u = self.min_player(x[:, None])[:, 0]
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        residual = curvature + self._k**2 * (self._k * x).sin()
        return torch.cat([residual[1:-1], u[[0, -1]]])

    def min_loss(self, output: Tensor) -> Tensor:
        inside, ends = (self._weights * output).square().split(POINTS)
        return inside.mean() + ends.mean()

    def scores(self) -> Scores:
        x = torch.linspace(-1, 1, 1000)[:, None]
        return percent_error(self.min_player(x), (self._k * x).sin())
