"""Tensors inside the solvers, and whatever the user gave outside them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._long import copied
from torch_gmp.prox import Setup, Unconstrained
from torch_gmp.prox._setup import as_setup

Export = Callable[[Tensor], Any]


def to_tensor(name: str, value: Any) -> Tensor:
    """A finite real tensor. Whole numbers and Python floats become float64."""
    tensor = _checks.tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts, as torch.view_as_real gives them.")
    if tensor.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"{name} is {tensor.dtype}, which is too coarse to certify anything. Convert with .double().")
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}.")
    tensor = tensor if tensor.is_floating_point() else tensor.double()
    if not bool(tensor.amin().isfinite() & tensor.amax().isfinite()):  # a mask would be as large as the tensor
        raise ValueError(f"{name} contains NaN or infinity. Give finite numbers.")
    return tensor


def exporter(like: Any) -> Export:
    """Copies a tensor into the kind of array that `like` is."""
    return copied if isinstance(like, Tensor) else lambda tensor: tensor.cpu().numpy().copy()


def setup_or_free(prox: Setup | None) -> Setup:
    return Unconstrained() if prox is None else as_setup(prox)


def scalar(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must compute with torch, for autograd, but it returned {type(value).__name__}.")
    if value.numel() != 1:
        raise ValueError(f"{name} must return one number, not shape {tuple(value.shape)}. Sum it.")
    if value.is_complex():
        raise TypeError(f"{name} must return a real number, not {value.dtype}. Take its .real or its .abs().")
    return value.reshape(())


def no_gradient(name: str) -> ValueError:
    if torch.is_inference_mode_enabled():
        return ValueError(f"{name} has no gradient inside torch.inference_mode(). Use torch.no_grad() in its place.")
    return ValueError(f"{name} has no gradient. Compute it from its arguments with torch, without detach or item.")


def gradients(name: str, value: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """Zero for an input that `value` does not depend on, unless it depends on none."""
    found = torch.autograd.grad(value, inputs, allow_unused=True) if value.requires_grad else [None]
    if all(grad is None for grad in found):
        raise no_gradient(name)
    return [torch.zeros_like(x) if grad is None else grad for x, grad in zip(inputs, found, strict=True)]
