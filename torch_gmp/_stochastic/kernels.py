"""The rule on a flat stretch of weights, free or in an interval, in place and without temporaries."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gmp._stochastic import rule
from torch_gmp._stochastic.rule import Step
from torch_gmp.prox._box import Interval

AMSGRAD_DEVICES = ("cpu",)  # where torch's fused Adam kernel has been tested in `_take_in`


class Constants(NamedTuple):
    """Single numbers on the device. An operation would first make a tensor of a Python number."""

    zero: Tensor
    floor: Tensor
    # So late a step that Adam corrects for no bias, since the gain already has. None where its kernel is not used.
    unbiased_step: Tensor | None


class Rows(NamedTuple):
    """A stretch's buffers as the rows of wide matrices. They are kept, since a view costs as much as a small sum."""

    momentum: Tensor
    second_moment: Tensor
    stride: Tensor
    work: Tensor


class Stretch(NamedTuple):
    """Equal-shaped views of the state, and of two work buffers."""

    momentum: Tensor
    second_moment: Tensor
    stride: Tensor
    average: Tensor | None
    work: Tensor
    spare: Tensor
    width: int  # if these hold whole rows of wide matrices, a row's length. Otherwise 0.
    rows: Rows | None  # in that case
    constants: Constants


Radius = float | Tensor  # one number, or a column with one for each row


def constants_like(buffer: Tensor) -> Constants:
    step = buffer.new_full((), 1e9, dtype=torch.float32) if buffer.device.type in AMSGRAD_DEVICES else None
    return Constants(buffer.new_zeros(()), buffer.new_full((), rule.METRIC_FLOOR), step)


def _next_second_moment(at: Stretch, grad: Tensor, rise: float, work: Tensor, out: Tensor) -> None:
    torch.addcmul(at.constants.floor, grad, grad, out=work)
    torch.lerp(at.second_moment, torch.clamp_min(work, at.second_moment, out=work), rise, out=out)


def _stride(at: Stretch, momentum: Tensor, inverse_root: Tensor, gain: float, radius: Radius, out: Tensor) -> None:
    if isinstance(radius, Tensor):
        torch.addcmul(at.constants.zero, momentum, inverse_root, value=gain, out=out).mul_(radius)
    else:
        torch.addcmul(at.constants.zero, momentum, inverse_root, value=gain * radius, out=out)


def _suits_amsgrad(grad: Tensor) -> bool:
    """The kernel reads raw memory, without checking its layout."""
    return type(grad) is Tensor and grad.is_contiguous() and not grad.is_neg()


def _take_in(grad: Tensor, at: Stretch, radius: Radius, step: Step, n: int) -> None:
    """Update both moments, and set the stride from them."""
    momentum, second_moment, stride, _, work, *_ = at
    gain, (_, floor, unbiased_step) = step.gain(n), at.constants
    lr = -gain if isinstance(radius, Tensor) else -gain * radius
    if unbiased_step is None or not _suits_amsgrad(grad) or abs(lr) < 1e-30:  # 1 / lr must be finite
        _next_second_moment(at, grad, step.rise, work, out=second_moment)
        momentum.lerp_(grad, 1 - step.momentum)
        _stride(at, momentum, torch.rsqrt(second_moment, out=stride), gain, radius, out=stride)
        return
    # The same in a third less memory traffic. With its mean of squares started from its maximum, AMSGrad's moments are
    # ours. It steps the stride, which a decay of 1 / lr clears first.
    torch.add(second_moment, floor, alpha=1 / step.memory.on_rise - 1, out=work)
    torch._fused_adamw_(
        *([tensor] for tensor in (stride, grad, momentum, work, second_moment, unbiased_step)),
        lr=lr,
        beta1=step.momentum,
        beta2=step.memory.on_rise,
        weight_decay=1 / lr,
        eps=0.0,
        amsgrad=True,
        maximize=False,
    )
    if isinstance(radius, Tensor):
        stride.mul_(radius)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a, b) if a.dim() == b.dim() == 1 else torch.dot(a.view(-1), b.view(-1))


def _reach_and_square(at: Stretch, squares: Tensor, radius: Radius) -> tuple[Tensor, Tensor]:
    """R^2 sum(H) and <H, squares>, but for the metric's bias."""
    root = torch.sqrt(at.second_moment, out=at.work)
    if isinstance(radius, Tensor):
        return _dot(root.sum(1), radius), _dot(root.div_(radius), squares)
    return root.sum() * radius, _dot(root, squares) / radius


