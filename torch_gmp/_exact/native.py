"""Unconstrained parameters' share of an iteration with fused=True: each phase is one call of a C++ kernel."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torch_gmp._exact.free import FlatPart
from torch_gmp._leaf import Leaf
from torch_gmp._native import Kernels
from torch_gmp._options import Group
from torch_gmp._sharding import Mailbox


class NativePart(FlatPart):
    """Tensors of one group and dtype that suit the kernels."""

    def __init__(self, leaves: list[Leaf], group: Group) -> None:
        super().__init__(leaves, group)
        # The first trial's kernel sets this itself, because Ctrl-C during a kernel strikes just as it returns.
        self._has_z = self._z.new_zeros(())
        starts = [*accumulate(self._sizes[:-1], initial=0)]
        self._kernels = Kernels(leaves, starts, [0] * len(leaves), [self._z, self._at_z, self._average, self._has_z])
        self._at_w: Sequence[Tensor | None] = ()

    def _numbers(self, step: float = 0.0, share: float = 0.0) -> list[float]:
        """In the order of Number in _native/exact.cpp."""
        return [self._decay(), step, share]

    def prepare(self) -> None:
        super().prepare()
        self._has_z.zero_()

    def restore(self) -> None:
        self._moved, self._at_w = bool(self._has_z), ()
        super().restore()

    def extrapolate(self, M: float, accuracy: float) -> None:
        torch.autograd.graph.increment_version(self._weights)
        self._at_w = ()
        if not self._has_z:
            (self._square_at_z,) = self._kernels.run(
                "first_trial", self._kernels.gradients(), self._numbers(self._step(M)), sums=1
            )
            self._first_M = M
        elif (back := self._step_back(M)) is not None:
            self._kernels.run("step_back", (), self._numbers(-back))
        else:
            self._kernels.run("next_trial", (), self._numbers(self._step(M)))

    def measure(self, M: float) -> list[Tensor]:
        self._at_w = self._kernels.gradients()
        return [self._square_at_z, *self._kernels.run("measure_trial", self._at_w, self._numbers(), sums=2)]

    def commit(self, M: float, share: float, mailbox: Mailbox) -> None:
        torch.autograd.graph.increment_version(self._weights)
        self._kernels.run("commit_trial", self._at_w, self._numbers(self._step(M), share))
        self._at_w = ()  # zero_grad must be able to free the gradients
