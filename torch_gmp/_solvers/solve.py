"""Running a method on a problem, and putting what it found into words."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torch_gmp._autocast import with_present_autocast, without_autocast
from torch_gmp._solvers.alternating import alternating
from torch_gmp._solvers.paper import algorithm1, algorithm2
from torch_gmp._solvers.restarts import restarted
from torch_gmp._solvers.result import ConvergenceWarning
from torch_gmp._solvers.run import Problem, Run, Stop
from torch_gmp._solvers.settings import Settings

_NO_GUARANTEE = ("not_monotone", "not_finite")


def execute(problem: Problem, settings: Settings) -> tuple[Run, Stop]:
    default = restarted if problem.halves is None else alternating
    methods: dict[str, Callable[[Run], None]] = {"restarted": default, "algorithm2": algorithm2}
    device = problem.start.device
    if callable(settings.callback):
        settings = replace(settings, callback=with_present_autocast(settings.callback, device))
    with torch.no_grad(), without_autocast(device):
        run = Run(problem, settings)
        try:
            with run.bar:
                methods.get(settings.method, algorithm1)(run)
        except Stop as stop:
            run.confirm()
            return run, stop
    raise AssertionError("every method ends by raising Stop")


def solve(problem: Problem, settings: Settings) -> dict[str, Any]:
    """The fields of a `Result`, with x as a tensor."""
    run, stop = execute(problem, settings)
    status, reason = stop.status, stop.message
    bounded = problem.setup.support(run.start) is not None or math.isfinite(run.bound)
    error, bound, distance = (
        (math.inf,) * 3 if status in _NO_GUARANTEE else (run.best.error, run.bound, run.squared_distance)
    )
    if settings.method == "algorithm2":
        found = f"The squared distance to the solution is at most {distance:.3g}."
    else:
        found = problem.describe(error, bounded)
    if status == "converged":
        reason = "Converged."
        if settings.delta_u or settings.delta_pu:
            reason = "Converged, to within eps and the error that delta_u and delta_pu leave."
    message = reason if status in _NO_GUARANTEE else f"{reason} {found}"
    if status not in ("converged", "callback"):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return {
        "x": run.best.x,
        "gap": error if bounded else math.inf,
        "residual": math.inf if bounded else error,
        "squared_distance": distance,
        "bound": bound,
        "status": status,
        "message": message,
        "iterations": run.iterations,
        "operator_calls": run.calls,
        "M": run.M,
    }
