"""Two-player zero-sum games with a dense or sparse payoff matrix."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_gmp._solvers.arrays import exporter
from torch_gmp._solvers.payoffs import incremental_products, read_payoffs
from torch_gmp._solvers.result import GameResult
from torch_gmp._solvers.run import Half, Problem
from torch_gmp._solvers.settings import Options, read_settings
from torch_gmp._solvers.solve import solve
from torch_gmp.prox import Entropy, Product, Setup, Simplex

LARGE = 250_000  # entries of a dense matrix, from which reading it costs more than the rest of an iteration


def solve_matrix_game(
    A: Any, eps: float = 1e-6, *, prox: Setup | None = None, **options: Unpack[Options]
) -> GameResult:
    """Find mixed strategies for the game in which the row player wins row @ A @ column.

    `A` is a tensor, a NumPy array or a SciPy matrix, dense or sparse. The work and the answer are in float64.
    `gap` is max(A @ column) - min(row @ A): the most that the players could gain by changing. `prox` is
    `Simplex()`, the default, or `Entropy()`. The options are those of `solve_vi`, but `memory` is 0 by default.
    With `Simplex()` and no memory, the default method moves the players in turn, at one call an iteration.
    If that is slow and `A` has at most 33 million entries, it finishes with Newton steps on a dense copy.

    >>> result = solve_matrix_game([[2, -1], [-1, 1]])
    >>> round(result.value, 4), result.row.round(4)
    (0.2, array([0.4, 0.6]))
    """
    settings, (matrix, transpose), export = read_settings(eps, options), read_payoffs(A), exporter(A)
    if not isinstance(prox, Simplex | Entropy | None):
        raise ValueError(f"Strategies lie on the simplex, so prox must be Simplex() or Entropy(), not {prox!r}.")
    if settings.method == "algorithm2" or settings.pass_accuracy:
        raise ValueError("A matrix game is exact and not strongly monotone. Leave out mu and pass_accuracy.")
    if options.get("memory") is None:
        settings = replace(settings, memory=0)  # the support changes too often to gain from it
    setup = Product([prox or Simplex()] * 2, matrix.shape)
    start = torch.cat([torch.full((n,), 1 / n, dtype=torch.float64, device=matrix.device) for n in matrix.shape])

    def operator(products: tuple[Half, Half], x: Tensor, _accuracy: float) -> Tensor:
        row, column = setup.split(x)
        return torch.cat([products[0](column), products[1](row)])

    halves: tuple[Half, Half] = (lambda column: -(matrix @ column)), transpose.matmul
    problem = Problem(partial(operator, halves), setup, start, export, bilinear=True)
    if settings.method == "restarted" and matrix.layout == torch.strided and matrix.numel() >= LARGE:
        by_row, by_column = incremental_products(matrix)
        halves = (lambda column: -by_column(column)), by_row
        problem = replace(problem, operator=partial(operator, halves), exact_operator=problem.operator)
    if not isinstance(prox, Entropy) and not settings.memory:
        problem = replace(problem, halves=halves, payoffs=matrix)
    found = solve(problem, settings)
    row, column = setup.split(found["x"])
    value = float(row @ (matrix @ column))
    return GameResult(**found | {"x": export(found["x"])}, row=export(row), column=export(column), value=value)
