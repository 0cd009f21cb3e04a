"""Multiplying by a game's payoff matrix, dense or sparse."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_gmp._long import CHUNK
from torch_gmp._solvers.arrays import to_tensor

REFRESH_EVERY = 100


def read_payoffs(A: Any) -> tuple[Tensor, Tensor]:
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
        if type(A) is np.ndarray and A.dtype == np.float64:  # it is only read, so a copy would waste its size
            A = torch.from_numpy(np.require(A, requirements=["C", "ALIGNED", "WRITEABLE"]))
        dense = to_tensor("A", A.double() if isinstance(A, Tensor) and not A.is_complex() else A).double()
        return dense, dense.T
    values = to_tensor("A", values).double() if len(values) else indices.new_zeros(0, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* (beta state|implicitly disabled)")
        sparse = torch.sparse_coo_tensor(indices, values, shape, device=values.device, check_invariants=True)
        return sparse.to_sparse_csr(), sparse.t().to_sparse_csr()


class Incremental:
    """strategy -> strategy @ matrix for a large dense matrix, reading a quarter of the bytes.

    Only the change since the last strategy is multiplied, so float32's error shrinks as the iterates settle. Rows
    where nothing changed, such as the unplayed ones, are not read. The sum is refreshed in float64 now and then.
    """

    def __init__(self, matrix: Tensor, coarse: Tensor, scale: float) -> None:
        self._matrix, self._coarse, self._scale, self._calls = matrix, coarse, scale, 0
        self._bags = torch.arange(torch.get_num_threads(), device=matrix.device)  # each is summed by one thread

    def __call__(self, strategy: Tensor) -> Tensor:
        if self._calls % REFRESH_EVERY == 0:
            self._product = strategy @ self._matrix
        else:
            change = (strategy - self._strategy).float()
            rows = change.nonzero().view(-1)
            starts, weights = self._bags * (len(rows) // len(self._bags)), change.index_select(0, rows)
            sums = embedding_bag(rows, self._coarse, starts, mode="sum", per_sample_weights=weights)
            self._product = torch.add(self._product, sums.sum(0), alpha=self._scale)
        self._strategy: Tensor = strategy
        self._calls += 1
        return self._product


def incremental_products(matrix: Tensor) -> tuple[Incremental, Incremental]:
    """By the row player's strategy, and by the column player's."""
    # Changes sum to zero, so the matrix may be shifted to where float32 is finest.
    mean, scale = matrix.mean(), float(matrix.amax() - matrix.amin()) or 1.0
    coarse, transposed = (matrix.new_empty(side.shape, dtype=torch.float32) for side in (matrix, matrix.T))
    rows = max(1, CHUNK // matrix.shape[1])  # at a time, so that temporaries are small and stay in the cache
    for part, out, turned in zip(matrix.split(rows), coarse.split(rows), transposed.split(rows, 1), strict=True):
        turned.copy_(out.copy_((part - mean).div_(scale)).T)
    return Incremental(matrix, coarse, scale), Incremental(matrix.T, transposed, scale)
