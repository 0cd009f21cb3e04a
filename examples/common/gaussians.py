"""Mixtures of narrow Gaussians in the plane, and how well a sample covers one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Mixture:
    centres: Tensor
    std: float

    def sample(self, count: int) -> Tensor:
        return self.centres[torch.randint(len(self.centres), (count,))] + self.std * torch.randn(count, 2)

    def coverage(self, points: Tensor) -> tuple[int, float]:
        """Return the modes covered and the share of good points.

        A point is good within 3 std of a centre. A mode is covered when its good points
        number at least a tenth of its fair share.
        """
        distance, nearest = torch.cdist(points, self.centres).min(dim=1)
        good = distance < 3 * self.std
        counts = nearest[good].bincount(minlength=len(self.centres))
        return int((counts >= 0.1 * len(points) / len(self.centres)).sum()), float(good.float().mean())


def _with_unit_variance(centres: Tensor, std: float) -> Mixture:
    scale = float(centres.square().mean().sqrt())
    return Mixture(centres / scale, std / scale)


def ring(modes: int = 8, radius: float = 2.0, std: float = 0.05) -> Mixture:
    angles = torch.arange(modes) * (2 * math.pi / modes)
    return _with_unit_variance(radius * torch.stack([angles.cos(), angles.sin()], dim=1), std)


def grid(rows: int = 5, columns: int = 5, spacing: float = 2.0, std: float = 0.05) -> Mixture:
    points = torch.cartesian_prod(torch.arange(rows), torch.arange(columns)).float()
    return _with_unit_variance(spacing * (points - points.mean(dim=0)), std)
