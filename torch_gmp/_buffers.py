"""Putting modules back as they were: BatchNorm statistics, spectral-norm vectors, gathered FSDP weights."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class BufferSnapshot:
    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        self._seen: set[nn.Module] = set()
        self._saved: list[tuple[nn.Module, str, Tensor, Tensor]] = []
        for module in modules:
            self.add(module)

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, root: nn.Module) -> None:
        """Remember the buffers of `root` and its children, unless they are remembered already."""
        if root in self._seen:
            return
        for module in root.modules():
            if module not in self._seen:
                self._seen.add(module)
                for name, buffer in module.named_buffers(recurse=False):
                    if not nn.parameter.is_lazy(buffer):
                        self._saved.append((module, name, buffer, buffer.detach().clone()))

    @torch.no_grad()
    def restore(self) -> None:
        for module, name, buffer, saved in self._saved:
            if buffer.shape != saved.shape:
                buffer.resize_as_(saved)
            # A 0-stride buffer is a constant made by expand(), and cannot be written.
            if 0 not in buffer.stride():
                buffer.copy_(saved)
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
        self.reshard()

    def reshard(self) -> None:
        """FSDP2 keeps gathered weights after a forward with no backward, and would go on using them."""
        for module in self._seen:
            if hasattr(type(module), "reshard") and hasattr(type(module), "unshard"):
                module.reshard()  # type: ignore[operator]
