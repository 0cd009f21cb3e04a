"""Putting modules back as they were: BatchNorm statistics, spectral-norm vectors, gathered FSDP weights."""

from collections.abc import Iterable
from contextlib import nullcontext

import torch
from torch import Tensor, nn

# A sparse buffer, such as a graph's adjacency, is taken for a constant, and is not copied.
_SPARSE = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)


def _write_back(buffer: Tensor, saved: Tensor) -> None:
    # A buffer that a module cached during validation can be written only in inference mode.
    with torch.inference_mode() if buffer.is_inference() else nullcontext():
        if not buffer.is_nested and buffer.shape != saved.shape:
            buffer.resize_as_(saved)
        # A 0-stride buffer is a constant made by expand(), and cannot be written.
        if buffer.is_nested or 0 not in buffer.stride():
            buffer.copy_(saved)


class BufferSnapshot:
    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        self._seen: set[nn.Module] = set()
        self._saved: list[tuple[nn.Module, str, Tensor, Tensor | None]] = []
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
                        saved = None if buffer.layout in _SPARSE else buffer.detach().clone()
                        self._saved.append((module, name, buffer, saved))

    @torch.no_grad()
    def restore(self) -> None:
        for module, name, buffer, saved in self._saved:
            if saved is not None:
                _write_back(buffer, saved)
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
        self.reshard()

    def reshard(self) -> None:
        """FSDP2 keeps gathered weights after a forward with no backward, and would go on using them."""
        for module in self._seen:
            if hasattr(type(module), "reshard") and hasattr(type(module), "unshard"):
                module.reshard()  # type: ignore[operator]
