"""Long vectors on a CPU, where a temporary misses the cache and its pages are mapped afresh each time."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

CHUNK = 1 << 17  # entries
ALWAYS_MAPPED = 1 << 25  # bytes, from which glibc never reuses memory
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def summed(sums: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
    """`sums(*vectors)`, for a function that sums over the entries of equal-shaped tensors, a chunk at a time."""
    if vectors[0].numel() <= CHUNK or not vectors[0].is_cpu:
        return sums(*vectors)
    chunks = zip(*(vector.reshape(-1).split(CHUNK) for vector in vectors), strict=True)
    return torch.stack([sums(*parts) for parts in chunks]).sum(0)


def room_for(*operands: Tensor) -> Tensor | None:
    """An `out=` for an entrywise operation, or None to leave it to torch. NumPy asks Linux for huge pages."""
    first = operands[0]
    is_long = first.numel() * first.element_size() >= ALWAYS_MAPPED and first.dtype in _NUMPY_TYPES
    if not is_long or not all(_is_plain_like(operand, first) for operand in operands):
        return None
    return torch.from_numpy(np.empty(first.shape, _NUMPY_TYPES[first.dtype]))


def _is_plain_like(tensor: Tensor, first: Tensor) -> bool:
    is_plain = type(tensor) is Tensor and tensor.is_cpu and tensor.layout == torch.strided and not tensor.requires_grad
    return is_plain and tensor.is_contiguous() and (tensor.shape, tensor.dtype) == (first.shape, first.dtype)


def copied(tensor: Tensor) -> Tensor:
    room = room_for(tensor)
    return tensor.clone() if room is None else room.copy_(tensor)
