"""Operator calls of `solve_vi` beside extragradient with the best fixed step, on smooth monotone problems."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from scripts.speed.rows import Row
from torch_gmp import prox, solve_vi

EPS = 1e-6


@dataclass
class Smooth:
    name: str
    g: Callable[[Tensor], Tensor]
    start: Tensor
    setup: prox.Euclidean | prox.Product

    def error(self, x: Tensor, g: Tensor) -> float:
        """What `solve_vi` stops on."""
        support = self.setup.support(-g)
        return float((x - self.setup.project(x - g)).norm() if support is None else g @ x + support)


def problems(seed: int, n: int = 100) -> Iterator[Smooth]:
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    root, skew, offset, zero = normal(n, n) / n**0.5, normal(n, n) / n**0.5, normal(n), torch.zeros(n).double()
    mixed = root @ root.T + (skew - skew.T) / 2 + 0.01 * torch.eye(n)
    yield Smooth("affine", lambda x: mixed @ x + offset, zero, prox.Unconstrained())
    yield Smooth("complementarity", lambda x: mixed @ x + offset, zero, prox.NonNegative())
    yield Smooth("cubic in a box", lambda x: mixed @ x + x**3 + offset, zero, prox.Box(-1, 1))
    wide = normal(n, 3 * n // 2) / n**0.5
    yield Smooth(
        "bilinear",
        lambda x: torch.cat([wide @ x[n:] + offset, -x[:n] @ wide]),
        normal(5 * n // 2),
        prox.Unconstrained(),
    )
    payoff, simplices = normal(n, n), prox.Product([prox.Simplex()] * 2, [n, n])
    uniform = torch.full((2 * n,), 1 / n, dtype=torch.float64)
    yield Smooth("matrix game", lambda x: torch.cat([-payoff @ x[n:], x[:n] @ payoff]), uniform, simplices)
    samples = normal(4 * n, n) + 0.05

    def logistic(x: Tensor) -> Tensor:
        return -torch.sigmoid(-samples @ x) @ samples / len(samples) + 0.01 * (skew - skew.T) @ x + 1e-3 * x

    yield Smooth("logistic with a rotation", logistic, zero, prox.Unconstrained())
    yield Smooth("the paper's B.1", lambda x: (x + x.roll(-1) / math.e**3).exp(), offset / offset.norm(), prox.Ball(1))


def in_unlike_units(problem: Smooth, seed: int) -> Smooth:
    """Each variable's unit is from 0.01 to 100. The set must be a cone, which a change of units leaves as it is."""
    generator = torch.Generator().manual_seed(seed)
    units = 10 ** torch.empty_like(problem.start).uniform_(-2, 2, generator=generator)
    name = f"{problem.name}, in unlike units"
    return Smooth(name, lambda x: units * problem.g(units * x), problem.start / units, problem.setup)


def our_calls(problem: Smooth) -> float:
    result = solve_vi(problem.g, problem.start, problem.setup, EPS)
    return result.operator_calls if result.converged else math.inf


def extragradient_calls(problem: Smooth, step: float, most: float) -> float:
    """Calls until the last point has the accuracy. Checking it is free here, though not for `solve_vi`."""
    z, calls = problem.start, 0
    while calls < most:
        w = problem.setup.step(z, problem.g(z), 1 / step)
        g_w = problem.g(w)
        z, calls = problem.setup.step(z, g_w, 1 / step), calls + 2
        if calls < 200 or calls % 20 == 0:
            error = problem.error(w, g_w)
            if error <= EPS:
                return calls
            if not error < 1e6:
                break
    return math.inf


def best_extragradient(problem: Smooth, most: int) -> float:
    """Try steps a factor 2 apart, with more patience each round, and then a factor 1.09 apart around the best."""
    best, patience = (math.inf, 0.0), 100
    while math.isinf(best[0]) and patience < 4 * most:
        for step in (2.0**power for power in range(5, -7, -1)):
            best = min(best, (extragradient_calls(problem, step, min(best[0], patience, most)), step))
        patience *= 4
    if math.isinf(best[0]):
        return math.inf
    for step in [best[1] * 2 ** (eighth / 8) for eighth in range(7, -5, -1)]:
        best = min(best, (extragradient_calls(problem, step, best[0]), step))
    return best[0]


def measure(quick: bool) -> Iterator[Row]:
    most = 500 if quick else 25_000
    for problem in problems(seed=0):
        ours, peer = our_calls(problem), best_extragradient(problem, most)
        note = "" if math.isfinite(peer) else "the peer had not converged"
        yield Row(f"`solve_vi`, {problem.name}", "best fixed-step extragradient", ours, min(peer, most), "calls", note)
        # The bilinear problem has many solutions, and only `solve_saddle` would weigh its entries.
        if isinstance(problem.setup, prox.Unconstrained | prox.NonNegative) and problem.name != "bilinear":
            scaled = in_unlike_units(problem, seed=1)
            yield Row(f"`solve_vi`, {scaled.name}", "the same in like units", our_calls(scaled), ours, "calls")
