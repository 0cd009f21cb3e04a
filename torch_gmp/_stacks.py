"""Refusals for the training set-ups in which a closure would silently give wrong gradients."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch


def _lightning_trainer(closure: Callable[[], Any]) -> Any:
    # Lightning hands over functools.partial(precision._wrap_closure, module, optimizer, closure).
    modules = (getattr(argument, "_trainer", None) for argument in getattr(closure, "args", ()))
    return next((trainer for trainer in modules if hasattr(trainer, "accumulate_grad_batches")), None)


def is_lightning(closure: Callable[[], Any]) -> bool:
    return _lightning_trainer(closure) is not None


def _callers(depth: int = 14) -> list[Any]:
    """The objects whose `step` methods led to this call, nearest first."""
    found, frame = [], inspect.currentframe()
    while frame is not None and depth:
        if frame.f_code.co_name == "step":
            found.append(frame.f_locals.get("self"))
        frame, depth = frame.f_back, depth - 1
    return found


def refuse_dropped_batches() -> None:
    """While it accumulates, Accelerate drops the call to `step`, and with it the closure."""
    wrapper = getattr(sys.modules.get("accelerate.optimizer"), "AcceleratedOptimizer", None)
    for caller in _callers() if wrapper else ():
        if isinstance(caller, wrapper) and caller.gradient_state.num_steps > 1:  # type: ignore[arg-type]
            raise _accumulation_error(caller.gradient_state.num_steps, "with no closure")


def refuse_accumulation(closure: Callable[[], Any]) -> None:
    """Lightning's closure computes the last micro-batch alone, which is right only if it is called once."""
    refuse_dropped_batches()
    if (batches := getattr(_lightning_trainer(closure), "accumulate_grad_batches", 1)) > 1:
        raise _accumulation_error(batches, "with its default extrapolation")


def _accumulation_error(batches: int, how: str) -> RuntimeError:
    return RuntimeError(
        f"Gradients are accumulated over {batches} batches, but the closure computes only the last one. "
        f"Use StochasticGMP {how}, or turn accumulation off and loop over the micro-batches inside the closure."
    )


def has_compiled_code() -> bool:
    counters = getattr(sys.modules.get("torch._dynamo.utils"), "counters", {})
    return bool(counters.get("stats", {}).get("unique_graphs"))


def refuse_grad_scaler() -> None:
    """GradScaler unscales before `step`, so what a closure computes inside `step` would stay scaled."""
    if any(isinstance(caller, torch.amp.GradScaler) and caller.is_enabled() for caller in _callers()):
        raise RuntimeError(
            "A closure was passed through GradScaler.step, which leaves its gradients scaled. With float16, use "
            "StochasticGMP without a closure. With a closure, use bfloat16, which needs no GradScaler."
        )


def missing_closure(who: str) -> RuntimeError:
    return RuntimeError(
        f"{who} evaluates the gradient more than once in a step, so call step(closure) with a closure that computes "
        "the loss and calls backward. GradScaler and Lightning's '16-mixed' never hand one over: there, use "
        "bfloat16, or StochasticGMP with its default extrapolation, which needs no closure."
    )
