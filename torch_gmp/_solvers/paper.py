"""The paper's two methods, as it states them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_gmp._algorithm1 import TensorIterate, Tolerances
from torch_gmp._solvers.measures import Average, shows_not_monotone
from torch_gmp._solvers.run import Run, Stop
from torch_gmp.prox import Setup
from torch_gmp.prox._setup import inner


def _iterations(run: Run, setup: Setup, z: Tensor, g_z: Tensor) -> Iterator[tuple[TensorIterate, Average]]:
    average, factor = Average(z), run.settings.factor
    while True:
        points = run.iterate(setup, z, g_z, slack=run.tolerances.slack, decrease=factor, increase=factor)
        average.add(points.w, points.g_w, run.M)
        yield points, average
        z, g_z = points.z_next, run.call(points.z_next)


def _check_is_due(run: Run) -> bool:
    """Checks thin out, and never delay a stop by more than 3%."""
    return run.iterations % min(1 + run.iterations // 32, 200) == 0 or run.exhausted


def algorithm1(run: Run) -> None:
    """Stops by Section 3's rule. The method "plain" also stops as soon as the computed error is small enough."""
    setup, eps, early = run.problem.setup, run.settings.eps, run.settings.method == "plain"
    D = setup.max_divergence(run.start)
    if math.isinf(D) and not early:
        raise ValueError(
            "The paper's stopping rule needs a bounded set. Give a bounded prox, with max_divergence if it is your "
            'own, or use method="plain".'
        )
    computable = setup.support(run.start) is not None
    first = run.first_point()
    for points, average in _iterations(run, setup, first.x, first.g):
        rule_holds = D / average.weight_sum <= eps / 2
        if rule_holds or _check_is_due(run):
            run.bound = run.tolerances.bound(D, average.weight_sum)
            run.best = run.judge(average.point())
            if math.isfinite(D) and not computable:
                run.best = replace(run.best, error=run.bound + run.best.rounding)
            run.require_monotone(first.x, first.g, points.w, points.g_w)
            run.checkpoint(points, may_finish=early or rule_holds)


def algorithm2(run: Run) -> None:
    """Each stage halves the bound on the squared distance to the solution."""
    setup, settings = run.problem.setup, run.settings
    mu, eps = settings.mu or 0.0, settings.eps
    omega = setup.centred_at(run.start).omega(run.start)
    run.tolerances = Tolerances(mu * eps / 2, settings.delta_u, settings.delta_pu, setup.exact)
    floor = eps / 2 + 4 * (settings.delta_u + settings.delta_pu) / mu
    first = run.best = run.first_point()
    # Strong monotonicity gives mu |x - solution|^2 <= <g(x), x - solution>.
    length = float(setup.dual_norm(first.g)) / mu
    known = (length + math.sqrt(length**2 + 4 * settings.delta_u / mu)) / 2
    first_bound = run.squared_distance = (settings.distance or known) ** 2
    stage, centre = 0, first
    while 2**stage <= 2 * first_bound / eps:
        for points, average in _iterations(run, setup.centred_at(centre.x), centre.x, centre.g):
            finished = average.weight_sum >= omega / mu
            if finished or _check_is_due(run):
                _require_mu(run, points, mu)
                run.checkpoint(points, may_finish=False)
            if finished:
                break
        x = average.point().x
        centre = run.best = run.evaluated(x)
        stage += 1
        run.squared_distance = first_bound / 2**stage + floor * (1 - 2.0**-stage)
    # Theorem 2 knows no rounding, and each stage rounds the point once for every iteration.
    resolution = (run.iterations * torch.finfo(centre.x.dtype).eps * float(setup.norm(centre.x))) ** 2
    run.squared_distance = max(run.squared_distance, resolution)
    raise run.precision_stop() if resolution > eps / 2 else Stop("converged")


def _require_mu(run: Run, points: TensorIterate, mu: float) -> None:
    step = points.w - points.z
    length, square = float(points.setup.norm(step)), float(inner(step, step))
    if square:
        # What is left of g after taking mu's share away must still be monotone.
        shift = mu * length**2 / square * step
        if shows_not_monotone(points.z, points.g_z, points.w, points.g_w - shift, run.M, run.settings.delta_u):
            raise Stop("not_monotone", f"The operator is not strongly monotone with mu = {mu:g}. Lower mu, or drop it.")
