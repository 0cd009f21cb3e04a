"""The unconstrained rule on a flat stretch of weights, as kernels that torch.compile fuses."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_gmp._stochastic import kernels, rule
from torch_gmp._stochastic.kernels import Radius, Stretch
from torch_gmp._stochastic.plain import moments
from torch_gmp._stochastic.rule import Step


def _test(grad: Tensor, state: list[Tensor], radius: Tensor, numbers: Tensor) -> Tensor:
    gain, kept, rise, fall, *_, sign, old_bias, metric_bias = numbers.unbind()
    momentum, second_moment = moments(state[0], state[1], grad, kept, rise, fall)
    root, old_stride, expected = second_moment.sqrt(), state[2], state[0] * (1 / old_bias)
    miss = old_stride - gain * radius * momentum / root
    lhs = sign * ((grad - expected) * miss).sum()
    squares = (root * (1 / radius) * (old_stride.square() + miss.square())).sum() / metric_bias
    reach = (root * radius).sum() / metric_bias
    return torch.stack([lhs, squares, reach, ((grad - expected) * old_stride).sum(), (expected * old_stride).sum()])


def _update(weights: Tensor, grad: Tensor, state: list[Tensor], radius: Tensor, numbers: Tensor) -> None:
    gain, kept, rise, fall, old_lead, lead, share, *_ = numbers.unbind()
    momentum, second_moment = moments(state[0], state[1], grad, kept, rise, fall)
    stride = gain * radius * momentum / second_moment.sqrt()
    moved = weights + (1 + lead) * stride - old_lead * state[2]
    averages = [average + share * (moved - average) for average in state[3:]]
    for buffer, values in zip((weights, *state), (moved, momentum, second_moment, stride, *averages), strict=True):
        buffer.copy_(values)


@cache
def _compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    # The graph cache ignores the processor's vector width, and loops made for another width step wrongly in silence.
    return torch.compile(kernel, dynamic=True, options={"size_asserts": False, "fx_graph_cache": False})


@lru_cache(maxsize=8)
def _numbers(step: Step, k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """As a tensor, so that new values do not compile the kernels again."""
    n = step.gradients(k)
    for_update = step.gain(n), step.momentum, step.rise, step.fall, step.old_lead, step.lead, rule.average_share(k)
    for_test = step.sign, step.momentum_bias(n - 1), step.metric_bias(n)
    return torch.tensor(for_update + for_test, dtype=dtype, device=device)


@lru_cache(maxsize=1024)
def _number(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


def advance(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Tensor | None:
    """The same as `kernels.advance`."""
    if step.damping(at.width):  # Inductor cannot fuse a row's sums with its update, and two kernels gain nothing
        return kernels.advance(weights, grad, at, radius, step, k)
    state, numbers = [buffer for buffer in at[:4] if buffer is not None], _numbers(step, k, grad.dtype, grad.device)
    radius = radius if isinstance(radius, Tensor) else _number(radius, grad.dtype, grad.device)
    terms: Tensor | None = _compiled(_test)(grad, state[:3], radius, numbers) if step.tested else None
    _compiled(_update)(weights, grad, state, radius, numbers)
    return terms
