"""Generalized Mirror Prox for PyTorch: minimax optimizers and solvers that find their own step size."""

from torch_gmp import prox
from torch_gmp._diagnostics import Diagnostics
from torch_gmp._exact.optimizer import GMP
from torch_gmp._monitor import TensorBoardMonitor
from torch_gmp._solvers.constrained import solve_constrained
from torch_gmp._solvers.matrix_game import solve_matrix_game
from torch_gmp._solvers.result import ConvergenceWarning, Progress, Result
from torch_gmp._solvers.saddle import solve_saddle
from torch_gmp._solvers.vi import solve_vi
from torch_gmp._stochastic.optimizer import StochasticGMP

__all__ = [
    "GMP",
    "ConvergenceWarning",
    "Diagnostics",
    "Progress",
    "Result",
    "StochasticGMP",
    "TensorBoardMonitor",
    "prox",
    "solve_constrained",
    "solve_matrix_game",
    "solve_saddle",
    "solve_vi",
]
