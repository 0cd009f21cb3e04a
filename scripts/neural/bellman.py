"""A policy's value as a saddle point: a game whose critic falls silent at the solution."""

import torch
from torch import Tensor

from examples.common.networks import mlp
from scripts.neural.games import Game, Scores, percent_error

DISCOUNT = 0.9
PERSISTENCE = 0.8  # the share of a state's variance that the next state keeps. Noise makes up the rest.


class Bellman(Game):
    """A state turns and drifts at random, and costs its squared length. The critic estimates the Bellman residual.

    Minimising the squared residual itself would need two next states for each state.
    """

    def __init__(self, dimensions: int, batch: int) -> None:
        self._dimensions, self._batch = dimensions, batch
        self._turn = torch.linalg.matrix_exp(_skew(dimensions) / 2)
        self.min_player, self.max_player = mlp(dimensions, 64, 64, 1), mlp(dimensions, 64, 64, 1)

    def forward(self) -> Tensor:
        """Each row is a state, and then its residual."""
        states, noise = torch.randn(2, self._batch, self._dimensions)
        following = PERSISTENCE**0.5 * states @ self._turn + (1 - PERSISTENCE) ** 0.5 * noise
        residuals = _cost(states) + DISCOUNT * self.min_player(following) - self.min_player(states)
        return torch.cat([states, residuals], dim=1)

    def min_loss(self, output: Tensor) -> Tensor:
        estimates: Tensor = self.max_player(output[:, :-1].detach())
        return (estimates * (output[:, -1:] - estimates / 2)).mean()

    def solution(self, states: Tensor) -> Tensor:
        from_noise = DISCOUNT / (1 - DISCOUNT) * (1 - PERSISTENCE) * self._dimensions
        return (_cost(states) + from_noise) / (1 - DISCOUNT * PERSISTENCE)

    def scores(self) -> Scores:
        states = torch.randn(5000, self._dimensions)
        return percent_error(self.min_player(states), self.solution(states))


def _cost(states: Tensor) -> Tensor:
    return states.square().sum(1, keepdim=True)


def _skew(size: int) -> Tensor:
    upper = torch.ones(size, size).triu(1)
    return upper - upper.T
