"""Variational inequalities."""

from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._autocast import with_present_autocast
from torch_gmp._long import copied
from torch_gmp._solvers.arrays import exporter, setup_or_free, to_tensor
from torch_gmp._solvers.result import Result
from torch_gmp._solvers.run import Problem
from torch_gmp._solvers.settings import Options, read_settings
from torch_gmp._solvers.solve import solve
from torch_gmp.prox import Setup


def solve_vi(
    g: Callable[..., Any], x0: Any, prox: Setup | None = None, eps: float = 1e-6, **options: Unpack[Options]
) -> Result:
    """Find x in the set Q with <g(x), u - x> >= 0 for all u in Q, for a monotone operator g.

    On a bounded set, the solver stops when it can certify a gap of at most `eps`. On an unbounded set it stops on
    the residual |x - project(x - g(x))|, which is not a gap. Any other stop gives a `ConvergenceWarning`.

    Args:
        g: Maps a point to an array of the same shape. It is given the kind of array that `x0` is.
        x0: The start, which is projected onto Q. Its dtype and device are those of the computation.
        prox: Q and its geometry. By default the whole space.
        eps: The accuracy.

    Options, which all solvers take:
        method: "restarted", the default, adds restarts, acceleration and scaling to Algorithm 1. If that is slow on a
            problem of moderate size, it finishes with Newton steps or cutting planes.
            "plain" is Algorithm 1, stopped by the computed gap. "paper" stops only by Section 3's rule.
            "algorithm2" is chosen by giving `mu`.
        max_iterations: 100,000 by default.
        initial_M: The first guess of M.
        factor: Remark 6's a, for the paper's methods.
        memory: The points that acceleration remembers, at two vectors each. 20 by default; 0 turns it off.
        mu: The constant of strong monotonicity, for Algorithm 2. `eps` then bounds |x - solution|^2.
        distance: Algorithm 2's R_0, a bound on |x0 - solution|. By default |g(x0)| / mu.
        delta_u, delta_pu: The uncontrolled errors of the oracle and of the prox-mapping.
        pass_accuracy: Call the function with one more argument, the error delta_c that it may make.
        progress: Show a progress bar.
        callback: Called with a `Progress` at each check. A true return value stops the solver.
        writer: A SummaryWriter for M_k, the error and the calls.

    >>> import numpy as np
    >>> from torch_gmp import prox
    >>> result = solve_vi(lambda x: x - np.array([2.0, -1.0]), np.zeros(2), prox=prox.NonNegative(), eps=1e-8)
    >>> result.converged, result.x.round(6)
    (True, array([2., 0.]))
    """
    settings, start, export = read_settings(eps, options), to_tensor("x0", x0), exporter(x0)
    g = with_present_autocast(g, start.device)

    def operator(x: Tensor, accuracy: float) -> Tensor:
        # Copies in and out, because g may change its argument or return the same buffer at every call.
        with torch.enable_grad():
            value = g(export(x), accuracy) if settings.pass_accuracy else g(export(x))
        if value is None:
            raise TypeError("g returned None. Return the operator's value.")
        value = _checks.real_part("g's value", _checks.tensor("g's value", value))
        if value.shape != x.shape:
            raise ValueError(f"g must return the shape of its argument, {tuple(x.shape)}, not {tuple(value.shape)}.")
        converted = value.to(x)
        return copied(value) if converted is value else converted

    found = solve(Problem(operator, setup_or_free(prox), start, export, written_by_hand=True), settings)
    return Result(**found | {"x": export(found["x"])})
