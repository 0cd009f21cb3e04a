"""Unconstrained parameters' share of an iteration, without temporaries.

With s = lr / M, w - z = -s g(z) and w - z_next = s (g(w) - g(z)), so test (13) needs only three inner products.
"""

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._options import Group
from torch_gmp._sharding import Mailbox


class FlatPart:
    """Tensors of one group, dtype, device and sharding, with z, g(z) and the average in flat buffers.

    Gradients keep the sign that the loss gives them, and a max player's step is negative instead.
    """

    exact = True

    def __init__(self, leaves: list[Leaf], group: Group) -> None:
        self.leaves, self.group = leaves, group
        self._low_precision = [leaf for leaf in leaves if leaf.low_precision]
        self._sizes = [leaf.local_size for leaf in leaves]
        self._z = torch.zeros(sum(self._sizes), dtype=leaves[0].dtype, device=leaves[0].stored().device)
        self._z_views, self._at_z = self._views(self._z), torch.zeros_like(self._z)
        self._moved = False
        self._first_M: float | None = None  # while the weights are those of a step's first trial
        self._average = torch.zeros_like(self._z) if group["average"] else None
        if self._average is not None:
            for leaf, view in zip(leaves, self._views(self._average), strict=True):
                leaf.keep("average", view)

    def _views(self, flat: Tensor) -> list[Tensor]:
        return [leaf.shaped(part) for leaf, part in zip(self.leaves, flat.split_with_sizes(self._sizes), strict=True)]

    def _step(self, M: float) -> float:
        return (-1 if self.group["maximize"] else 1) * float(self.group["lr"]) / M

    def _decay(self) -> float:
        return (-1 if self.group["maximize"] else 1) * self.group["weight_decay"]

    def _step_back(self, M: float) -> float | None:
        """The multiple of g(z) that takes the weights to the next trial, or None if they must start from z.

        Stepping back saves reading z. Only a short step, and only once, so that rounding does not build up.
        """
        first, self._first_M = self._first_M, None
        return self._step(first) - self._step(M) if first is not None and 4 * first >= M else None

    def _publish(self) -> None:
        for leaf in self._low_precision:
            leaf.publish()

    def prepare(self) -> None:
        for leaf in self._low_precision:
            leaf.adopt_edits()
        self._weights = [leaf.weights() for leaf in self.leaves]
        self._moved = False

    def restore(self) -> None:
        if self._moved:
            torch._foreach_copy_(self._weights, self._z_views)
            self._publish()

    def combine(self, M: float, measured: list[float]) -> tuple[float, float, float]:
        at_z, cross, at_w = measured
        step, change = abs(self._step(M)), at_z - 2 * cross + at_w
        return step * change, step * step * (at_z + change), at_w


class FreePart(FlatPart):
    """In torch's own operations. One large tensor is used where it lies; others are gathered."""

    def __init__(self, leaves: list[Leaf], group: Group, in_place: bool) -> None:
        super().__init__(leaves, group)
        self._in_place, self._at_z_views = in_place, self._views(self._at_z)
        self._work = self._z[:0] if in_place else torch.zeros_like(self._z)
        self._work_views = [] if in_place else self._views(self._work)

    def _gather(self, flat: Tensor, views: list[Tensor]) -> Tensor:
        """The gradients with weight decay. A tensor with no gradient gets zeros, and does not decay."""
        grads = [leaf.grad() for leaf in self.leaves]
        weights, present = self._weights, [grad for grad in grads if grad is not None]
        if len(present) < len(grads):
            flat.zero_()
            views, weights = (
                [x for x, grad in zip(xs, grads, strict=True) if grad is not None] for xs in (views, weights)
            )
        if present:
            torch._foreach_copy_(views, present)
            if decay := self._decay():
                torch._foreach_add_(views, weights, alpha=decay)
        return flat

    def _gradient_at_w(self) -> Tensor:
        if self._in_place:
            (leaf,), grad = self.leaves, self.leaves[0].grad()
            if grad is not None and grad.dtype == leaf.dtype and not self.group["weight_decay"]:
                return leaf.flat(grad)
            if not self._work_views:
                self._work = torch.zeros_like(self._z)
                self._work_views = self._views(self._work)
        return self._gather(self._work, self._work_views)

    def _move(self, grad: Tensor, M: float) -> None:
        torch.add(self._z, grad, alpha=-self._step(M), out=self._flat if self._in_place else self._work)
        if not self._in_place:
            torch._foreach_copy_(self._weights, self._work_views)
        self._publish()

    def prepare(self) -> None:
        super().prepare()
        if self._in_place:
            self._flat = self.leaves[0].flat(self._weights[0].detach())

    def extrapolate(self, M: float, accuracy: float) -> None:
        if not self._moved:  # z and g(z) are kept only now, so that they are still in cache for the move
            torch._foreach_copy_(self._z_views, self._weights)
            self._gather(self._at_z, self._at_z_views)
            self._square_at_z, self._moved = torch.dot(self._at_z, self._at_z), True
            self._first_M = M
        elif self._in_place and (back := self._step_back(M)) is not None:
            self._flat.add_(self._at_z, alpha=back)
            self._publish()
            return
        self._move(self._at_z, M)

    def measure(self, M: float) -> list[Tensor]:
        self._at_w = self._gradient_at_w()
        return [self._square_at_z, torch.dot(self._at_z, self._at_w), torch.dot(self._at_w, self._at_w)]

    def commit(self, M: float, share: float, mailbox: Mailbox) -> None:
        if self._average is not None and self._in_place:
            self._average.lerp_(self._flat, share)
        elif self._average is not None:
            self._average.lerp_(self._z, share).sub_(self._at_z, alpha=share * self._step(M))
        self._move(self._at_w, M)
        del self._at_w  # it may be the model's gradient, which zero_grad must be able to free
