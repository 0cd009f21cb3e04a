"""Keeping an enclosing torch.autocast out of our own arithmetic, but not out of the user's functions."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., object])


def _is_on(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if _is_on(device) else nullcontext()


def unlowered_matmul(left: Tensor, right: Tensor) -> Tensor:
    with without_autocast(left.device):
        return left @ right


def with_present_autocast(function: Function, device: torch.device) -> Function:
    """`function`, with the autocast that is on now, wherever it is called later."""
    if not _is_on(device):
        return function
    dtype = torch.get_autocast_dtype(device.type)

    def call(*args: object) -> object:
        with torch.autocast(device.type, dtype):
            return function(*args)

    return cast("Function", call)
