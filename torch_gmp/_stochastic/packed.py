"""The rule on many tensors at once, free or in an interval, with their state in flat buffers."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from torch_gmp._leaf import SMALL, Leaf
from torch_gmp._stochastic import fused as fused_kernels
from torch_gmp._stochastic import kernels
from torch_gmp._stochastic.blocks import ROW, Bundle, Piece, Slab, WorkBuffers, flat_state, padded
from torch_gmp._stochastic.rule import Step, Test
from torch_gmp.prox import Setup
from torch_gmp.prox._box import Interval, interval_of

CPU_CHUNK = 1 << 19  # keeps a chunk's buffers in cache between operations
DEVICE_CHUNK = 1 << 22  # where starting an operation costs more than a cache miss


def packable_interval(setup: Setup | None) -> Interval | None:
    """The interval must hold 0, so that the zeros between gathered tensors stay at rest."""
    interval = interval_of(setup)
    return interval if interval and interval[0] <= 0 <= interval[1] else None


class PackedUnit:
    """Tensors of one group that share a device, a dtype, a sharding and a `rule.damped_width`."""

    def __init__(
        self,
        leaves: list[Leaf],
        names: tuple[str, ...],
        fused: bool,
        width: int,
        shared: WorkBuffers,
        interval: Interval | None,
    ) -> None:
        self.leaves, self.spread, self.sizes = leaves, leaves[0].spread, [leaf.size for leaf in leaves]
        self.active: list[Leaf] = []
        self._advance: Callable[..., Tensor | None] = fused_kernels.advance if fused else kernels.advance
        if interval:
            largest = torch.finfo(leaves[0].dtype).max  # clamp refuses a finite bound beyond it
            interval = max(interval[0], -largest), min(interval[1], largest)
            self._advance = partial(kernels.advance_within, interval)
        self._interval = interval
        self._keep_grads = fused  # it saves gathering them twice, and costs a buffer
        self._width, self._row = width, width or ROW
        sizes = [padded(leaf.local_size, self._row) for leaf in leaves]
        self._starts = [*accumulate(sizes, initial=0)]
        total = self._starts[-1]
        device = leaves[0].stored().device
        self._flat = flat_state(leaves, names, self._starts)
        # Gathering gains nothing for a tensor on its own, unless it saves compiling for another shape.
        alone = len(leaves) == 1 and not fused
        self._in_place = [(alone or leaf.local_size >= SMALL) and leaf.flattens_in_place() for leaf in leaves]
        # Four work buffers of this size add at most a quarter to a large model's state. A small one is not worth a cut.
        cpu_chunk = total if total <= CPU_CHUNK // 2 else min(CPU_CHUNK, max(CPU_CHUNK // 4, total // 16))
        self._chunk = min(total, padded(cpu_chunk if device.type == "cpu" and not fused else DEVICE_CHUNK, self._row))
        gathered = (size for size, in_place in zip(sizes, self._in_place, strict=True) if not in_place)
        self._shared, self._constants = shared, kernels.constants_like(shared.work)
        shared.reserve(max(self._chunk, *gathered, 0))
        self._pattern: list[int | None] = []
        self._blocks: list[tuple[Slab | Bundle, slice]] = []

    def _stretch_at(self, start: int, shape: tuple[int, ...]) -> kernels.Stretch:
        size = math.prod(shape)
        # Detached, the views are separate tensors to torch.compile, not parts of one base.
        state = {name: flat[start : start + size].view(shape).detach() for name, flat in self._flat.items()}
        work, spare = self._shared.work[:size].view(shape), self._shared.spare[:size].view(shape)
        stepped, width = (state["momentum"], state["second_moment"], state["stride"]), self._width
        rows = kernels.Rows(*(buffer.view(-1, width) for buffer in (*stepped, work))) if width else None
        return kernels.Stretch(*stepped, state.get("average"), work, spare, width, rows, self._constants)

    def _runs(self) -> Iterator[slice]:
        """Neighbours that can be stepped as one. They depend on the state alone, so a resumed run rounds alike."""
        first = 0
        for index in range(1, len(self.leaves) + 1):
            if (
                index == len(self.leaves)
                or self._in_place[index]
                or self._in_place[first]
                or self._pattern[index] != self._pattern[first]
                or self._starts[index + 1] - self._starts[first] > self._chunk
            ):
                if self._pattern[first] is not None and any(leaf.local_size for leaf in self.leaves[first:index]):
                    yield slice(first, index)
                first = index

    def _block(self, run: slice) -> Slab | Bundle:
        leaves, start = self.leaves[run], self._starts[run.start]
        if self._in_place[run.start]:
            return Slab(leaves[0], start, self._stretch_at, self._shared, self._chunk)
        own = self._shared.grad.new_empty(self._starts[run.stop] - start) if self._keep_grads else None
        return Bundle(leaves, start, self._stretch_at, self._shared, own, self._row)

    def _grads(self, run: slice) -> list[Tensor]:
        return [grad for leaf in self.leaves[run] if (grad := leaf.grad()) is not None]

    def _total(self, parts: list[Tensor], shape: tuple[int, ...]) -> Tensor:
        if len(parts) > 1:
            return torch.stack(parts).sum(0)
        return parts[0] if parts else self._shared.work.new_zeros(shape)

    def grad_square(self) -> Tensor | None:
        """Note which tensors have a gradient, and return the square of its length."""
        counts = [None if leaf.param.grad is None else leaf.state["step"] for leaf in self.leaves]
        origin = next((count for count in counts if count is not None), 0)
        pattern = [None if count is None else count - origin for count in counts]
        if pattern != self._pattern:
            self._pattern = pattern
            self._blocks = [(self._block(run), run) for run in self._runs()]
            self.active = [leaf for leaf, count in zip(self.leaves, counts, strict=True) if count is not None]
        if not self.active:
            return None
        squares = [square for block, run in self._blocks for square in block.grad_squares(self._grads(run))]
        return self._total(squares, ())

    def _weights_in_set(self, leaf: Leaf) -> Tensor:
        return leaf.weights().clamp(*self._interval) if self._interval and not leaf.state["step"] else leaf.weights()

    def weight_squares(self) -> Tensor:
        if not any(self._in_place):  # one call for all, though each norm is slower than a dot
            return torch.stack(torch._foreach_norm([*map(self._weights_in_set, self.leaves)])).square_()
        flats = (leaf.flat(self._weights_in_set(leaf)) for leaf in self.leaves)
        return torch.stack([torch.dot(flat, flat) for flat in flats])

    def _pieces(self, step: Step) -> Iterator[tuple[Piece, int]]:
        for block, run in self._blocks:
            k = block.leaves[0].state["step"] + 1
            for piece in block.pieces(self._grads(run), step.grad_share, step.sign * step.weight_decay):
                yield piece, k

    def look_ahead(self, step: Step) -> None:
        if len(self.active) < len(self.leaves):
            self._flat["stride"].zero_()  # a tensor may have a gradient at w alone
        for piece, k in self._pieces(step):
            kernels.look_ahead(*piece, step, k)

    def advance(self, step: Step) -> Tensor | None:
        terms = []
        for (weights, grad, at, radius), k in self._pieces(step):
            if step.fresh:
                at = kernels.take_in_first_gradient(weights, at, radius, step, k)
            terms.append(self._advance(weights, grad, at, radius, step, k))
        return self._total([term for term in terms if term is not None], (len(Test._fields),)) if step.tested else None
