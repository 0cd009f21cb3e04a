"""The options of a parameter group, and their checks."""

import difflib
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torch_gmp import _checks
from torch_gmp._leaf import plain, state_dtype
from torch_gmp._sharding import is_dtensor
from torch_gmp.prox import Ball, Box, NonNegative, Setup, Unconstrained
from torch_gmp.prox._setup import as_setup, checked_projection

Group = dict[str, Any]

PER_GROUP = ("lr", "maximize", "prox", "weight_decay")
_LABELS = ("params", "name", "param_names", "initial_lr")
_ADAM_ONLY = ("betas", "eps", "amsgrad", "momentum", "foreach", "capturable", "differentiable")
ADAM_LIKE_LR = 0.02

_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(("lr", "weight_decay", "eps", "delta_u"), partial(_checks.number, at_least=0)),
    **dict.fromkeys(("maximize", "average", "fused", "check_closure"), _checks.flag),
    "initial_M": partial(_checks.number, above=0),
    "factor": partial(_checks.number, above=1),
    "max_backtracks": partial(_checks.count, at_least=1),
    "extrapolation": partial(_checks.choice, options=("past", "fresh")),
    "prox": lambda _, value: None if value is None else as_setup(value),
}


def refuse_unknown(who: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = [*known]
    for key in given:
        if key in known or key in _LABELS:
            continue
        if key in _ADAM_ONLY:
            cure = "It belongs to another optimizer: remove it."
        elif close := difflib.get_close_matches(str(key), [*known, "name"], n=1):
            cure = f"Did you mean {close[0]!r}?"
        else:
            cure = f"The options are {', '.join(known)}, and a group may have a name."
        raise ValueError(f"{who} has no option {key!r}. {cure}")


def checked(options: Mapping[str, Any]) -> Group:
    """The options among `options`, as the plain Python values that `weights_only=True` can load."""
    return {key: _CHECKS[key](key, value) for key, value in options.items() if key in _CHECKS}


def warn_if_left_from_adam(who: str, lr: float) -> None:
    if 0 < lr < ADAM_LIKE_LR:
        warnings.warn(
            f"lr={lr:g} looks like a learning rate left over from Adam. {who} finds its own step size and lr "
            "multiplies it, so steps will be far too short. Leave lr out.",
            stacklevel=5,
        )


def require_shared(groups: list[Group], keys: Iterable[str]) -> None:
    for group, key in product(groups[1:], keys):
        if group[key] != groups[0][key]:
            raise ValueError(f"{key} applies to the whole optimizer, but the groups differ. Give it as a keyword.")


def _is_entrywise(setup: Setup) -> bool:
    scalar_box = isinstance(setup, Box) and setup.low.dim() == setup.high.dim() == 0
    return scalar_box or isinstance(setup, Unconstrained | NonNegative)


@torch.no_grad()
def require_fit(param: Tensor, setup: Setup | None) -> None:
    """Raise unless `param` can be optimized in `setup`."""
    if not (param.is_floating_point() or param.is_complex()):
        if setup is None:
            return  # it can never have a gradient, so it stays as it is
        raise TypeError(f"A prox needs floating-point parameters, not {param.dtype}. Convert with .float().")
    if param.layout != torch.strided:
        raise TypeError("Sparse parameters are not supported, though sparse gradients are. Convert with .to_dense().")
    if setup is None or torch.nn.parameter.is_lazy(param):
        return
    if param.is_complex() and type(setup) not in (Ball, Unconstrained):
        raise ValueError(f"{setup!r} is a set of real tensors. Use prox.Ball, or a real parameter.")
    if is_dtensor(param) and not _is_entrywise(setup):
        raise ValueError(
            f"{setup!r} needs the whole tensor, but this parameter is sharded. Leave it out of fully_shard, "
            "or use NonNegative or a Box of two numbers."
        )
    if param.numel():
        checked_projection(setup, plain(param).to(state_dtype(param)))
