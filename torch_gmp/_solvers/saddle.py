"""Convex-concave saddle problems, differentiated by autograd."""

from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_gmp._autocast import with_present_autocast
from torch_gmp._solvers.arrays import exporter, gradients, scalar, setup_or_free, to_tensor
from torch_gmp._solvers.result import SaddleResult
from torch_gmp._solvers.run import Problem
from torch_gmp._solvers.settings import Options, read_settings
from torch_gmp._solvers.solve import solve
from torch_gmp.prox import Product, Setup
from torch_gmp.prox._product import join


def solve_saddle(
    f: Callable[..., Tensor],
    u0: Any,
    v0: Any,
    prox_u: Setup | None = None,
    prox_v: Setup | None = None,
    eps: float = 1e-6,
    **options: Unpack[Options],
) -> SaddleResult:
    """Solve min over u, max over v, of f(u, v), which is convex in u and concave in v.

    `f` is given tensors even if the starts are NumPy arrays. If both sets are bounded, `gap` bounds the duality gap
    max_v f(u, v) - min_u f(u, v). The options are those of `solve_vi`.

    >>> result = solve_saddle(lambda u, v: (u - 1) ** 2 / 2 + u * v - v**2 / 2, 0.0, 0.0)
    >>> round(float(result.u), 4), round(float(result.v), 4)
    (0.5, 0.5)
    """
    settings, starts = read_settings(eps, options), (to_tensor("u0", u0), to_tensor("v0", v0))
    setup = Product([setup_or_free(prox_u), setup_or_free(prox_v)], [start.shape for start in starts])
    f = with_present_autocast(f, starts[0].device)

    def value(u: Tensor, v: Tensor, accuracy: float) -> Tensor:
        return scalar("f", f(u, v, accuracy) if settings.pass_accuracy else f(u, v))

    def operator(x: Tensor, accuracy: float) -> Tensor:
        u, v = (part.detach().requires_grad_() for part in setup.split(x))
        with torch.enable_grad():
            by_u, by_v = gradients("f", value(u, v, accuracy), [u, v])
        return join([by_u, -by_v])

    export = exporter(u0)
    found = solve(Problem(operator, setup, join(starts), export), settings)
    u, v = setup.split(found["x"])
    with torch.no_grad():
        at_solution = float(value(u, v, settings.eps / 2))
    return SaddleResult(**found | {"x": export(found["x"])}, u=export(u), v=exporter(v0)(v), value=at_solution)
