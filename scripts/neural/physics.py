"""Two games whose solution is that of Poisson's equation."""

import math

import torch
from torch import Tensor, nn

from examples.common.networks import mlp
from scripts.neural.games import Game, Scores, percent_error

POINTS = 128  # inside the interval, besides its two ends


def _tanh_mlp(*widths: int) -> nn.Sequential:
    return nn.Sequential(*(nn.Tanh() if isinstance(layer, nn.ReLU) else layer for layer in mlp(*widths)))


def _slope(values: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


class Poisson(Game):
    """A self-adaptive physics-informed network: a game with no noise, and with a badly conditioned loss.

    Solve u'' = -k^2 sin(k x) on [-1, 1], with u = 0 at the ends. The max player weighs each point's residual.
    """

    def __init__(self, waves: int) -> None:
        self._k, self._weights = waves * math.pi, nn.Parameter(torch.rand(POINTS + 2))
        self.min_player, self.max_player = _tanh_mlp(1, 32, 32, 32, 1), nn.ParameterList([self._weights])

    def forward(self) -> Tensor:
        x = torch.linspace(-1, 1, POINTS + 2, requires_grad=True)
        u = self.min_player(x[:, None])[:, 0]
        residual = _slope(_slope(u, x), x) + self._k**2 * (self._k * x).sin()
        return torch.cat([residual[1:-1], u[[0, -1]]])

    def min_loss(self, output: Tensor) -> Tensor:
        inside, ends = (self._weights * output).square().split(POINTS)
        return inside.mean() + ends.mean()

    def scores(self) -> Scores:
        x = torch.linspace(-1, 1, 1000)[:, None]
        return percent_error(self.min_player(x), (self._k * x).sin())


class WeakPoisson(Game):
    """Solve -Δu = f in a cube, with u = 0 on its faces. The max player is the weak form's test function."""

    def __init__(self, dimensions: int, batch: int) -> None:
        self._dimensions, self._batch = dimensions, batch
        self.min_player, self.max_player = _tanh_mlp(dimensions, 40, 40, 1), _tanh_mlp(dimensions, 40, 40, 1)

    def _points(self, count: int) -> Tensor:
        return 2 * torch.rand(count, self._dimensions) - 1

    def forward(self) -> Tensor:
        """Each row is a point, and then u's slope there."""
        x = self._points(self._batch).requires_grad_()
        return torch.cat([x, _slope(_pinned(self.min_player, x), x)], dim=1)

    def min_loss(self, output: Tensor) -> Tensor:
        points, slope = output.chunk(2, dim=1)
        x = points.detach().requires_grad_()
        test, source = _pinned(self.max_player, x), self._dimensions * math.pi**2 * self.solution(points.detach())
        test_slope = _slope(test, x)
        return ((test_slope * (slope - test_slope / 2)).sum(1) - source * test).mean()

    def solution(self, x: Tensor) -> Tensor:
        return (math.pi * x).sin().prod(1)

    def scores(self) -> Scores:
        x = self._points(5000)
        return percent_error(_pinned(self.min_player, x), self.solution(x))


def _pinned(network: nn.Module, x: Tensor) -> Tensor:
    """The network's values, brought to 0 on the cube's faces."""
    values: Tensor = network(x)[:, 0]
    return values * (1 - x.square()).prod(1)
