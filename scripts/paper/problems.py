"""The three problems of Appendix B, as operators on one vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_gmp import prox, solve_constrained


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def _direction(x: Tensor) -> Tensor:
    """A subgradient of the length of each row."""
    return x / x.norm(dim=-1, keepdim=True).clamp(min=1e-300)


def secant_M(g: Callable[[Tensor], Tensor], n: int) -> float:
    """The paper's first guess, |g(e1) - g(e2)| / sqrt(2)."""
    first, second = torch.eye(2, n, dtype=torch.float64)
    return float((g(first) - g(second)).norm()) / math.sqrt(2)


class Exponential:
    """B.1: a smooth, strongly monotone operator on the unit ball."""

    def __init__(self, n: int, seed: int | None = None) -> None:
        """The start is the paper's symmetric one, or with a seed, a random point of the sphere."""
        self.setup = prox.Ball(1.0)
        self.solution = torch.full((n,), -(n**-0.5), dtype=torch.float64)
        self.start = torch.full_like(self.solution, 1 / n)
        if seed is not None:
            self.start = _direction(_normal(torch.Generator().manual_seed(seed), n))

    @staticmethod
    def g(x: Tensor) -> Tensor:
        return x.roll(-1).mul_(math.exp(-3)).add_(x).exp_()


class NonSmoothSaddle:
    """B.2: |u - alpha| + <A u - b, v> - |v - beta| on two unit balls."""

    def __init__(self, p: int, q: int, seed: int, on_kink: bool = False) -> None:
        """With `on_kink`, A and b are scaled down until (alpha, beta), where neither norm is smooth, solves it."""
        generator = torch.Generator().manual_seed(seed)
        self.A, self.b = _normal(generator, q, p), torch.randint(-10, 11, (q,), generator=generator).double()
        self.alpha, self.beta = self.b.new_full((p,), 0.1 / p**0.5), self.b.new_full((q,), -0.1 / q**0.5)
        if on_kink:
            scale = 0.5 / max(float((self.A @ self.alpha - self.b).norm()), float((self.beta @ self.A).norm()))
            self.A, self.b = scale * self.A, scale * self.b
        self.setup, self.start = prox.Product([prox.Ball(1.0)] * 2, [p, q]), self.b.new_zeros(p + q)

    def g(self, x: Tensor) -> Tensor:
        u, v = self.setup.split(x)
        return torch.cat([_direction(u - self.alpha) + v @ self.A, self.b - self.A @ u + _direction(v - self.beta)])


class PairBall(prox.Ball):
    """One ball for (x, multipliers), with the entries from `first_signed` on kept non-negative."""

    def __init__(self, radius: float, first_signed: int, like: Tensor) -> None:
        super().__init__(radius)
        self._least = torch.zeros_like(like)
        self._least[:first_signed] = -math.inf

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        return super().project(x.maximum(self._least), metric)

    def support(self, g: Tensor) -> Tensor:
        return super().support(g.maximum(self._least))


@dataclass
class Steiner:
    """B.3: the point nearest in sum to N others, under m constraints sum_i alpha_pi |x_i| <= 1."""

    n: int
    m: int
    N: int
    seed: int
    clamped: bool = False  # "truncated to be positive" read as max(alpha, 0), and not as |alpha|

    def __post_init__(self) -> None:
        generator = torch.Generator().manual_seed(self.seed)
        self.points, alpha = _normal(generator, self.N, self.n), _normal(generator, self.m, self.n)
        self.alpha = alpha.clamp(min=0) if self.clamped else alpha.abs()
        self.start = alpha.new_full((self.n + self.m,), (self.n + self.m) ** -0.5)

    def f(self, x: Tensor) -> Tensor:
        distances: Tensor = (x - self.points).norm(dim=1)
        return distances.sum()

    def constraints(self, x: Tensor) -> Tensor:
        return self.alpha @ x.abs() - 1

    def g(self, pair: Tensor) -> Tensor:
        x, multipliers = pair.split_with_sizes([self.n, self.m])
        slope = _direction(x - self.points).sum(0).addcmul_(multipliers @ self.alpha, x.sign())
        return torch.cat([slope, 1 - self.alpha @ x.abs()])

    @cached_property
    def slater_radius(self) -> float:
        """A radius that is sure to hold a solution and its multipliers.

        The mean of the constraints bounds x, and so f(0) - f*. At the Slater point 0 every constraint is -1, so
        the multipliers sum to at most f(0) - f*.
        """
        means = self.alpha.mean(0)
        return math.hypot(float(1 / means.min()), float((_direction(self.points).sum(0).abs() / means).max()))

    def ball(self, radius: float, orthant: bool = False) -> PairBall:
        return PairBall(radius, 0 if orthant else self.n, self.start)

    @cached_property
    def optimum(self) -> float:
        """f*, certified to 1e-5. With x split into its positive and negative parts the problem is smooth."""
        result = solve_constrained(
            lambda parts: self.f(parts[0] - parts[1]),
            lambda parts: self.alpha @ parts.sum(0) - 1,
            self.alpha.new_zeros(2, self.n),
            prox.NonNegativeBall(float(1 / self.alpha.mean(0).min())),
            eps=1e-5,
        )
        if not result.converged:
            raise RuntimeError(f"The reference solution failed: {result.message}")
        return result.value

    def true_error(self, x: Tensor) -> float:
        """The larger of f(x) - f* and the violation. `x` may be followed by multipliers."""
        return max(float(self.f(x[: self.n])) - self.optimum, float(self.constraints(x[: self.n]).max()))
