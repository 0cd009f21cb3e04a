"""The simplex and the l1 ball in the Euclidean geometry."""

import numpy as np
import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp.prox._host import numpy_can_read
from torch_gmp.prox._setup import Euclidean, inner


def _descending(x: Tensor) -> Tensor:
    if numpy_can_read(x):
        return torch.from_numpy(-np.sort(-x.numpy()))  # much faster, as it finds no indices
    return x.sort(-1, descending=True).values


def _descending_order(x: Tensor) -> Tensor:
    return torch.from_numpy(np.argsort(-x.numpy())) if numpy_can_read(x) else x.argsort(-1, descending=True)


def onto_simplex(x: Tensor, total: float = 1.0, metric: Tensor | None = None) -> Tensor:
    """Project each row onto {u >= 0, sum(u) = total}."""
    if metric is None:
        x = x - x.amax(-1, keepdim=True)  # keeps `total` from being lost in the sums of large entries
        sums = _descending(x).cumsum(-1)
        sizes = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
        return (x - ((sums - total) / sizes).amax(-1, keepdim=True)).clamp(min=0)
    give = 1 / (metric / metric.amax(-1, keepdim=True)).clamp(min=torch.finfo(x.dtype).eps)
    order = _descending_order(x / give)
    level = ((x.gather(-1, order).cumsum(-1) - total) / give.gather(-1, order).cumsum(-1)).amax(-1, keepdim=True)
    # The plain projection removes what rounding left in the sum.
    return onto_simplex((x - level * give).clamp(min=0), total)


def require_rows(setup: object, x: Tensor) -> None:
    if x.dim() == 0 or x.shape[-1] == 0:
        raise ValueError(f"{setup!r} needs a last dimension with at least one entry, not shape {tuple(x.shape)}.")


class Simplex(Euclidean):
    """Probability vectors along the last dimension.

    >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        require_rows(self, x)
        return onto_simplex(x, metric=metric)

    def support(self, g: Tensor) -> Tensor:
        return g.amax(-1).sum()

    def max_divergence(self, z: Tensor) -> float:
        return float(inner(z, z) + (1 - 2 * z.amin(-1)).sum()) / 2


class L1Ball(Euclidean):
    """sum(|x|) <= radius, over the whole tensor."""

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = _checks.number("radius", radius, above=0)

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        sizes = x.abs().reshape(-1)
        shrunk = onto_simplex(sizes, self.radius, None if metric is None else metric.reshape(-1))
        return torch.where(sizes.sum() <= self.radius, x, x.sign() * shrunk.view(x.shape))

    def support(self, g: Tensor) -> Tensor:
        return self.radius * g.abs().max()

    def max_divergence(self, z: Tensor) -> float:
        return (float(inner(z, z)) + self.radius * (self.radius + 2 * float(z.abs().max()))) / 2
