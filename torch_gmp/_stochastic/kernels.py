"""The unconstrained rule on a flat stretch of weights, in place and without temporaries."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._stochastic import rule
from torch_gmp._stochastic.rule import Step


class Stretch(NamedTuple):
    """Equal-shaped views of the state, and of two work buffers."""

    momentum: Tensor
    second_moment: Tensor
    stride: Tensor
    average: Tensor | None
    work: Tensor
    spare: Tensor


Radius = float | Tensor  # one number, or a column with one for each row


@cache
def _constants(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.zeros((), dtype=dtype, device=device), torch.full((), rule.METRIC_FLOOR, dtype=dtype, device=device)


def _next_second_moment(second_moment: Tensor, grad: Tensor, work: Tensor, out: Tensor) -> None:
    torch.addcmul(_constants(out.dtype, out.device)[1], grad, grad, out=work)
    torch.lerp(second_moment, torch.clamp_min(work, second_moment, out=work), 1 - rule.METRIC_MEMORY, out=out)


def _stride(momentum: Tensor, inverse_root: Tensor, gain: float, radius: Radius, out: Tensor) -> None:
    zero = _constants(out.dtype, out.device)[0]
    if isinstance(radius, Tensor):
        torch.addcmul(zero, momentum, inverse_root, value=gain, out=out).mul_(radius)
    else:
        torch.addcmul(zero, momentum, inverse_root, value=gain * radius, out=out)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.view(-1), b.view(-1))


def look_ahead(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> None:
    """Start a fresh step. The state must stay as it is until the closure has run again, so `stride` holds `grad`."""
    torch.nan_to_num(grad, 0, 0, 0, out=at.stride)
    if k > 1:
        torch.lerp(at.momentum, at.stride, 1 - rule.MOMENTUM, out=at.work)
        _next_second_moment(at.second_moment, at.stride, at.spare, out=at.spare)
        _stride(at.work, at.spare.rsqrt_(), step.gain(step.gradients(k) - 1), radius, out=at.work)
        weights.add_(at.work, alpha=rule.LEAD)


def take_in_first_gradient(weights: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Stretch:
    """Make the changes to the state that `look_ahead` put off. Return what `advance` still has to change."""
    at.momentum.lerp_(at.stride, 1 - rule.MOMENTUM)
    _next_second_moment(at.second_moment, at.stride, at.work, out=at.second_moment)
    inverse_root = torch.rsqrt(at.second_moment, out=at.stride)
    _stride(at.momentum, inverse_root, step.gain(step.gradients(k) - 1), radius, out=at.stride)
    if at.average is not None:
        share = rule.average_share(k)
        at.average.lerp_(weights, share).add_(at.stride, alpha=share * rule.LEAD)
    return at._replace(average=None)


def advance(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Tensor | None:
    """One step. In a tested step, return the three sums that `rule.next_M` needs."""
    momentum, second_moment, stride, average, work, _ = at
    if step.tested:
        second_moment.mul_(step.fall)
    _next_second_moment(second_moment, grad, work, out=second_moment)
    if step.lead:
        weights.sub_(stride, alpha=step.lead)
    terms = None
    if step.tested:
        terms = _tested_stride(grad, at, radius, step, step.gradients(k))
    else:
        momentum.lerp_(grad, 1 - rule.MOMENTUM)
        _stride(momentum, torch.rsqrt(second_moment, out=stride), step.gain(step.gradients(k)), radius, out=stride)
    weights.add_(stride, alpha=1 + step.lead)
    if average is not None:
        average.lerp_(weights, rule.average_share(k))
    return terms


def _tested_stride(grad: Tensor, at: Stretch, radius: Radius, step: Step, n: int) -> Tensor:
    """With dw the old stride and dz the new, H dz is a multiple of the momentum, so most sums are inner products."""
    momentum, second_moment, stride, _, work, spare = at
    inverse_root = torch.rsqrt(second_moment, out=spare)
    if isinstance(radius, Tensor):
        reach = _dot(torch.mul(second_moment, inverse_root, out=work).sum(1), radius)
        old_square = _dot(torch.div(stride, inverse_root, out=work).div_(radius), stride)
    else:
        reach = _dot(second_moment, inverse_root) * radius
        old_square = _dot(torch.div(stride, inverse_root, out=work), stride) / radius
    surprise = torch.sub(grad, momentum, alpha=1 / rule.momentum_bias(n - 1), out=work)
    momentum.lerp_(grad, 1 - rule.MOMENTUM)
    old_surprise, old_momentum = _dot(surprise, stride), _dot(momentum, stride)
    _stride(momentum, inverse_root, step.gain(n), radius, out=stride)
    lhs = (old_surprise - _dot(surprise, stride)) * (step.sign * rule.metric_bias(n))
    squares = 2 * old_square + step.gain(n) * (_dot(momentum, stride) - 2 * old_momentum)
    return torch.stack([lhs, squares, reach]) / rule.metric_bias(n)
