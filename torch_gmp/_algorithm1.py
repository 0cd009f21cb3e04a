"""The paper's Algorithm 1. `GMP` and every solver run this code."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_gmp._long import summed
from torch_gmp.prox._setup import Euclidean, Setup, inner

# Where (13) always holds, M would fall without end. This floor keeps g / M and sum(1 / M) finite.
LEAST_M = 1e-12


class Iterate(Protocol):
    """The points of one iteration, however they are stored. z and g(z) are already known."""

    def extrapolate(self, M: float) -> None:
        """(11): w = prox(z, g(z), M)."""

    def evaluate(self) -> None:
        """Compute g(w)."""

    def correct(self, M: float) -> tuple[float, float]:
        """(12): z_next = prox(z, g(w), M). Return <g(w) - g(z), w - z_next> and |w - z|^2 + |w - z_next|^2."""


class Accepted(NamedTuple):
    M: float
    backtracks: int


class LineSearchError(RuntimeError):
    """No M passed test (13) within the allowed number of backtracks."""

    def __init__(self, message: str, finite: bool = True) -> None:
        super().__init__(message)
        self.finite = finite


def line_search(
    iterate: Iterate, M: float, *, slack: float, decrease: float, increase: float, max_backtracks: int
) -> Accepted:
    """Lines 4 to 9: lower M, then raise it until test (13) holds."""
    M = max(M / decrease, LEAST_M)
    for backtracks in range(max_backtracks + 1):
        iterate.extrapolate(M)
        iterate.evaluate()
        lhs, squares = iterate.correct(M)
        finite = math.isfinite(lhs) and math.isfinite(squares)
        if finite and lhs <= M / 2 * squares + slack:
            return Accepted(M, backtracks)
        M *= increase
    cause = "failed test (13)" if finite else "was not finite"
    raise LineSearchError(f"After {max_backtracks} backtracks, at M = {M / increase:.3g}, the trial {cause}.", finite)


@dataclass(frozen=True)
class Tolerances:
    """How the accuracy eps is shared between the oracle, the prox-mapping and test (13)."""

    eps: float
    delta_u: float = 0.0
    delta_pu: float = 0.0
    exact_prox: bool = True

    @property
    def delta_c(self) -> float:
        """The error asked of the oracle. The box's eps / 2 in (13) leaves no room for an inexact prox."""
        return self.eps / 2 if self.exact_prox else self.eps / 4

    @property
    def delta_pc(self) -> float:
        return 0.0 if self.exact_prox else self.eps / 8

    @property
    def slack(self) -> float:
        return self.delta_c + self.delta_u

    def bound(self, D: float, weight_sum: float) -> float:
        """Corollary 1. One delta_u comes from (13), and one from (7)."""
        return D / weight_sum + self.eps / 2 + 2 * self.delta_u + 2 * self.delta_pu


class TensorIterate:
    """An iterate that is one tensor in one setup."""

    def __init__(
        self, setup: Setup, z: Tensor, g_z: Tensor, operator: Callable[[Tensor], Tensor], accuracy: float
    ) -> None:
        self.setup, self.operator, self.accuracy = setup, operator, accuracy
        self.z = self.w = self.z_next = z
        self.g_z = self.g_w = g_z
        self.backtracks = 0

    def extrapolate(self, M: float) -> None:
        self.w = self.setup.step(self.z, self.g_z, M, self.accuracy)

    def evaluate(self) -> None:
        self.g_w = self.operator(self.w)

    def terms(self, M: float) -> Tensor:
        """`correct`, with the result left on the device."""
        self.z_next = self.setup.step(self.z, self.g_w, M, self.accuracy)
        vectors = self.z, self.w, self.z_next, self.g_z, self.g_w
        adds_over_entries = type(self.setup).norm is Euclidean.norm
        return summed(self._terms, *vectors) if adds_over_entries else self._terms(*vectors)

    def _terms(self, z: Tensor, w: Tensor, z_next: Tensor, g_z: Tensor, g_w: Tensor) -> Tensor:
        correction = w - z_next
        squares = self.setup.norm(w - z).square() + self.setup.norm(correction).square()
        return torch.stack([inner(g_w - g_z, correction), squares])

    def correct(self, M: float) -> tuple[float, float]:
        lhs, squares = self.terms(M).tolist()
        return lhs, squares
