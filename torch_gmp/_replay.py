"""Evaluating a closure several times in one step, as one and the same function."""

import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_gmp import _stacks
from torch_gmp._buffers import BufferSnapshot
from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox

Closure = Callable[[], Any]
Tracked = nn.Module | torch.Generator

# Gradients at one point may differ by this share of their length before the closure counts as changing.
REPEAT_TOLERANCE = 1e-2

NO_BACKWARD = "The closure produced no gradient for this optimizer's parameters. Call loss.backward() inside it."
OUTSIDE_GRAPH = (
    "The closure reuses a graph that was built outside it, but it is called more than once in a step. "
    "Move the whole forward pass, such as `fake = G(noise)`, inside the closure."
)
CHANGING = (
    "Two calls of the closure at the same weights gave different gradients, so it is not one function. "
    "Fetch the batch outside the closure, and give any torch.Generator it draws from to optimizer.track(). "
    "If the difference is intended, pass check_closure=False."
)
UNSEEN_MODULES = (
    "The closure's modules could not be found, as happens inside a compiled function, so their buffers may advance "
    "several times in a step. Name them with optimizer.track(model)."
)
_STALE_GRAPH_SIGNS = ("backward through the graph a second time", "modified by an inplace operation")


class SkippedBatch(Exception):
    """The training framework chose to compute no gradient for this batch."""


def _random_sources(params: Sequence[Tensor], tracked: Sequence[Tracked]) -> list[Callable[[], object]]:
    """One function per random source, which puts it back to where it is now."""
    rewinds: list[Callable[[], object]] = [
        partial(torch.set_rng_state, torch.get_rng_state()),
        partial(random.setstate, random.getstate()),
    ]
    if numpy_random := sys.modules.get("numpy.random"):
        rewinds.append(partial(numpy_random.set_state, numpy_random.get_state()))
    for device in {param.device for param in params if not param.is_cpu}:
        backend = torch.get_device_module(device)
        rewinds.append(partial(backend.set_rng_state, backend.get_rng_state(device), device))
    return rewinds + [partial(item.set_state, item.get_state()) for item in tracked if not isinstance(item, nn.Module)]


_watching = threading.local()


def _note_module(module: nn.Module, _inputs: Any) -> None:
    for snapshot in getattr(_watching, "snapshots", ()):
        snapshot.add(module)


@cache
def _uncompiled_hook() -> Any:
    return torch.compiler.disable(_note_module)


@contextmanager
def _discovering(snapshot: BufferSnapshot) -> Iterator[None]:
    """Add every module that this thread calls to `snapshot`, just before it runs."""
    outer = getattr(_watching, "snapshots", ())
    _watching.snapshots = (*outer, snapshot)
    try:
        with nn.modules.module.register_module_forward_pre_hook(_uncompiled_hook()):
            yield
    finally:
        _watching.snapshots = outer


class Replay:
    """Calls the closure with the same random draws and buffers each time, and with no stale gradients."""

    def __init__(self, closure: Closure, params: Sequence[Tensor], tracked: Sequence[Tracked]) -> None:
        _stacks.refuse_accumulation(closure)
        self._closure, self._params = closure, params
        modules = [item for item in tracked if isinstance(item, nn.Module)]
        self._buffers, self._discover = BufferSnapshot(modules), not modules
        self._rewinds = _random_sources(params, tracked)
        self.calls = 0
        self.first_loss: Any = None

    def rewind(self, random_draws: bool = True) -> None:
        self._buffers.restore()
        if random_draws:
            for rewind in self._rewinds:
                rewind()

    def __call__(self) -> None:
        if self.calls:
            self.rewind()
        for param in self._params:
            param.grad = None
        torch.clear_autocast_cache()  # an enclosing autocast would serve casts of the old weights
        try:
            with torch.enable_grad(), _discovering(self._buffers) if self._discover else nullcontext():
                loss = self._closure()
        except RuntimeError as error:
            if self.calls and any(sign in str(error) for sign in _STALE_GRAPH_SIGNS):
                raise RuntimeError(OUTSIDE_GRAPH) from error
            raise
        self.calls += 1
        if self.calls > 1:
            if loss is self.first_loss and getattr(loss, "grad_fn", None) is not None:
                raise RuntimeError(OUTSIDE_GRAPH)
            return
        self.first_loss = loss
        if not self._buffers and isinstance(self._params[0], nn.Parameter) and _stacks.has_compiled_code():
            warnings.warn(UNSEEN_MODULES, stacklevel=2)
        if all(param.grad is None for param in self._params):
            raise SkippedBatch if _stacks.is_lightning(self._closure) else RuntimeError(NO_BACKWARD)

    def repeat_and_compare(self, leaves: Sequence[Leaf]) -> None:
        """Call the closure again at the same weights, and raise if its gradients change."""

        def gradient(leaf: Leaf) -> Tensor:
            grad = leaf.grad()
            return leaf.zeros() if grad is None else grad.to(leaf.dtype, copy=True)

        before = [gradient(leaf) for leaf in leaves]
        self()
        mailbox, squares = Mailbox(), list[list[float]]()
        for leaf, old in zip(leaves, before, strict=True):
            pair = torch.stack([(gradient(leaf) - old).square().sum(), old.square().sum()])
            mailbox.post(pair, leaf.spread, squares.append)
        mailbox.deliver()
        if sum(change for change, _ in squares) > REPEAT_TOLERANCE**2 * sum(size for _, size in squares):
            raise RuntimeError(CHANGING)
