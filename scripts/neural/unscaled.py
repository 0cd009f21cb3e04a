"""A GAN on a table whose columns were not standardised."""

import torch
from torch import Tensor

from examples.common import losses
from examples.common.networks import mlp
from scripts.neural.games import Gan, Scores

LATENT = 8
CLUSTERS = 3
MEAN = 20.0
DIRECTIONS = 200


class Table:
    """Clusters of correlated rows, far from the origin. They depend only on the number of columns."""

    def __init__(self, columns: int) -> None:
        fixed = torch.Generator().manual_seed(columns)
        self._centres = MEAN + 4 * torch.randn(CLUSTERS, columns, generator=fixed)
        self._mixing = torch.randn(columns, columns, generator=fixed) / columns**0.5

    def sample(self, count: int) -> Tensor:
        centres = self._centres[torch.randint(CLUSTERS, (count,))]
        return centres + torch.randn_like(centres) @ self._mixing

    def judge(self, rows: Tensor) -> Scores:
        return {"score": sliced_wasserstein(rows, self.sample(len(rows)))}


def sliced_wasserstein(first: Tensor, second: Tensor) -> float:
    """The mean, over random directions, of the distance between the two samples' quantiles."""
    directions = torch.nn.functional.normalize(torch.randn(first.shape[1], DIRECTIONS), dim=0)
    return float(((first @ directions).msort() - (second @ directions).msort()).abs().mean())


def unscaled_gan(columns: int, batch: int) -> Gan:
    table, players = Table(columns), (mlp(LATENT, 64, 64, columns), mlp(columns, 64, 64, 1))
    pair = losses.non_saturating_generator, losses.logistic_discriminator
    return Gan(players, pair, table.sample, table.judge, LATENT, batch)
