"""Sums over parameters that are sharded between processes, read back in one transfer.

Replicated parameters (DistributedDataParallel) need nothing here: every rank sees the same gradients, and so
takes the same decisions.
"""

import sys
from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor

Spread = tuple[Any, ...]  # the process groups over which a tensor is split


def _dtensor_class() -> Any:
    # No DTensor can exist before its module is imported, and the import is slow.
    return getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ())


def is_dtensor(tensor: Tensor) -> bool:
    return type(tensor) is not Tensor and isinstance(tensor, _dtensor_class())


def local(tensor: Any) -> Tensor:
    result: Tensor = tensor.to_local() if is_dtensor(tensor) else tensor
    return result


def spread_of(param: Any) -> Spread:
    if not is_dtensor(param):
        return ()
    placements = enumerate(param.placements)
    return tuple(param.device_mesh.get_group(dim) for dim, placement in placements if not placement.is_replicate())


def keeps_rows_whole(param: Any) -> bool:
    return not is_dtensor(param) or all(getattr(placement, "dim", 0) == 0 for placement in param.placements)


def wrap_like(param: Any, values: Tensor) -> Tensor:
    """Present this rank's `values` as a tensor sharded like `param`, which distributed checkpoints need."""
    if not is_dtensor(param):
        return values
    wrapped: Tensor = _dtensor_class().from_local(
        values, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )
    return wrapped


def over_ranks(values: Tensor, spread: Spread, largest: bool = False) -> None:
    """Replace `values` by their sums over the ranks, or by the largest."""
    for group in spread:
        operations = torch.distributed.ReduceOp
        torch.distributed.all_reduce(values, operations.MAX if largest else operations.SUM, group=group)


class Mailbox:
    """Collects vectors on their devices, and reads them all back at once."""

    def __init__(self) -> None:
        self._letters: list[tuple[Tensor, Callable[[list[float]], object]]] = []

    def post(self, vector: Tensor, spread: Spread, receiver: Callable[[list[float]], object]) -> None:
        """Sum `vector` over its ranks now, so that `deliver` can be called on one rank alone."""
        over_ranks(vector, spread)
        self._letters.append((vector, receiver))

    def deliver(self) -> None:
        letters, self._letters = self._letters, []
        if not letters:
            return
        device = letters[0][0].device
        numbers = iter(torch.cat([vector.to(device) for vector, _ in letters]).tolist())
        for vector, receiver in letters:
            receiver([*islice(numbers, vector.numel())])
