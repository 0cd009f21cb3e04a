"""Sets that bound each entry separately. Their projections are the same in every diagonal metric."""

import math
import reprlib
from typing import Any

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp.prox._setup import Euclidean, Setup

Interval = tuple[float, float]


class Unconstrained(Euclidean):
    """The whole space."""

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        return x


class NonNegative(Euclidean):
    """The orthant x >= 0."""

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        return x.clamp(min=0)


def _bound(name: str, value: Any) -> Tensor:
    try:
        is_array = hasattr(value, "__array__")  # a list is not, and may hold tensors
        array = _checks.real_part(name, _checks.tensor(name, value)) if is_array else value
        device = array.device if isinstance(array, Tensor) else "cpu"  # whatever torch's default is
        return torch.as_tensor(array, dtype=torch.float64, device=device).detach().clone()
    except TypeError as error:
        cure = "Write -math.inf or math.inf for no bound."
        raise TypeError(f"{name} must be a number or an array of numbers, not {reprlib.repr(value)}. {cure}") from error


class Box(Euclidean):
    """low <= x <= high. A bound is a number or an array that broadcasts to x, and may be infinite.

    >>> Box(-1.0, 1.0).project(torch.tensor([-3.0, 0.5]))
    tensor([-1.0000,  0.5000])
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _bound("low", low), _bound("high", high)
        if any(1 != m != n != 1 for m, n in zip(self.low.shape[::-1], self.high.shape[::-1], strict=False)):
            shapes = f"{tuple(self.low.shape)} and {tuple(self.high.shape)}"
            raise ValueError(f"low and high have shapes {shapes}. Give numbers, or arrays that broadcast together.")
        if not bool(((self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)).all()):
            raise ValueError(f"Box({low}, {high}) is empty: give bounds with low <= high and no NaN.")
        self._bounded = bool(self.low.isfinite().all() & self.high.isfinite().all())

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        try:
            return self.low.to(x).expand_as(x), self.high.to(x).expand_as(x)
        except RuntimeError:
            raise ValueError(
                f"Box bounds of shapes {tuple(self.low.shape)} and {tuple(self.high.shape)} do not fit a point of "
                f"shape {tuple(x.shape)}. Give numbers, or arrays that broadcast to the point."
            ) from None

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        return x.clamp(*self._bounds(x))

    def support(self, g: Tensor) -> Tensor | None:
        low, high = self._bounds(g)
        return torch.maximum(g * low, g * high).sum() if self._bounded else None

    def max_divergence(self, z: Tensor) -> float:
        low, high = self._bounds(z)
        return float(torch.maximum(z - low, high - z).square().sum()) / 2


def interval_of(setup: Setup | None) -> Interval | None:
    """The bounds that all entries share, if `setup` is no more than those, and no device must be asked for them."""
    if type(setup) is NonNegative:
        return 0.0, math.inf
    if type(setup) is Box and all(bound.dim() == 0 and bound.is_cpu for bound in (setup.low, setup.high)):
        return setup.low.detach().numpy().item(), setup.high.detach().numpy().item()
    return None
