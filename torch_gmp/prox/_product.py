"""Products of setups, on one flat vector."""

import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp.prox._setup import Setup, as_setup, checked_projection, support_as_tensor


def join(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([part if part.dim() == 1 else part.reshape(-1) for part in parts])


def _sides(shape: Any) -> tuple[int, ...]:
    """In Python's own integers, which a checkpoint can hold."""
    problem = f"A Product shape is a whole number from 0 or a tuple of them, not {shape!r}."
    several = shape.ndim > 0 if hasattr(shape, "ndim") else isinstance(shape, Iterable)
    try:
        sides = tuple(map(operator.index, shape if several else [shape]))
    except TypeError:
        raise TypeError(problem) from None
    if any(side < 0 for side in sides):
        raise ValueError(problem)
    return sides


class Product(Setup):
    """Q_1 x Q_2 x ... on a vector that holds the flattened blocks one after another.

    d is sum(weight_i d_i), and the norm is sqrt(sum(weight_i |x_i|^2)), as in the paper's Remark 1.

    >>> from torch_gmp import prox
    >>> Product([prox.Ball(1.0), prox.Simplex()], shapes=[1, 2]).project(torch.tensor([5.0, 0.0, 0.0]))
    tensor([1.0000, 0.5000, 0.5000])
    """

    def __init__(
        self, setups: Sequence[Setup], shapes: Sequence[int | Sequence[int]], weights: Sequence[float] | None = None
    ) -> None:
        self.setups = [as_setup(setup) for setup in setups]
        self.shapes = [_sides(shape) for shape in shapes]
        given = [1.0] * len(self.setups) if weights is None else weights
        self.weights = [_checks.number("a Product weight", weight, above=0) for weight in given]
        if not 0 < len(self.setups) == len(self.shapes) == len(self.weights):
            raise ValueError("Product needs at least one setup, and one shape and one weight for each.")
        self._sizes = [math.prod(shape) for shape in self.shapes]

    @property
    def exact(self) -> bool:
        return all(setup.exact for setup in self.setups)

    def split(self, x: Tensor) -> list[Tensor]:
        """The blocks of `x`, each in its own shape."""
        if x.shape != (sum(self._sizes),):
            raise ValueError(
                f"A Product of shapes {self.shapes} needs a vector of {sum(self._sizes)} entries, "
                f"not shape {tuple(x.shape)}."
            )
        parts = zip(x.split_with_sizes(self._sizes), self.shapes, strict=True)
        return [part if len(shape) == 1 else part.reshape(shape) for part, shape in parts]

    def _blocks(self, *vectors: Tensor) -> Iterator[tuple[Any, ...]]:
        return zip(self.setups, self.weights, *map(self.split, vectors), strict=True)

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        share = accuracy / len(self.setups)
        return join(setup.step(z_i, g_i, M * weight, share) for setup, weight, z_i, g_i in self._blocks(z, g))

    def project(self, x: Tensor) -> Tensor:
        return join(checked_projection(setup, x_i) for setup, _, x_i in self._blocks(x))

    def norm(self, x: Tensor) -> Tensor:
        norms = [setup.norm(x_i) * math.sqrt(weight) for setup, weight, x_i in self._blocks(x)]
        return torch.hypot(*norms) if len(norms) == 2 else torch.stack(norms).square().sum().sqrt()

    def dual_norm(self, g: Tensor) -> Tensor:
        squares = [setup.dual_norm(g_i) ** 2 / weight for setup, weight, g_i in self._blocks(g)]
        return torch.stack(squares).sum().sqrt()

    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        parts = [weight * setup.divergence(z_i, x_i) for setup, weight, z_i, x_i in self._blocks(z, x)]
        return torch.stack(parts).sum()

    def support(self, g: Tensor) -> Tensor | None:
        parts = [support_as_tensor(setup, g_i) for setup, _, g_i in self._blocks(g)]
        known = [part for part in parts if part is not None]
        return torch.stack(known).sum() if len(known) == len(parts) else None

    def max_divergence(self, z: Tensor) -> float:
        return float(sum(weight * setup.max_divergence(z_i) for setup, weight, z_i in self._blocks(z)))

    def omega(self, x: Tensor) -> float:
        blocks = list(self._blocks(x))
        if all(_can_move(setup, x_i) for setup, _, x_i in blocks):
            return float(max(setup.omega(x_i) for setup, _, x_i in blocks))  # each d_i <= Omega_i |x_i|^2 / 2
        return float(sum(max(1.0, weight) * setup.omega(x_i) for setup, weight, x_i in blocks))

    def centred_at(self, centre: Tensor) -> Setup:
        return Product([setup.centred_at(part) for setup, _, part in self._blocks(centre)], self.shapes, self.weights)


def _can_move(setup: Setup, x: Tensor) -> bool:
    try:
        setup.centred_at(x)
    except ValueError:
        return False
    return True
