"""Where a projection may use NumPy, which sorts faster, and pays less for each operation."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap

DEVICES = ("cpu",)


def numpy_can_read(*tensors: Tensor) -> bool:
    """Whether it sees their memory as it is, so that nothing waits for a device, and no derivative is lost."""
    return all(_is_in_memory(x) and not x.requires_grad and unpack_dual(x).tangent is None for x in tensors)


def _is_in_memory(x: Tensor) -> bool:
    is_plain = type(x) is Tensor and debug_unwrap(x) is x  # unlike vmap's tensors
    return is_plain and x.device.type in DEVICES and x.dtype in (torch.float32, torch.float64)
