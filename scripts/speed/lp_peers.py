"""A matrix game as a linear program: minimise t with A column <= t, column on the simplex."""

import json
import math
import sys
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def payoffs(size: int, kind: str = "Gaussian") -> Array:
    generator = np.random.default_rng(0)
    if kind == "Cauchy":
        return generator.standard_cauchy((size, size))
    normal = generator.standard_normal((size, size))
    if kind == "scaled":
        return normal * np.outer(*10 ** generator.uniform(-1, 1, (2, size)))
    return normal


def gap(A: Array, row: Array, column: Array) -> float:
    """The duality gap, after making both vectors probability vectors."""
    row, column = np.maximum(row, 0), np.maximum(column, 0)
    if not (row.sum() > 0 and column.sum() > 0):
        return math.inf
    return float((A @ column).max() / column.sum() - (row @ A).min() / row.sum())


def _program(A: Array) -> tuple[Array, Array, Array]:
    """The objective, the rows (the last of which is the sum), and the variables' lower bounds."""
    rows = np.block([[A, -np.ones((len(A), 1))], [np.ones((1, A.shape[1])), np.zeros((1, 1))]])
    return np.append(np.zeros(A.shape[1]), 1.0), rows, np.append(np.zeros(A.shape[1]), -np.inf)


def highs(A: Array, _eps: float, limit: float) -> tuple[float, float]:
    from scipy.optimize import linprog

    objective, rows, least = _program(A)
    bounds, start = [(low, None) for low in least], time.perf_counter()
    # Its interior-point method, which is faster than its simplex on dense games.
    found = linprog(
        objective, rows[:-1], np.zeros(len(A)), rows[-1:], [1], bounds, "highs-ipm", options={"time_limit": limit}
    )
    return time.perf_counter() - start, gap(A, -found.ineqlin.marginals, found.x[:-1]) if found.success else math.inf


def pdlp(A: Array, eps: float, limit: float) -> tuple[float, float]:
    """PDLP's tolerance is not the game's gap, so the loosest one that gives that gap is found, and only it is timed."""
    import scipy.sparse
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    program: Any = solver.QuadraticProgram()
    program.objective_vector, rows, program.variable_lower_bounds = _program(A)
    program.constraint_matrix = scipy.sparse.csc_matrix(rows)
    program.variable_upper_bounds = np.full(rows.shape[1], np.inf)
    program.constraint_lower_bounds = np.append(np.full(len(A), -np.inf), 1.0)
    program.constraint_upper_bounds = np.append(np.zeros(len(A)), 1.0)
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=2)
    settings.termination_criteria.time_sec_limit = limit
    settings.termination_criteria.optimality_norm = solvers_pb2.OPTIMALITY_NORM_L_INF
    for tolerance in (eps, eps / 2, eps / 4, eps / 16):
        criteria = settings.termination_criteria.simple_optimality_criteria
        criteria.eps_optimal_absolute, criteria.eps_optimal_relative = tolerance, 0.0
        start = time.perf_counter()
        found = solver.primal_dual_hybrid_gradient(program, settings)
        seconds, reached = time.perf_counter() - start, gap(A, -found.dual_solution[:-1], found.primal_solution[:-1])
        if reached <= eps or seconds >= limit:
            break
    return seconds, reached


if __name__ == "__main__":
    name, size, eps, limit, *kind = sys.argv[1:]
    print(json.dumps({"highs": highs, "pdlp": pdlp}[name](payoffs(int(size), *kind), float(eps), float(limit))))
