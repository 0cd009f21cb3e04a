"""The unconstrained rule on a flat stretch of weights, in place and without temporaries."""

from functools import cache, lru_cache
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
    width: int  # if these hold whole rows of wide matrices, a row's length. Otherwise 0.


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


def _weighted_square(move: Tensor, inverse_root: Tensor, radius: Radius, work: Tensor) -> Tensor:
    """<H move, move>, but for the metric's bias."""
    torch.div(move, inverse_root, out=work)
    return _dot(work.div_(radius), move) if isinstance(radius, Tensor) else _dot(work, move) / radius


def look_ahead(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> None:
    """Start a fresh step. The state must stay as it is until the closure has run again, so `stride` holds `grad`."""
    torch.nan_to_num(grad, 0, 0, 0, out=at.stride)
    if k > 1:
        torch.lerp(at.momentum, at.stride, 1 - rule.MOMENTUM, out=at.work)
        _next_second_moment(at.second_moment, at.stride, at.spare, out=at.spare)
        _stride(at.work, at.spare.rsqrt_(), step.gain(step.gradients(k) - 1), radius, out=at.work)
        weights.add_(at.work, alpha=rule.LONGEST_LEAD)


def take_in_first_gradient(weights: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Stretch:
    """Make the changes to the state that `look_ahead` put off. Return what `advance` still has to change."""
    at.momentum.lerp_(at.stride, 1 - rule.MOMENTUM)
    _next_second_moment(at.second_moment, at.stride, at.work, out=at.second_moment)
    inverse_root = torch.rsqrt(at.second_moment, out=at.stride)
    _stride(at.momentum, inverse_root, step.gain(step.gradients(k) - 1), radius, out=at.stride)
    if at.average is not None:
        share = rule.average_share(k)
        at.average.lerp_(weights, share).add_(at.stride, alpha=share * rule.LONGEST_LEAD)
    return at._replace(average=None)


def advance(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Tensor | None:
    """One step. In a tested step, return the sums of a `rule.Test`."""
    momentum, second_moment, stride, average, work, *_ = at
    if step.tested:
        second_moment.mul_(step.fall)
    _next_second_moment(second_moment, grad, work, out=second_moment)
    if step.old_lead:
        weights.sub_(stride, alpha=step.old_lead)
    terms = None
    if step.damping(at.width):
        terms = _damped_stride(grad, at, radius, step, step.gradients(k))
    elif step.tested:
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
    momentum, second_moment, stride, _, work, spare, _ = at
    inverse_root = torch.rsqrt(second_moment, out=spare)
    if isinstance(radius, Tensor):
        reach = _dot(torch.mul(second_moment, inverse_root, out=work).sum(1), radius)
    else:
        reach = _dot(second_moment, inverse_root) * radius
    old_square = _weighted_square(stride, inverse_root, radius, work)
    surprise = torch.sub(grad, momentum, alpha=1 / rule.momentum_bias(n - 1), out=work)
    momentum.lerp_(grad, 1 - rule.MOMENTUM)
    old_surprise, old_momentum = _dot(surprise, stride), _dot(momentum, stride)
    _stride(momentum, inverse_root, step.gain(n), radius, out=stride)
    sums = [reach, old_square, old_surprise, old_momentum, _dot(surprise, stride), _dot(momentum, stride)]
    return (_test_from_sums(step, n, stride.dtype, stride.device) * torch.stack(sums)).sum(1)


def _damped_stride(grad: Tensor, at: Stretch, radius: Radius, step: Step, n: int) -> Tensor | None:
    """The stride less part of each row's mean. H dz is then no multiple of the momentum, as the other test needs."""
    buffers = grad, at.momentum, at.second_moment, at.stride, at.work, at.spare
    grad, momentum, second_moment, stride, work, spare = (buffer.view(-1, at.width) for buffer in buffers)
    inverse_root = torch.rsqrt(second_moment, out=spare if step.tested else work)
    new, gain = work if step.tested else stride, step.gain(n)
    if step.tested:
        old_square = _weighted_square(stride, inverse_root, radius, work)
        old_slope, expected = _dot(grad, stride), _dot(momentum, stride) / rule.momentum_bias(n - 1)
    momentum.lerp_(grad, 1 - rule.MOMENTUM)
    root_sums = torch.mul(second_moment, inverse_root, out=new).sum(1, keepdim=True)
    means = momentum.sum(1, keepdim=True).div_(root_sums)
    scale = gain if isinstance(radius, Tensor) else gain * radius
    torch.ne(grad, _constants(grad.dtype, grad.device)[0], out=new).mul_(means.mul_(-step.damping(at.width) * scale))
    new.addcmul_(momentum, inverse_root, value=scale)
    if isinstance(radius, Tensor):
        new.mul_(radius)
    if not step.tested:
        return None
    miss = stride.sub_(new)
    # g - expected = (momentum_bias(n) g - momentum) / share, with the new momentum.
    share = rule.MOMENTUM * rule.momentum_bias(n - 1)
    lhs = step.sign * (rule.momentum_bias(n) * _dot(grad, miss) - _dot(momentum, miss)) / share
    squares = (old_square + _weighted_square(miss, inverse_root, radius, spare)) / rule.metric_bias(n)
    stride.copy_(new)
    return torch.stack([lhs, squares, (root_sums * radius).sum() / rule.metric_bias(n), old_slope - expected, expected])


@lru_cache(maxsize=8)
def _test_from_sums(step: Step, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """One product costs less than a dozen operations on single numbers."""
    unbias, gain, sign = 1 / rule.metric_bias(n), step.gain(n), step.sign
    # The new momentum is (1 - MOMENTUM) surprise + momentum_bias(n) expected.
    expected = -(1 - rule.MOMENTUM) / rule.momentum_bias(n), 1 / rule.momentum_bias(n)
    rows = [
        [0, 0, sign, 0, -sign, 0],
        [0, 2 * unbias, 0, -2 * gain * unbias, 0, gain * unbias],
        [unbias, 0, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [0, 0, *expected, 0, 0],
    ]
    return torch.tensor(rows, dtype=dtype, device=device)
