"""One parameter seen as a dense, real, local tensor in at least single precision."""

from typing import Any

import torch
from torch import Tensor

from torch_gmp._sharding import Spread, is_dtensor, local, spread_of, wrap_like

State = dict[str, Any]
SMALL = 1 << 16  # below this size, gathering a tensor costs less than a call of each operation on it


def state_dtype(param: Tensor) -> torch.dtype:
    return torch.promote_types(param.dtype.to_real(), torch.float32)


def is_low_precision(param: Tensor) -> bool:
    return param.dtype.to_real() != state_dtype(param)


def state_shape(param: Tensor) -> tuple[int, ...]:
    return (*param.shape, 2) if param.is_complex() else tuple(param.shape)


def require_same_shape(param: Tensor, state: State) -> None:
    for name in ("momentum", "average", "master"):  # a state that has any buffer has one of these
        if name in state and tuple(state[name].shape) != state_shape(param):
            raise RuntimeError(
                f"A parameter was resized to {tuple(param.shape)}, but its {name} has shape "
                f"{tuple(state[name].shape)}. Build a new optimizer, or let this parameter start again with "
                "`del optimizer.state[param]`."
            )


def plain(tensor: Tensor) -> Tensor:
    """A dense, real view of the part of `tensor` that this process holds."""
    tensor = local(tensor.detach())
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class Leaf:
    """A parameter with its state. Half-precision weights are stepped through a float32 master copy."""

    def __init__(self, param: Tensor, state: State) -> None:
        self.param, self.state = param, state
        self.dtype = state_dtype(param)
        self.low_precision = is_low_precision(param)
        self.spread: Spread = spread_of(param)
        self.size = param.numel() * (2 if param.is_complex() else 1)
        self.ordinary = not (param.is_complex() or is_dtensor(param))
        # Buffers are laid out like the weights, so that channels_last tensors flatten without a copy.
        self._template = torch.empty_like(self.stored(), device="meta")
        self._order = sorted(range(self._template.dim()), key=self._template.stride, reverse=True)
        self.local_size = self._template.numel()
        state.setdefault("step", 0)
        if self.low_precision:
            self.keep("master", self.zeros())

    def stored(self) -> Tensor:
        """The weights that the model reads."""
        return self.param if self.ordinary else plain(self.param)

    def weights(self) -> Tensor:
        """The weights to step. Follow a change with `publish`."""
        return local(self.state["master"]) if self.low_precision else self.stored()

    def grad(self) -> Tensor | None:
        grad = self.param.grad
        return grad if grad is None or (self.ordinary and grad.layout == torch.strided) else plain(grad)

    def precise_grad(self) -> Tensor:
        """The gradient, which must exist, in the state's dtype."""
        grad = self.grad()
        assert grad is not None
        return grad.to(self.dtype)

    def buffer(self, name: str) -> Tensor:
        return local(self.state[name])

    def shaped(self, flat: Tensor) -> Tensor:
        """A view of `flat` with the shape and memory layout of the weights."""
        return flat.as_strided(self._template.shape, self._template.stride())

    def flat(self, tensor: Tensor) -> Tensor:
        """The inverse of `shaped`. It copies only if `tensor` has another layout."""
        return tensor.view(-1) if self._template.is_contiguous() and tensor.is_contiguous() else self._reorder(tensor)

    def _reorder(self, tensor: Tensor) -> Tensor:
        return tensor.permute(self._order).reshape(-1)

    def flattens_in_place(self) -> bool:
        return self.is_laid_out(self.weights())

    def is_laid_out(self, tensor: Tensor) -> bool:
        """Whether `tensor` lies in memory as the buffers do."""
        return tensor.permute(self._order).is_contiguous()

    def zeros(self) -> Tensor:
        return self.shaped(torch.zeros(self.local_size, dtype=self.dtype, device=self.stored().device))

    def keep(self, name: str, values: Tensor) -> None:
        """Make `values` the state buffer `name`, carrying over what that buffer held."""
        if name in self.state:
            values.copy_(self.buffer(name))
        self.state[name] = wrap_like(self.param, values)

    def adopt_edits(self) -> None:
        """Bring the master copy in line wherever the user has changed the weights."""
        if self.low_precision:
            master, stored = self.weights(), self.stored()
            torch.where(master.to(stored.dtype) == stored, master, stored, out=master)

    def publish(self) -> None:
        if self.low_precision:
            self.stored().copy_(self.weights())

    def assign(self, values: Tensor) -> None:
        self.weights().copy_(values)
        self.publish()
