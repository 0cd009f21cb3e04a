"""The entropy geometry, on probability vectors and on density matrices."""

import math

import torch
from torch import Tensor

from torch_gmp._autocast import unlowered_matmul
from torch_gmp.prox._setup import Setup, inner
from torch_gmp.prox._simplex import onto_simplex, require_rows


def _least_mass(x: Tensor) -> float:
    # A multiplicative update can never revive an entry that underflowed to zero.
    return float(torch.finfo(x.dtype).eps ** 2)


def _inside_simplex(x: Tensor, least: float) -> Tensor:
    positive = (x > 0).all(-1, keepdim=True) & x.sum(-1, keepdim=True).isfinite()
    return torch.where(positive, x / x.sum(-1, keepdim=True), onto_simplex(x)).clamp(min=least)


class Entropy(Setup):
    """Probability vectors along the last dimension, with d(x) = sum(x log x) and the l1 norm on each row.

    Steps are multiplicative, and D is log(n) from the uniform start.

    >>> Entropy().step(torch.tensor([0.5, 0.5]), torch.tensor([math.log(3), 0.0]), M=1.0)
    tensor([0.2500, 0.7500])
    """

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        least = _least_mass(z)
        return (z.clamp(min=least).log() - (g - g.amin(-1, keepdim=True)) / M).softmax(-1).clamp(min=least)

    def project(self, x: Tensor) -> Tensor:
        require_rows(self, x)
        return _inside_simplex(x, _least_mass(x))

    def norm(self, x: Tensor) -> Tensor:
        return x.abs().sum(-1).square().sum().sqrt()

    def dual_norm(self, g: Tensor) -> Tensor:
        return g.abs().amax(-1).square().sum().sqrt()

    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        return (x.xlogy(x) - x.xlogy(z)).sum()

    def support(self, g: Tensor) -> Tensor:
        return g.amax(-1).sum()

    def max_divergence(self, z: Tensor) -> float:
        return -float(z.amin(-1).log().sum())

    def omega(self, x: Tensor) -> float:
        return 2 * math.log(x.shape[-1]) * (x.numel() // x.shape[-1])


def _spectrum(x: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of the symmetric part; NaN values, not an error, for a non-finite matrix."""
    values, vectors = torch.linalg.eigh(((x + x.mT) / 2).nan_to_num(0, 0, 0))
    return values + 0 * x.sum(), vectors


def _compose(values: Tensor, vectors: Tensor) -> Tensor:
    return unlowered_matmul(vectors * values, vectors.mT)


def _matrix_log(x: Tensor) -> Tensor:
    values, vectors = _spectrum(x)
    # Smaller eigenvalues are rounding noise.
    return _compose(values.clamp(min=torch.finfo(x.dtype).eps).log(), vectors)


class Spectrahedron(Setup):
    """Symmetric positive semidefinite matrices of trace 1, with d(X) = tr(X log X) and the nuclear norm."""

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        values, vectors = _spectrum(_matrix_log(z) - g / M)
        return _compose(values.softmax(-1), vectors)

    def project(self, x: Tensor) -> Tensor:
        if x.dim() != 2 or x.shape[0] != x.shape[1]:
            raise ValueError(f"Spectrahedron() needs a square matrix, not shape {tuple(x.shape)}.")
        values, vectors = _spectrum(x)
        return _compose(_inside_simplex(values, torch.finfo(x.dtype).eps), vectors)

    def norm(self, x: Tensor) -> Tensor:
        return _spectrum(x)[0].abs().sum()

    def dual_norm(self, g: Tensor) -> Tensor:
        return _spectrum(g)[0].abs().max()

    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        return inner(x, _matrix_log(x) - _matrix_log(z))

    def support(self, g: Tensor) -> Tensor:
        return _spectrum(g)[0].max()

    def max_divergence(self, z: Tensor) -> float:
        return -float(_spectrum(_matrix_log(z))[0].min())

    def omega(self, x: Tensor) -> float:
        return 2 * math.log(len(x))
