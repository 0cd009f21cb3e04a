"""The benchmark's two-player games. Each player minimises its own loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from examples.common.classes import ByClass, class_losses
from examples.common.networks import mlp
from torch_gmp import prox

Scores = dict[str, float]  # "score" comes first, and lower is better
Losses = tuple[Callable[[nn.Module, Tensor], Tensor], Callable[[nn.Module, Tensor, Tensor], Tensor]]  # G's and D's


def percent_error(estimate: Tensor, solution: Tensor) -> Scores:
    return {"score": float(100 * (estimate - solution).norm() / solution.norm())}


class Game(ABC):
    """`forward` is the min player's pass, and both losses are computed from its result."""

    min_player: nn.Module
    max_player: nn.Module
    max_prox: prox.Setup | None = None

    @abstractmethod
    def forward(self) -> Tensor: ...

    @abstractmethod
    def min_loss(self, output: Tensor) -> Tensor: ...

    def max_loss(self, output: Tensor) -> Tensor:
        """By default, the game is zero-sum."""
        return -self.min_loss(output)

    @abstractmethod
    def scores(self) -> Scores: ...

    def project(self) -> None:  # noqa: B027
        """Bring the max player back to its set, where no prox does."""


class Gan(Game):
    def __init__(
        self,
        players: tuple[nn.Module, nn.Module],
        losses: Losses,
        real: Callable[[int], Tensor],
        judge: Callable[[Tensor], Scores],
        latent: int,
        batch: int,
    ) -> None:
        self.min_player, self.max_player = players
        self._losses, self._real, self._judge, self._latent, self._batch = losses, real, judge, latent, batch

    def forward(self) -> Tensor:
        fake: Tensor = self.min_player(torch.randn(self._batch, self._latent))
        return fake

    def min_loss(self, output: Tensor) -> Tensor:
        return self._losses[0](self.max_player, output)

    def max_loss(self, output: Tensor) -> Tensor:
        return self._losses[1](self.max_player, self._real(self._batch), output)

    def scores(self) -> Scores:
        # BatchNorm uses batch statistics, which is fair to averaged weights too.
        return self._judge(torch.cat([self.min_player(torch.randn(250, self._latent)) for _ in range(20)]))


class ClippedGan(Gan):
    """The first WGAN. The loop clips the critic for every method, as a script that was written for Adam would."""

    BOUND = 0.01

    def project(self) -> None:
        for param in self.max_player.parameters():
            param.detach().clamp_(-self.BOUND, self.BOUND)


def clipped_critic(D: nn.Module, real: Tensor, fake: Tensor) -> Tensor:
    loss: Tensor = D(fake).mean() - D(real).mean()
    return loss


class Classifier(Game):
    """A zero-sum game on the vector of class losses."""

    def __init__(self, data: ByClass, batch: int, max_start: Tensor) -> None:
        self._data, self._per_class = data, max(1, batch // data.classes)
        self._dual = nn.Parameter(max_start)
        self.min_player, self.max_player = mlp(data.pixels, 64, data.classes), nn.ParameterList([self._dual])

    def forward(self) -> Tensor:
        return class_losses(self.min_player, self._data.batch(self._per_class))

    def _all_losses(self) -> Tensor:
        return class_losses(self.min_player, self._data.images)


class GroupRobust(Classifier):
    """Optimizers without a prox train logits, since Adam's step and then a projection barely moves on a simplex."""

    def __init__(self, data: ByClass, batch: int, with_prox: bool) -> None:
        super().__init__(data, batch, torch.full((data.classes,), 1 / data.classes))
        self.max_prox = prox.Entropy() if with_prox else None

    def min_loss(self, output: Tensor) -> Tensor:
        return (self._dual if self.max_prox else self._dual.softmax(0)) @ output

    def scores(self) -> Scores:
        losses = self._all_losses()
        return {"score": float(losses.max()), "mean loss": float(losses.mean())}


class FullBatch(GroupRobust):
    """Every step sees all the images. A ridge keeps the network from fitting so few exactly."""

    RIDGE = 0.01

    def _all_losses(self) -> Tensor:
        squares = sum(param.square().sum() for param in self.min_player.parameters())
        return super()._all_losses() + self.RIDGE / 2 * squares

    def forward(self) -> Tensor:
        return self._all_losses()


class Constrained(Classifier):
    PENALTY = 2.0  # above the optimal multipliers, so that the score is an exact penalty

    def __init__(self, data: ByClass, batch: int, protected: list[int], limit: float) -> None:
        super().__init__(data, batch, torch.zeros(len(protected)))
        self._protected, self._limit = protected, limit
        self.max_prox = prox.NonNegative()

    def min_loss(self, output: Tensor) -> Tensor:
        return output.mean() + self._dual @ (output[self._protected] - self._limit)

    def project(self) -> None:
        self._dual.detach().clamp_(min=0)

    def scores(self) -> Scores:
        losses = self._all_losses()
        mean, violation = float(losses.mean()), float((losses[self._protected] - self._limit).clamp(min=0).sum())
        return {"score": mean + self.PENALTY * violation, "mean loss": mean, "violation": violation}
