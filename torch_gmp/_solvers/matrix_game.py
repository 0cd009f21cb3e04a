"""Two-player zero-sum games with a dense or sparse payoff matrix."""

import warnings
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_gmp._solvers.arrays import exporter, to_tensor
from torch_gmp._solvers.result import GameResult
from torch_gmp._solvers.run import Problem
from torch_gmp._solvers.settings import Options, read_settings
from torch_gmp._solvers.solve import solve
from torch_gmp.prox import Entropy, Product, Setup, Simplex


def _payoffs(A: Any) -> tuple[Tensor, Tensor]:
    """A and its transpose in float64, in the layout that multiplies fastest."""
    if len(shape := np.shape(A)) != 2 or 0 in shape:
        raise ValueError(f"A must be a matrix with at least one row and one column, not shape {tuple(shape)}.")
    if hasattr(A, "tocoo"):  # SciPy
        entries = A.tocoo()
        indices, values = torch.from_numpy(np.stack([entries.row, entries.col])), entries.data
    elif isinstance(A, Tensor) and A.layout != torch.strided:
        entries = A.detach().to_sparse_coo().coalesce()
        indices, values = entries.indices(), entries.values()
    else:
        dense = to_tensor("A", A.double() if isinstance(A, Tensor) and not A.is_complex() else A).double()
        return dense, dense.T
    values = to_tensor("A", values).double() if len(values) else indices.new_zeros(0, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* (beta state|implicitly disabled)")
        sparse = torch.sparse_coo_tensor(indices, values, shape, check_invariants=True)
        return sparse.to_sparse_csr(), sparse.t().to_sparse_csr()


def solve_matrix_game(
    A: Any, eps: float = 1e-6, *, prox: Setup | None = None, **options: Unpack[Options]
) -> GameResult:
    """Find mixed strategies for the game in which the row player wins row @ A @ column.

    `A` is a tensor, a NumPy array or a SciPy matrix, dense or sparse. The work and the answer are in float64.
    `gap` is max(A @ column) - min(row @ A): the most that the players could gain by changing. `prox` is
    `Simplex()`, the default, or `Entropy()`. The options are those of `solve_vi`.

    >>> result = solve_matrix_game([[2, -1], [-1, 1]])
    >>> round(result.value, 4), result.row.round(4)
    (0.2, array([0.4, 0.6]))
    """
    settings, (matrix, transpose), export = read_settings(eps, options), _payoffs(A), exporter(A)
    if not isinstance(prox, Simplex | Entropy | None):
        raise ValueError(f"Strategies lie on the simplex, so prox must be Simplex() or Entropy(), not {prox!r}.")
    if settings.method == "algorithm2" or settings.pass_accuracy:
        raise ValueError("A matrix game is exact and not strongly monotone. Leave out mu and pass_accuracy.")
    setup = Product([prox or Simplex()] * 2, matrix.shape)
    start = torch.cat([torch.full((n,), 1 / n, dtype=torch.float64, device=matrix.device) for n in matrix.shape])

    def operator(x: Tensor, _accuracy: float) -> Tensor:
        row, column = setup.split(x)
        return torch.cat([-(matrix @ column), transpose @ row])

    found = solve(Problem(operator, setup, start, export, affine=True), settings)
    row, column = setup.split(found["x"])
    value = float(row @ (matrix @ column))
    return GameResult(**found | {"x": export(found["x"])}, row=export(row), column=export(column), value=value)
