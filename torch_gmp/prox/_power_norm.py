"""Geometries for norms that sum n magnitudes: row lengths (l1/l2) or singular values (nuclear).

The prox-function is d(x) = C |magnitudes|_p^2 / 2 with p = 1 + 1 / ln(n). Half a squared p-norm is
(p - 1)-strongly convex in that norm, and |a|_1 <= n^(1 - 1/p) |a|_p, so C = n^(2 - 2/p) / (p - 1) makes d
1-strongly convex in the sum of magnitudes. C is at most e^2 ln(n).
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._autocast import unlowered_matmul
from torch_gmp.prox._setup import Setup, inner
from torch_gmp.prox._simplex import L1Ball

Rebuild = Callable[[Tensor], Tensor]


def _constants(n: int) -> tuple[float, float]:
    p = 1 + 1 / max(1.0, math.log(n))
    return p, n ** (2 - 2 / p) / (p - 1)


def _half_square_gradient(sizes: Tensor, p: float) -> Tensor:
    """The gradient of |sizes|_p^2 / 2 along the last dimension, scaled so that powers cannot overflow."""
    top = sizes.amax(-1, keepdim=True)
    unit = sizes / top.clamp(min=torch.finfo(sizes.dtype).tiny)
    return top * unit ** (p - 1) * (unit**p).sum(-1, keepdim=True).clamp(min=1) ** (2 / p - 1)


def _primal_within(dual: Tensor, q: float, radius: float) -> Tensor:
    """Map dual magnitudes back, first lowering all by the least amount that brings their sum within `radius`."""

    def lowered(amount: Tensor) -> Tensor:
        return _half_square_gradient((dual - amount).clamp(min=0), q)

    low, width = dual.new_zeros(()), dual.max()
    free = lowered(low)
    if free.sum() <= radius:
        return free
    sections = 32
    ticks = torch.arange(1, sections, dtype=dual.dtype, device=dual.device)[:, None]
    for _ in range(math.ceil(-math.log(torch.finfo(dual.dtype).eps, sections))):
        width = width / sections
        low = low + width * (lowered(low + width * ticks).sum(-1) > radius).sum()
    sizes = lowered(low)
    return sizes * (radius / sizes.sum())


class _PowerNorm(Setup):
    def __init__(self, radius: float) -> None:
        self.radius = _checks.number("radius", radius, above=0, allow_inf=True)
        self._centre: Tensor | float = 0.0

    @abstractmethod
    def _split(self, x: Tensor) -> tuple[Tensor, Rebuild]:
        """The magnitudes of `x`, and a function that puts other magnitudes in their place."""

    def _gradient(self, x: Tensor) -> Tensor:
        sizes, rebuild = self._split(x - self._centre)
        p, scale = _constants(len(sizes))
        return rebuild(scale * _half_square_gradient(sizes, p))

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        dual, rebuild = self._split(self._gradient(z) - g / M)
        p, scale = _constants(len(dual))
        return self._centre + rebuild(_primal_within(dual / scale, p / (p - 1), self.radius))

    def project(self, x: Tensor) -> Tensor:
        sizes, rebuild = self._split(x)
        return rebuild(L1Ball(self.radius).project(sizes)) if sizes.sum() > self.radius else x

    def norm(self, x: Tensor) -> Tensor:
        return self._split(x)[0].sum()

    def dual_norm(self, g: Tensor) -> Tensor:
        return self._split(g)[0].max()

    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        # d is homogeneous of degree 2, so d(x) = <grad d(x), x> / 2.
        at_z, at_x = self._gradient(z), self._gradient(x)
        return (inner(at_x, x - self._centre) - inner(at_z, z - self._centre)) / 2 - inner(at_z, x - z)

    def support(self, g: Tensor) -> Tensor | None:
        return None if math.isinf(self.radius) else self.radius * self.dual_norm(g)

    def max_divergence(self, z: Tensor) -> float:
        if math.isinf(self.radius):
            return math.inf
        at_z = self._gradient(z)
        return self.omega(z) * self.radius**2 / 2 + float(inner(at_z, z) / 2 + self.radius * self.dual_norm(at_z))

    def omega(self, x: Tensor) -> float:
        return _constants(len(self._split(x)[0]))[1]

    def centred_at(self, centre: Tensor) -> Setup:
        if math.isfinite(self.radius):
            return super().centred_at(centre)
        moved = copy.copy(self)
        moved._centre = centre
        return moved


class L1L2(_PowerNorm):
    """The ball of the norm sum_i |x[i]|_2, or the whole space by default. For a vector, that is the l1 norm."""

    def __init__(self, radius: float = math.inf) -> None:
        super().__init__(radius)

    def _split(self, x: Tensor) -> tuple[Tensor, Rebuild]:
        rows = x.reshape(len(x) if x.dim() else 1, -1)
        lengths = rows.norm(dim=1)
        directions = rows / lengths.clamp(min=torch.finfo(x.dtype).tiny)[:, None]
        return lengths, lambda sizes: (directions * sizes[:, None]).reshape(x.shape)


class NuclearBall(_PowerNorm):
    """Matrices whose singular values sum to at most `radius`, with the nuclear norm."""

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__(radius)

    def _split(self, x: Tensor) -> tuple[Tensor, Rebuild]:
        if x.dim() != 2:
            raise ValueError(f"{self!r} needs a matrix, not shape {tuple(x.shape)}.")
        # A non-finite matrix must give NaN, which is a rejected trial, and not an error.
        left, values, right = torch.linalg.svd(x.nan_to_num(0, 0, 0), full_matrices=False)
        return values + 0 * x.sum(), lambda sizes: unlowered_matmul(left * sizes, right)
