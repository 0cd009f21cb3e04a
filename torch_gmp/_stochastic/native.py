"""The fused rule on a CPU: all tensors in one call of a C++ kernel."""

from functools import cache
from itertools import accumulate

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._native import Kernels
from torch_gmp._stochastic import rule
from torch_gmp._stochastic.blocks import ROW, flat_state, padded
from torch_gmp._stochastic.rule import Step, Test


def _numbers(step: Step, k: int) -> list[float]:
    """In the order of Number in _native/stochastic.cpp."""
    return [
        *(1 - step.momentum, step.rise, rule.METRIC_FLOOR, step.tested),
        *(step.sign, step.grad_share, step.sign * step.weight_decay, step.fall, step.old_lead, step.lead),
        *(step.gain(k), rule.average_share(k), step.momentum_bias(k - 1), step.metric_bias(k)),
    ]


class NativeUnit:
    """Tensors of one group and dtype that suit the kernels, with extrapolation="past"."""

    def __init__(self, leaves: list[Leaf], names: tuple[str, ...], widths: list[int]) -> None:
        self.leaves, self.spread, self.sizes = leaves, leaves[0].spread, [leaf.size for leaf in leaves]
        self.active: list[Leaf] = []
        starts = [*accumulate((padded(size, ROW) for size in self.sizes), initial=0)]
        flat = flat_state(leaves, names, starts)
        state = [flat.get(name) for name in ("momentum", "second_moment", "stride", "average")]
        self._widths = widths
        self._kernels = Kernels(leaves, starts[:-1], self._widths, state)

    def grad_square(self) -> Tensor | None:
        """Note which tensors have a gradient, and return the square of its length."""
        self._grads = self._kernels.gradients()
        self.active = [leaf for leaf, grad in zip(self.leaves, self._grads, strict=True) if grad is not None]
        return self._kernels.run("grad_square", self._grads, sums=1) if self.active else None

    def weight_squares(self) -> Tensor:
        self._kernels.check_weights()
        return self._kernels.run("weight_squares", sums=len(self.leaves))

    def advance(self, step: Step) -> Tensor | None:
        grads, self._grads = self._grads, []  # zero_grad must be able to free them
        counts, radii = ([leaf.state[key] for leaf in self.leaves] for key in ("step", "radius"))
        dampings = [*map(cache(step.damping), self._widths)]  # many tensors share a width
        torch.autograd.graph.increment_version([leaf.param for leaf in self.active])
        terms = []
        for count in sorted({leaf.state["step"] for leaf in self.active}):
            alike = [grad if other == count else None for grad, other in zip(grads, counts, strict=True)]
            numbers = _numbers(step, count + 1) + radii + dampings
            terms.append(self._kernels.run("stochastic_step", alike, numbers, sums=len(Test._fields)))
        return torch.stack(terms).sum(0) if step.tested else None
