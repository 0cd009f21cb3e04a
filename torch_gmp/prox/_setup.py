"""All that optimizers and solvers know about a geometry."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_gmp._long import room_for


def inner(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a, b) if a.dim() == 1 else torch.dot(a.reshape(-1), b.reshape(-1))


class Setup(ABC):
    """A closed convex set Q, a norm, and a prox-function d that is 1-strongly convex in that norm.

    Subclass it for a new geometry, or subclass `Euclidean` for a new set. No method may change its arguments.
    """

    @property
    def exact(self) -> bool:
        """False if `step` uses up the `accuracy` it is given. Test (13) then allows for that."""
        return True

    @abstractmethod
    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        """The prox-mapping (3): argmin of <g, x> + M V[z](x) over Q, to within `accuracy` in the sense of (4)."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """A point of Q near `x` from which `step` can start."""

    @abstractmethod
    def norm(self, x: Tensor) -> Tensor:
        """The norm in test (13)."""

    @abstractmethod
    def dual_norm(self, g: Tensor) -> Tensor:
        """max <g, x> over norm(x) <= 1."""

    @abstractmethod
    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        """The Bregman divergence V[z](x) = d(x) - d(z) - <grad d(z), x - z>."""

    def support(self, g: Tensor) -> Tensor | None:
        """max <g, u> over Q, from which gaps are computed. None if Q is unbounded or this is not known."""
        return None

    def max_divergence(self, z: Tensor) -> float:
        """The radius D: max V[z](u) over Q, or a bound on it. Infinite if Q is unbounded."""
        return math.inf

    def omega(self, x: Tensor) -> float:
        """Omega in (21), for points shaped like `x`: d <= Omega / 2 on the part of Q in the unit ball."""
        return math.inf

    def centred_at(self, centre: Tensor) -> "Setup":
        """The setup with prox-function d(x - centre), which Algorithm 2 restarts with."""
        raise ValueError(
            f"Algorithm 2 moves the prox-function to each restart point, which {self!r} cannot do. "
            "Use a Euclidean setup or an unbounded L1L2(), or leave out `mu`."
        )

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(fields)})"


class Euclidean(Setup):
    """d(x) = |x|^2 / 2 on a set that `project` defines.

    >>> class Mean(Euclidean):  # vectors whose entries sum to zero
    ...     def project(self, x, metric=None):
    ...         give = torch.ones_like(x) if metric is None else 1 / metric
    ...         return x - give * x.sum() / give.sum()
    >>> Mean().step(torch.zeros(2), torch.tensor([2.0, 0.0]), M=1.0)
    tensor([-1.,  1.])
    """

    @abstractmethod
    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        """The u in Q with the least sum(metric * (u - x)^2). `metric` is positive; None means all ones."""

    def step(self, z: Tensor, g: Tensor, M: float, accuracy: float = 0.0) -> Tensor:
        return self.project(torch.add(z, g, alpha=-1 / M, out=room_for(z, g)))

    def norm(self, x: Tensor) -> Tensor:
        return inner(x, x).sqrt()

    def dual_norm(self, g: Tensor) -> Tensor:
        return self.norm(g)

    def divergence(self, z: Tensor, x: Tensor) -> Tensor:
        return (x - z).square().sum() / 2

    def omega(self, x: Tensor) -> float:
        return 1.0

    def centred_at(self, centre: Tensor) -> Setup:
        return self  # its divergence does not depend on the centre


def checked_projection(setup: Setup, x: Tensor) -> Tensor:
    """For the first use of a setup, which may be the user's own."""
    point = setup.project(x)
    if not isinstance(point, Tensor):
        raise TypeError(
            f"{type(setup).__name__}.project returned {type(point).__name__}. It must return the projected point as a "
            "tensor like its argument: x.new_tensor(array) makes one of a NumPy array."
        )
    return point


def projection_for_weights(setup: Setup, weights: Tensor) -> Tensor:
    """A solver can go on in another shape, but weights cannot."""
    point = setup.project(weights)
    try:
        point.expand_as(weights)
    except RuntimeError:
        raise ValueError(
            f"{type(setup).__name__}.project returned shape {tuple(point.shape)} for a point of shape "
            f"{tuple(weights.shape)}. End it with .reshape_as(x)."
        ) from None
    return point


def support_as_tensor(setup: Setup, g: Tensor) -> Tensor | None:
    """A user's setup may return a plain number."""
    support = setup.support(g)
    return support if support is None or isinstance(support, Tensor) else g.new_tensor(support)


def as_setup(prox: object) -> Setup:
    if isinstance(prox, Setup):
        return prox
    if isinstance(prox, type) and issubclass(prox, Setup):
        raise TypeError(f"prox must be an instance, not a class: write prox.{prox.__name__}(...).")
    raise TypeError(f"prox must be a setup such as prox.Ball(1.0), or None, not {prox!r}.")
