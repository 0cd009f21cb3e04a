"""Badly conditioned or nonsmooth problems, with a finish and without, and the linear programs beside HiGHS."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import torch
from scipy.optimize import linprog
from torch import Tensor
from torch.nn.functional import softplus

from scripts.speed.rows import Row, take_turns
from torch_gmp import ConvergenceWarning, Result, prox, solve_constrained, solve_saddle, solve_vi
from torch_gmp._solvers.finish import methods


class Hard(NamedTuple):
    name: str
    solve: Callable[..., Result]
    highs: Callable[[], object] | None = None


def _linear_program(name: str, cost: Tensor, A: Tensor, b: Tensor) -> Hard:
    ours = partial(solve_constrained, cost.dot, lambda x: A @ x - b, torch.zeros_like(cost))
    return Hard(name, ours, partial(linprog, cost.numpy(), A.numpy(), b.numpy(), bounds=(None, None)))


def problems(n: int) -> Iterator[Hard]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def collinear(rows: int) -> Tensor:
        return normal(rows, 4) @ normal(4, n) + 0.02 * normal(rows, n)

    zero, times = torch.zeros(n).double(), torch.linspace(0, 1, n).double()
    powers, heights = times[:, None] ** torch.arange(7), (3 * times).exp().sin()
    errors = torch.cat([torch.cat([sign * powers, zero[:, None] - 1], 1) for sign in (1, -1)])
    yield _linear_program("minimax polynomial fit", torch.eye(8).double()[-1], errors, torch.cat([heights, -heights]))
    bellman = 0.99 * (4 * normal(3, n, n)).softmax(2) - torch.eye(n)
    yield _linear_program("Markov decision process", zero + 1 / n, bellman.flatten(0, 1), normal(3 * n))

    X = collinear(2 * n)
    y, covariance, returns = X @ normal(n).relu() + 0.1 * normal(2 * n), X.T @ X / n, normal(n)
    yield Hard("non-negative least squares", partial(solve_vi, lambda x: (X @ x - y) @ X / n, zero, prox.NonNegative()))
    yield Hard("lasso", partial(solve_vi, lambda x: (X @ x - y) @ X / n, zero, prox.L1Ball(n / 4)))
    portfolio = (lambda x: x @ covariance @ x), (lambda x: 1 - returns @ x), zero, prox.Simplex()
    yield Hard("least-variance portfolio", partial(solve_constrained, *portfolio))

    samples = collinear(10 * n)
    samples *= (samples @ normal(n) + 3 * normal(10 * n)).sign()[:, None]
    robust = (lambda w, p: p @ softplus(-samples @ w).view(10, n).mean(1)), zero, zero.new_zeros(10)
    yield Hard("group-robust logistic loss", partial(solve_saddle, *robust, prox.Ball(30.0), prox.Simplex()))
    exponents, offsets, costs = normal(5, 10, n), normal(5, 10) - 3, normal(12, n)
    geometric = (lambda x: (costs @ x).logsumexp(0)), (lambda x: (exponents @ x + offsets).logsumexp(1))
    yield Hard("geometric program", partial(solve_constrained, *geometric, zero, prox.Box(-5, 5)))

    features, targets, losses = normal(4 * n, n), normal(4 * n), normal(10 * n, n) + 0.1 * normal(n)
    yield Hard(
        "least absolute errors", partial(solve_vi, lambda x: (features @ x - targets).sign() @ features / n, zero)
    )
    pursuit = (lambda x: x.abs().sum()), (lambda x: (features[: n // 2] @ x - targets[: n // 2]).norm() - 0.1)
    yield Hard("basis pursuit", partial(solve_constrained, *pursuit, zero, prox.Ball(50.0)))
    shortfall = (lambda x: (losses @ x).topk(n).values.mean()), (lambda x: 1 - returns @ x), zero, prox.Simplex()
    yield Hard("expected shortfall", partial(solve_constrained, *shortfall))


def _outcome(problem: Hard, iterations: int) -> tuple[int, str]:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        start, result = time.perf_counter(), problem.solve(max_iterations=iterations)
    return result.operator_calls, f"error {min(result.gap, result.residual):.0e} in {time.perf_counter() - start:.2g} s"


def measure(quick: bool) -> Iterator[Row]:
    size, iterations = (8, 150) if quick else (100, 20_000)
    for problem in problems(size):
        ours, our_end = _outcome(problem, iterations)
        with patch.object(methods, "MOST_UNKNOWNS", 0):
            alone, their_end = _outcome(problem, iterations)
        yield Row(problem.name, "the iterations alone", ours, alone, "calls", f"{our_end}, against {their_end}")
        if problem.highs and not quick:
            mine, peer = take_turns(problem.solve, problem.highs, rounds=3, repeats=1)
            yield Row(problem.name, "HiGHS", mine, peer, "ms")
