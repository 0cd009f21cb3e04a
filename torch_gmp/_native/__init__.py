"""Building and calling the C++ kernels that `fused=True` uses on a CPU.

torch.compile pays for each tensor, and cannot fuse a step's sums with its update.
"""

import ctypes
import warnings
from array import array
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from itertools import chain

import torch
from torch import Tensor, nn

from torch_gmp._leaf import Leaf

_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_SOURCES = ("loops.h", "stochastic.cpp", "exact.cpp")


class _Call(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("threads", "count")),
        *((name, ctypes.c_void_p) for name in ("places", "weights", "grads", "state", "numbers", "out")),
    )


@cache
def library(dtype: torch.dtype) -> ctypes.CDLL | None:
    """The kernels for one dtype, or None after a warning."""
    source = "\n".join(files(__name__).joinpath(name).read_text() for name in _SOURCES)
    try:
        # torch.compile's own builder finds the compiler, the vector instructions and OpenMP, and caches on disk.
        from torch._inductor.codecache import CppCodeCache

        return CppCodeCache.load(f"#define REAL {_C_TYPES[dtype]}\n{source}")
    except Exception as error:  # the builder is private to torch, so any failure must leave a working optimizer
        warnings.warn(
            "fused=True could not build its kernels, so the step runs unfused. Install a C++ compiler that "
            f"torch.compile can use, or leave out fused=True. The cause was {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def suits(leaf: Leaf) -> bool:
    param = leaf.param
    is_plain = type(param) in (Tensor, nn.Parameter) and param.is_cpu and param.dtype in _C_TYPES
    return is_plain and leaf.flattens_in_place()


class Kernels:
    """The kernels on tensors of one dtype that suit them. They trust raw addresses, so every tensor is checked here."""

    def __init__(
        self, leaves: list[Leaf], starts: Sequence[int], widths: Sequence[int], state: Sequence[Tensor | None]
    ) -> None:
        """Each tensor's part of the flat buffers in `state` begins at its start. See Place in loops.h."""
        self._leaves, self._state, self._dtype = leaves, state, leaves[0].dtype
        self._library = library(self._dtype)
        self._params = [leaf.param for leaf in leaves]
        self._layouts = [(param.shape, param.stride(), param.dtype) for param in self._params]
        self._places = array("q", chain(*zip(starts, (leaf.size for leaf in leaves), widths, strict=True)))

    def check_weights(self) -> None:
        """Call this or `gradients` after any code of the user's."""
        for param, layout in zip(self._params, self._layouts, strict=True):
            if (param.shape, param.stride(), param.dtype) != layout or not _has_plain_memory(param):
                raise RuntimeError(
                    f"A parameter of shape {tuple(layout[0])} was resized, freed or laid out anew under a fused "
                    "optimizer. Change it between steps, and build a new optimizer if its shape changes."
                )

    def gradients(self) -> list[Tensor | None]:
        """Check the weights, and return the gradients laid out like them."""
        self.check_weights()
        grads = []
        for leaf, param, layout in zip(self._leaves, self._params, self._layouts, strict=True):
            grad = param.grad
            if grad is not None and not (
                _has_plain_memory(grad)
                and (grad.shape, grad.dtype) == (layout[0], layout[2])
                and (grad.stride() == layout[1] or leaf.is_laid_out(grad))
            ):
                grad = leaf.zeros().copy_(grad.to_dense())
            grads.append(grad)
        return grads

    def run(
        self, kernel: str, grads: Sequence[Tensor | None] = (), numbers: Sequence[float] = (), sums: int = 0
    ) -> Tensor:
        """Return the kernel's `sums` results. If it changes weights, the caller must tell autograd."""
        weights, grad_addresses, state = (
            array("Q", [0 if tensor is None else tensor.data_ptr() for tensor in tensors])
            for tensors in (self._params, grads or [None] * len(self._params), self._state)
        )
        tables = self._places, weights, grad_addresses, state, array("d", numbers)
        out = torch.zeros(sums, dtype=self._dtype, device="cpu")
        addresses = (table.buffer_info()[0] for table in tables)
        call = _Call(torch.get_num_threads(), len(self._params), *addresses, out.data_ptr())
        getattr(self._library, kernel)(ctypes.byref(call))
        return out


def _has_plain_memory(tensor: Tensor) -> bool:
    is_dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided and not tensor.is_neg()
    return is_dense and tensor.is_cpu and bool(tensor.data_ptr() or not tensor.numel())
