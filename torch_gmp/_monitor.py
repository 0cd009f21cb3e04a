"""An optimizer's diagnostics in TensorBoard."""

from collections.abc import Container
from itertools import chain, count
from typing import Any, Protocol

from torch.optim import Optimizer

from torch_gmp import _checks
from torch_gmp._exact.optimizer import GMP
from torch_gmp._optimizer import MinimaxOptimizer
from torch_gmp._uncompiled import uncompiled


class Writer(Protocol):
    """The part of `torch.utils.tensorboard.SummaryWriter` that logging needs."""

    def add_scalar(self, tag: str, scalar_value: Any, global_step: Any = None) -> Any: ...


def require_writer(writer: object) -> None:
    if not hasattr(writer, "add_scalar"):
        raise TypeError(
            f"writer must be a SummaryWriter, not {type(writer).__name__}. "
            "Make one with torch.utils.tensorboard.SummaryWriter(log_dir)."
        )


# Patterns, so that the one layout a run may have serves every optimizer that logs to it.
_LAYOUT = {
    "Step size": {"M_k": ["Multiline", [".*M_k.*"]], "step size": ["Multiline", [".*step_size.*"]]},
    "Progress": {"gradient norm": ["Multiline", [".*grad_norm.*"]], "certificate": ["Multiline", [".*certificate"]]},
    "Cost": {
        "operator calls": ["Multiline", [".*operator_calls"]],
        "rejected": ["Multiline", [".*backtracks", ".*skipped_steps"]],
    },
}
_NAMES_IN_USE = "_torch_gmp_monitors"  # kept on the writer, so that it ends with the writer


def _unused(name: str, taken: Container[str]) -> str:
    return next(choice for choice in chain([name], (f"{name}_{n}" for n in count(2))) if choice not in taken)


def _distinct(names: list[str]) -> list[str]:
    """The names, with a number after each repeat."""
    distinct: list[str] = []
    for name in names:
        distinct.append(_unused(name, names + distinct) if name in distinct else name)
    return distinct


class TensorBoardMonitor:
    """Logs an optimizer's diagnostics after its first step and after every `every` steps. It hooks itself in.

    Tags are `<name>/M_k`, `step_size`, `grad_norm`, `operator_calls`, `backtracks` or `skipped_steps`, and
    `certificate`. A value that differs between groups ends in `/<group name>`, with "_2" and so on after a name
    that repeats. The Custom Scalars tab draws like values together.

    Args:
        optimizer: A `GMP` or `StochasticGMP`, or Lightning's or Accelerate's wrapper of one.
        writer: A SummaryWriter. It stays yours to close.
        every: The interval, in steps.
        name: The tags' prefix. By default "gmp", then "gmp_2" and so on for further monitors on one writer.
    """

    def __init__(self, optimizer: Optimizer, writer: Writer, every: int = 10, name: str | None = None) -> None:
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        if not isinstance(optimizer, MinimaxOptimizer):
            raise TypeError(f"TensorBoardMonitor watches GMP or StochasticGMP, not {type(optimizer).__name__}.")
        require_writer(writer)
        self._optimizer, self._writer, self._every = optimizer, writer, _checks.count("every", every, at_least=1)
        if not hasattr(writer, _NAMES_IN_USE):
            setattr(writer, _NAMES_IN_USE, set())
            if hasattr(writer, "add_custom_scalars"):
                writer.add_custom_scalars(_LAYOUT)
        self._names: set[str] = getattr(writer, _NAMES_IN_USE)
        if name in self._names:
            raise ValueError(f"A monitor named {name!r} already logs to this writer. Close it, or pick another name.")
        self._name = name or _unused("gmp", self._names)
        self._names.add(self._name)
        self._logged = 0
        self._hook = optimizer.register_step_post_hook(self._after_step)

    def close(self) -> None:
        """Stop logging."""
        self._hook.remove()
        self._names.discard(self._name)
        self._names = set()  # closing again must not free the name from a later monitor

    @uncompiled
    def _after_step(self, *_: object) -> None:
        steps = self._optimizer.param_groups[0]["steps"]
        if steps and steps != self._logged and (steps == 1 or steps % self._every == 0):
            self._logged = steps
            for tag, value in self._scalars().items():
                self._writer.add_scalar(f"{self._name}/{tag}", value, steps)

    def _scalars(self) -> dict[str, float]:
        report = self._optimizer.diagnostics()
        scalars: dict[str, float] = {"operator_calls": report.operator_calls}
        for name, group in zip(_distinct([group.name for group in report.groups]), report.groups, strict=True):
            suffix = f"/{name}" if len(report.groups) > 1 else ""
            scalars["M_k" if isinstance(self._optimizer, GMP) else f"M_k{suffix}"] = group.M
            scalars |= {f"step_size{suffix}": group.step_size, f"grad_norm{suffix}": group.grad_norm}
        if isinstance(self._optimizer, GMP):
            scalars["backtracks"] = report.backtracks
        else:
            scalars["skipped_steps"] = report.skipped_steps
        if report.certificate is not None:
            scalars["certificate"] = report.certificate
        return scalars