def look_ahead(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> None:
    """Start a fresh step. The state must stay as it is until the closure has run again, so `stride` holds `grad`."""
    torch.nan_to_num(grad, 0, 0, 0, out=at.stride)
    if k > 1:
        torch.lerp(at.momentum, at.stride, 1 - step.momentum, out=at.work)
        _next_second_moment(at, at.stride, step.rise, at.spare, out=at.spare)
        _stride(at, at.work, at.spare.rsqrt_(), step.gain(step.gradients(k) - 1), radius, out=at.work)
        weights.add_(at.work, alpha=rule.LONGEST_LEAD)


def take_in_first_gradient(weights: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Stretch:
    """Make the changes to the state that `look_ahead` put off. Return what `advance` still has to change."""
    at.momentum.lerp_(at.stride, 1 - step.momentum)
    _next_second_moment(at, at.stride, step.rise, at.work, out=at.second_moment)
    inverse_root = torch.rsqrt(at.second_moment, out=at.stride)
    _stride(at, at.momentum, inverse_root, step.gain(step.gradients(k) - 1), radius, out=at.stride)
    if at.average is not None and (share := rule.average_share(k)):
        at.average.lerp_(weights, share).add_(at.stride, alpha=share * rule.LONGEST_LEAD)
    return at._replace(average=None)


def advance(weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int) -> Tensor | None:
    """One step. In a tested step, return the sums of a `rule.Test`."""
    n, terms = step.gradients(k), None
    if step.old_lead:
        weights.sub_(at.stride, alpha=step.old_lead)
    if not step.tested:
        _next_stride(grad, at, radius, step, n)
    elif step.damping(at.width):
        terms = _tested_move(partial(_next_stride, grad, at, radius, step, n), grad, at, radius, step, n)
    else:
        terms = _tested_stride(grad, at, radius, step, n)
    weights.add_(at.stride, alpha=1 + step.lead)
    _average(weights, at, k)
    return terms


def advance_within(
    interval: Interval, weights: Tensor, grad: Tensor, at: Stretch, radius: Radius, step: Step, k: int
) -> Tensor | None:
    """`advance` for weights that stay in `interval`, with extrapolation="past"."""

    def move() -> Tensor:
        free_stride = _next_stride(grad, at, radius, step, k)
        z = at.work.copy_(weights)
        return torch.sub(weights.add_(free_stride).clamp_(*interval), z, out=z)

    weights.sub_(at.stride, alpha=step.old_lead)
    if step.tested:
        terms = _tested_move(move, grad, at, radius, step, k)
    else:
        terms = None
        weights.add_(_next_stride(grad, at, radius, step, k)).clamp_(*interval)
    farthest = torch.add(weights, at.stride, alpha=rule.LONGEST_LEAD, out=at.work).clamp_(*interval)
    torch.sub(farthest, weights, out=at.stride).mul_(1 / rule.LONGEST_LEAD)
    weights.lerp_(farthest, step.lead / rule.LONGEST_LEAD)  # adding strides could round past a bound
    _average(weights, at, k)
    return terms


def _average(weights: Tensor, at: Stretch, k: int) -> None:
    if at.average is not None and (share := rule.average_share(k)):
        at.average.lerp_(weights, share)


def _damp(grad: Tensor, at: Stretch, radius: Radius, gain: float) -> None:
    assert at.rows is not None
    momentum, second_moment, stride, work = at.rows
    means = momentum.sum(1, keepdim=True).div_(torch.sqrt(second_moment, out=work).sum(1, keepdim=True))
    torch.ne(grad, at.constants.zero, out=at.work)  # `work` now marks the entries that move
    if isinstance(radius, Tensor):
        stride.addcmul_(work, means.mul_(radius), value=gain)
    else:
        stride.addcmul_(work, means, value=gain * radius)


def _next_stride(grad: Tensor, at: Stretch, radius: Radius, step: Step, n: int) -> Tensor:
    if step.tested:
        at.second_moment.mul_(step.fall)
    _take_in(grad, at, radius, step, n)
    if damping := step.damping(at.width):
        _damp(grad, at, radius, -damping * step.gain(n))
    return at.stride


def _tested_stride(grad: Tensor, at: Stretch, radius: Radius, step: Step, n: int) -> Tensor:
    """With dw the old stride and dz the new, H dz is a multiple of the momentum, so most sums are inner products."""
    before = _dot(grad, at.stride), _dot(at.momentum, at.stride)
    squares = torch.mul(at.stride, at.stride, out=at.spare)
    _next_stride(grad, at, radius, step, n)
    after = _dot(grad, at.stride), _dot(at.momentum, at.stride)
    sums = torch.stack([*_reach_and_square(at, squares, radius), *before, *after])
    return (_test_from_sums(step, n, sums.dtype, sums.device) * sums).sum(1)


def _tested_move(move: Callable[[], Tensor], grad: Tensor, at: Stretch, radius: Radius, step: Step, n: int) -> Tensor:
    """`move` takes the gradient in, and returns dz. Damped or clamped, H dz is no multiple of the momentum."""
    old_slope, expected = _dot(grad, at.stride), _dot(at.momentum, at.stride) / step.momentum_bias(n - 1)
    old_stride = at.spare.copy_(at.stride)
    miss = torch.sub(old_stride, move(), out=at.work)
    of_grad, of_momentum = _surprise(step, n)
    lhs = step.sign * (of_grad * _dot(grad, miss) + of_momentum * _dot(at.momentum, miss))
    reach, squares = _reach_and_square(at, old_stride.mul_(old_stride).addcmul_(miss, miss), radius)
    bias = step.metric_bias(n)
    return torch.stack([lhs, squares / bias, reach / bias, old_slope - expected, expected])


def _surprise(step: Step, n: int) -> tuple[float, float]:
    """g less its expected value, as multiples of g and of the momentum that has taken g in."""
    share = step.momentum * step.momentum_bias(n - 1)
    return 1 + (1 - step.momentum) / share, -1 / share


@lru_cache(maxsize=8)
def _test_from_sums(step: Step, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """One product costs less than a dozen operations on single numbers."""
    unbias, sign, expected = 1 / step.metric_bias(n), step.sign, 1 / step.momentum_bias(n - 1)
    gain, (of_grad, of_momentum) = step.gain(n) * unbias, _surprise(step, n)
    rows = [
        [0, 0, sign, -sign * expected, -sign * of_grad, -sign * of_momentum],
        [0, 2 * unbias, -2 * gain * (1 - step.momentum), -2 * gain * step.momentum, 0, gain],
        [unbias, 0, 0, 0, 0, 0],
        [0, 0, 1, -expected, 0, 0],
        [0, 0, 0, expected, 0, 0],
    ]
    return torch.tensor(rows, dtype=dtype, device=device)
