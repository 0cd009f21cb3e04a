"""Presenting parameters to the kernels as flat stretches that fit in the processor's cache."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._stochastic.kernels import Radius, Stretch

ROW = 32  # each tensor starts on a row of this many entries, so a radius for each row is one for each tensor

Piece = tuple[Tensor, Tensor, Stretch, Radius]  # weights, gradient, state, radius
StretchAt = Callable[[int, tuple[int, ...]], Stretch]


def padded(size: int, row: int) -> int:
    return -(-size // row) * row


def flat_state(leaves: list[Leaf], names: tuple[str, ...], starts: list[int]) -> dict[str, Tensor]:
    """One buffer for each name, of which the leaves' states become views. "stride" is always among them."""
    device = leaves[0].stored().device
    flat = {name: torch.zeros(starts[-1], dtype=leaves[0].dtype, device=device) for name in {*names, "stride"}}
    for name in names:
        for leaf, start in zip(leaves, starts[:-1], strict=True):
            leaf.keep(name, leaf.shaped(flat[name][start : start + leaf.local_size]))
    return flat


class WorkBuffers:
    """Room for one stretch, which blocks use in turn. Pages that no step touches are never made resident."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.work = self.spare = self.weights = self.grad = torch.empty(0, dtype=dtype, device=device)
        # Marks of the bundles that wrote there last, whose gradients, and zeros between tensors, are still in place.
        self.in_weights: object = None
        self.in_grad: object = None

    def reserve(self, size: int) -> None:
        if size > len(self.work):
            self.work, self.spare, self.weights, self.grad = (self.work.new_empty(size) for _ in range(4))


class Slab:
    """One tensor, changed where it lies, a chunk at a time."""

    def __init__(self, leaf: Leaf, start: int, stretch_at: StretchAt, shared: WorkBuffers, chunk: int) -> None:
        self.leaves, self._shared = [leaf], shared
        offsets = range(0, leaf.local_size, chunk)
        self._sizes = [min(chunk, leaf.local_size - offset) for offset in offsets]
        self._stretches = [stretch_at(start + at, (size,)) for at, size in zip(offsets, self._sizes, strict=True)]

    def _chunks(self, tensor: Tensor) -> list[Tensor]:
        flat = self.leaves[0].flat(tensor.detach())
        return [flat] if len(self._sizes) == 1 else list(flat.split_with_sizes(self._sizes))

    def _room_for(self, grad: Tensor) -> Tensor:
        self._shared.in_grad = None
        return self._shared.grad[: len(grad)]

    def _precise(self, grad: Tensor) -> Tensor:
        return grad if grad.dtype == self.leaves[0].dtype else self._room_for(grad).copy_(grad)

    def grad_squares(self, grads: list[Tensor]) -> list[Tensor]:
        whole = grads[0].dtype == self.leaves[0].dtype
        parts = [self.leaves[0].flat(grads[0])] if whole else map(self._precise, self._chunks(grads[0]))
        return [torch.dot(part, part) for part in parts]

    def pieces(self, grads: list[Tensor], share: float, decay: float) -> Iterator[Piece]:
        (leaf,) = self.leaves
        for weights, grad, at in zip(
            self._chunks(leaf.weights()), self._chunks(grads[0]), self._stretches, strict=True
        ):
            grad = self._precise(grad)
            if share < 1:
                grad = torch.mul(grad, share, out=self._room_for(grad))
            if decay:
                grad = torch.add(grad, weights, alpha=decay, out=self._room_for(grad))
            yield weights, grad, at, leaf.state["radius"]


class Bundle:
    """Neighbouring small tensors, gathered into one matrix, so that each operation is paid for once."""

    def __init__(
        self, leaves: list[Leaf], start: int, stretch_at: StretchAt, shared: WorkBuffers, grad: Tensor | None, row: int
    ) -> None:
        """`grad` is a buffer of this bundle's own, if any; else gradients are gathered into `shared`."""
        self.leaves, self._shared, self._keeps_grad, weights = leaves, shared, grad is not None, shared.weights
        sizes = [padded(leaf.local_size, row) for leaf in leaves]
        total = sum(sizes)
        self._has_gaps = total > sum(leaf.local_size for leaf in leaves)
        self._stretch = stretch_at(start, (total // row, row))
        self._flat_grad = shared.grad[:total] if grad is None else grad.zero_()
        self._weights, self._grad = weights[:total].view(-1, row), self._flat_grad.view(-1, row)
        self._weight_views, self._grad_views = (
            [leaf.shaped(part) for leaf, part in zip(leaves, flat[:total].split_with_sizes(sizes), strict=True)]
            for flat in (weights, self._flat_grad)
        )
        owners = torch.repeat_interleave(torch.tensor(sizes, device="cpu") // row)
        self._owners = owners.to(weights.device)
        self._mark = object()  # `self` would make a cycle, and keep the state's memory until a collection
        self._radii: list[float] = []
        self._column = weights.new_empty(len(owners), 1)

    def _holds_grad_buffer(self) -> bool:
        return self._keeps_grad or self._shared.in_grad is self._mark

    def _gather_grads(self, grads: list[Tensor]) -> None:
        if not self._holds_grad_buffer():
            self._shared.in_grad = self._mark
            if self._has_gaps:
                self._grad.zero_()
        torch._foreach_copy_(self._grad_views, grads)

    def grad_squares(self, grads: list[Tensor]) -> list[Tensor]:
        self._gather_grads(grads)
        return [torch.dot(self._flat_grad, self._flat_grad)]

    def pieces(self, grads: list[Tensor], share: float, decay: float) -> Iterator[Piece]:
        radii = [leaf.state["radius"] for leaf in self.leaves]
        if radii != self._radii:
            self._radii = radii
            torch.index_select(self._column.new_tensor(radii), 0, self._owners, out=self._column.view(-1))
        if not self._holds_grad_buffer():
            self._gather_grads(grads)
        if self._has_gaps and self._shared.in_weights is not self._mark:
            self._weights.zero_()
        self._shared.in_weights = self._mark
        weights = [leaf.weights() for leaf in self.leaves]
        torch._foreach_copy_(self._weight_views, weights)
        if share < 1:
            self._grad.mul_(share)
        if decay:
            self._grad.add_(self._weights, alpha=decay)
        yield self._weights, self._grad, self._stretch, self._column
        torch._foreach_copy_(weights, self._weight_views)
