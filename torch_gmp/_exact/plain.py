"""One parameter's share of an iteration in any prox setup, as the paper writes it."""

import math

import torch
from torch import Tensor

from torch_gmp import _evidence
from torch_gmp._algorithm1 import TensorIterate
from torch_gmp._leaf import Leaf
from torch_gmp._options import Group
from torch_gmp._sharding import Mailbox
from torch_gmp.prox import Setup
from torch_gmp.prox._setup import projection_for_weights


class PlainPart:
    """The group's lr scales the step: the prox-mapping uses M / lr, while test (13) uses M."""

    def __init__(self, leaf: Leaf, group: Group) -> None:
        self.leaves, self.group, self._leaf = [leaf], group, leaf
        self._setup: Setup = group["prox"]
        self._found, self.exact = leaf.zeros(), self._setup.exact
        if group["average"]:
            leaf.keep("average", leaf.zeros())

    def _operator(self, point: Tensor) -> Tensor:
        grad = self._leaf.grad()
        if grad is None:
            return torch.zeros_like(point)
        return (-1 if self.group["maximize"] else 1) * grad.to(point.dtype) + self.group["weight_decay"] * point

    def prepare(self) -> None:
        self._leaf.adopt_edits()
        self._z = self._found.copy_(self._leaf.weights())
        self._moved = False
        if not self._leaf.state["step"]:
            self._z = projection_for_weights(self._setup, self._z)
            self._leaf.assign(self._z)

    def restore(self) -> None:
        self._leaf.assign(self._found)

    def extrapolate(self, M: float, accuracy: float) -> None:
        if not self._moved:
            self._points = TensorIterate(self._setup, self._z, self._operator(self._z), self._operator, accuracy)
            self._moved = True
        if self.group["lr"]:
            self._points.extrapolate(M / float(self.group["lr"]))
            self._leaf.assign(self._points.w)

    def measure(self, M: float) -> list[Tensor]:
        self._points.evaluate()
        terms = self._points.terms(M / float(self.group["lr"])) if self.group["lr"] else self._z.new_zeros(2)
        return [*terms, self._points.g_w.square().sum()]

    def combine(self, M: float, measured: list[float]) -> tuple[float, float, float]:
        lhs, squares, grad_square = measured
        return lhs, squares, grad_square

    def commit(self, M: float, share: float, mailbox: Mailbox) -> None:
        leaf, points = self._leaf, self._points
        w, g_w = points.w.to(leaf.dtype), points.g_w.to(leaf.dtype)  # a user's setup may answer in float64
        frozen = leaf.param.grad is None and not leaf.param.requires_grad  # its gradient is unknown, not zero

        def receive(read: list[float]) -> None:
            before = leaf.state["covariance"] if share < 1 else 0.0
            leaf.state["covariance"] = math.inf if frozen else _evidence.next_covariance(before, read[0], share)

        if "mean_gradient" in leaf.state:
            term = _evidence.accumulate(leaf.buffer("average"), leaf.buffer("mean_gradient"), w, g_w, share)
            mailbox.post(term.view(1), (), receive)
        elif self.group["average"]:
            leaf.buffer("average").lerp_(w, share)
        leaf.assign(points.z_next)
