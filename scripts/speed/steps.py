"""The time and memory of an optimizer's step."""

import math
from collections.abc import Callable, Iterator
from itertools import cycle

import torch
from cooper.optim.torch_optimizers.extragradient import ExtraAdam
from torch import Tensor

from scripts.speed import loops
from scripts.speed.rows import Row, take_turns
from torch_gmp import GMP, StochasticGMP, prox
from torch_gmp._stochastic import outliers, rule

SHAPES = {"200 tensors of 64x64": (200, 64), "20 tensors of 700x700": (20, 700)}
CLIP = 0.01
# Steps in which the rule does all its periodic work. A median over shorter rounds would leave some of it out.
PERIOD = math.lcm(rule.TEST_EVERY, outliers.MEASURE_EVERY)


def parameters(count: int, side: int) -> list[Tensor]:
    params = [(0.05 * torch.randn(side, side)).requires_grad_() for _ in range(count)]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def _bouncing_step(optimizer: torch.optim.Optimizer) -> Callable[[], object]:
    """A step whose gradient reverses each time, which shortens the lead, so that wide matrices are damped."""
    params = optimizer.param_groups[0]["params"]
    gradients = cycle([[param.grad for param in params], [-param.grad for param in params]])

    def step() -> None:
        for param, grad in zip(params, next(gradients), strict=True):
            param.grad = grad
        optimizer.step()

    return step


def _clipped_steps(count: int, side: int) -> tuple[Callable[[], object], Callable[[], object]]:
    """Ours under a Box, and Adam's with the clamp of a WGAN's loop."""
    ours, params = StochasticGMP(parameters(count, side), prox=prox.Box(-CLIP, CLIP)), parameters(count, side)
    theirs = torch.optim.Adam(params)

    def step() -> None:
        theirs.step()
        for param in params:
            param.data.clamp_(-CLIP, CLIP)

    return ours.step, step


def _gmp_step(count: int, side: int, fused: bool) -> Callable[[], object]:
    """A step with the usual two trials. Its closure hands over ready gradients, at almost no cost."""
    params = parameters(count, side)
    at_z = [torch.randn_like(param) for param in params]
    gradients = cycle([at_z, [-grad for grad in at_z], [0.5 * grad for grad in at_z]])  # z, rejected w, accepted w

    def closure() -> None:
        for param, grad in zip(params, next(gradients), strict=True):
            param.grad = grad

    optimizer = GMP(params, initial_M=1e3, check_closure=False, fused=fused)
    return lambda: optimizer.step(closure)


def _extra_adam_step(count: int, side: int) -> Callable[[], object]:
    optimizer = ExtraAdam(parameters(count, side))

    def step() -> None:
        optimizer.extrapolation()
        optimizer.step()

    return step


def keep_freed_memory() -> None:
    """Spare the peers' temporaries the page faults that would otherwise come and go with the heap's layout.

    glibc keeps twice the largest block that it has unmapped, if that is under 32 MB. Training soon frees such a block.
    """
    torch.empty(30 << 20, dtype=torch.uint8)


def measure(quick: bool) -> Iterator[Row]:
    keep_freed_memory()
    rounds = 2 if quick else 15
    for name, shape in SHAPES.items():
        for fused in (False,) if quick else (False, True):
            ours = StochasticGMP(parameters(*shape), fused=fused)
            theirs = torch.optim.Adam(parameters(*shape), fused=fused or None)
            labels = ("`StochasticGMP(fused=True)`", "`Adam(fused=True)`") if fused else ("`StochasticGMP`", "`Adam`")
            mine, peer = take_turns(ours.step, theirs.step, rounds=rounds, repeats=PERIOD)
            yield Row(f"{labels[0]} step, {name}", labels[1], mine, peer, "ms")
            mine, peer = take_turns(_bouncing_step(ours), _bouncing_step(theirs), rounds=rounds, repeats=PERIOD)
            yield Row("The same, with a gradient that reverses", labels[1], mine, peer, "ms")
            mine, peer = take_turns(_gmp_step(*shape, fused), _extra_adam_step(*shape), rounds=rounds, repeats=4)
            label = "`GMP(fused=True)`" if fused else "`GMP`"
            yield Row(f"{label} step of two trials, {name}", "`ExtraAdam`, both halves", mine, peer, "ms")
        mine, peer = take_turns(*_clipped_steps(*shape), rounds=rounds, repeats=PERIOD)
        yield Row(f"`StochasticGMP` step under a `Box`, {name}", "`Adam` and a clamp", mine, peer, "ms")
    yield from loops.measure(quick)
