"""The buffers that come and go when a loop switches "average" or "extrapolation" between steps."""

from collections.abc import Collection

from torch import Tensor

from torch_gmp._leaf import State, plain, state_dtype
from torch_gmp._sharding import wrap_like

OPTIONAL = ("average", "stride")


def add_missing(param: Tensor, state: State, needed: Collection[str]) -> list[str]:
    """A late average starts from the present weights, and a stride from zero. Return the names of those added."""
    missing = [name for name in OPTIONAL if name in needed and name not in state]
    for name in missing:
        weights = plain(param).to(state_dtype(param), copy=True)
        state[name] = wrap_like(param, weights if name == "average" else weights.zero_())
    return missing


def drop_unneeded(state: State, needed: Collection[str]) -> None:
    """Steps are about to leave these behind, so they must not be there if the option is switched back."""
    for name in OPTIONAL:
        if name not in needed:
            state.pop(name, None)
