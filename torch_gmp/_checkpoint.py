"""The state dict's format, and the checks that a loaded one must pass before anything changes.

Everything that belongs to no single parameter lives in the parameter groups, because
torch.distributed.checkpoint keeps nothing but "state", keyed by parameter, and "param_groups". It also loads
into the keys that the live optimizer has, and fails if the file lacks one. So a new format must add no key.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from torch import Tensor

from torch_gmp import _options
from torch_gmp._leaf import State, is_low_precision, state_dtype, state_shape
from torch_gmp._options import Group
from torch_gmp._sharding import is_dtensor
from torch_gmp.prox import _codec

FORMAT_VERSION = 16
# A key of a parameter's state. Up to format 3 it held the latest radius, which now stands in for the first.
FIRST_RADIUS = "next_radius"


def upgrade(group: Group, states: Iterable[State]) -> None:
    """Bring a group and its parameters' states from an earlier format to this one, in place."""
    version = group["format_version"]
    if version >= FORMAT_VERSION:
        return
    group["format_version"] = FORMAT_VERSION
    if group["optimizer"] != "StochasticGMP":
        return
    if version < 2:
        group["next_M"] = (group["next_M"], 2.0, 2.0)  # the lead was fixed
        for state in states:
            if gradients := state.get("step", 0) * (2 if group["extrapolation"] == "fresh" else 1):
                # The metric's memory was 0.99. This keeps the bias-corrected value.
                state["second_moment"] = state["second_moment"] * ((1 - 0.995**gradients) / (1 - 0.99**gradients))
    if version < 3:
        group["next_M"] = (*group["next_M"], 0.0)  # no past stiffness was kept
    if version < 5:
        group["next_M"] = (*group["next_M"], False)  # every network's metric had the long memory, and its bias
    if version < 6:
        group["next_M"] = (*group["next_M"], False)  # every matrix had its whole radius
    if version < 7:
        group["next_M"] = (*group["next_M"], False)  # no radius was capped, or fell below the first
    if version < 8:
        group["next_M"] = (*group["next_M"], False, 0.0)  # no burst was cut
    if version < 9:
        group["next_M"] = (*group["next_M"], False)  # clipped weights went unnoticed
    if version < 10:
        group["next_M"] = (*group["next_M"], 0.0)  # bounces were not counted
    if version < 11:
        group["next_M"] = (*group["next_M"], False)  # in a fully connected network, no radius was capped
    if version < 12:
        group["next_M"] = (*group["next_M"], 0.0, 0.0)  # a slope that holds was not tracked
    if version < 13:
        group["next_M"] = (*group["next_M"], 0)  # inputs far from zero went unnoticed
    if version < 14:
        group["next_M"] = (*group["next_M"], False, 0.0, 0.0, 1.0)  # no multiplier's radius waited
    if version < 15:
        group["next_M"] = (*group["next_M"], 0.0, 0)  # no burst was forgotten sooner
    if version < 16:
        group["next_M"] = (*group["next_M"], False)  # a first layer with few inputs had its whole radius


def copied(state: State) -> State:
    # Live buffers are views of one large tensor, which plain pickling would store again for each view.
    return {key: value.clone() if isinstance(value, Tensor) else value for key, value in state.items()}


def _exported_group(group: Group) -> Group:
    # A schedule can write NumPy's scalars, which weights_only=True refuses, or fill a tensor in place.
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in copied(group).items()}
    return plain | {"prox": _codec.encode(group["prox"])}


def export(packed: dict[str, Any]) -> dict[str, Any]:
    return {
        "state": {key: copied(state) for key, state in packed["state"].items() if state},
        "param_groups": [_exported_group(group) for group in packed["param_groups"]],
    }


def _refuse(reason: str) -> ValueError:
    return ValueError(f"Cannot load this checkpoint: {reason} The optimizer is unchanged.")


def _restored_group(saved: Group, live: Group, required: Iterable[str]) -> Group:
    kind, version = saved.get("optimizer"), saved.get("format_version")
    if kind != live["optimizer"]:
        raise _refuse(
            f"it was saved by {kind or 'another optimizer'}, not {live['optimizer']}. "
            "To change optimizers, load the model's weights alone."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise _refuse(f"its format version is {version}, and this release's is {FORMAT_VERSION}. Upgrade torch_gmp.")
    if missing := [key for key in ("params", *required) if key not in saved]:
        raise _refuse(f"a group lacks {', '.join(missing)}. Load the whole of what state_dict() returned.")
    if len(saved["params"]) != len(live["params"]):
        raise _refuse(
            f"a group has {len(saved['params'])} parameters there and {len(live['params'])} here. "
            "Build the optimizer over the same parameters."
        )
    group = saved | {"prox": _codec.decode(saved["prox"], live["prox"])}
    _options.checked(group)
    for param in live["params"]:
        _options.require_fit(param, group["prox"])
    return group


def _restored_state(saved: State, param: Tensor, required: Iterable[str]) -> State:
    if missing := [key for key in required if key not in saved]:
        raise _refuse(f"a parameter's state lacks {', '.join(missing)}. Load the whole of what state_dict() returned.")
    state = {}
    for key, value in saved.items():
        if isinstance(value, Tensor):
            if tuple(value.shape) != state_shape(param):
                raise _refuse(
                    f"it holds {key} of shape {tuple(value.shape)} for a parameter of shape {tuple(param.shape)}. "
                    "Build the same model, with its parameters in the same order."
                )
            if is_dtensor(value) != is_dtensor(param):
                raise _refuse("it is sharded differently. Load with torch.distributed.checkpoint's set_state_dict.")
            value = value.detach().to(param.device, state_dtype(param), copy=True)
        if key != "master" or is_low_precision(param):
            state[key] = value
    return state


def restore(
    saved: dict[str, Any],
    live_groups: list[Group],
    group_keys: Iterable[str],
    state_keys: Callable[[Group], Iterable[str]],
) -> tuple[list[Group], dict[Tensor, State]]:
    """Check `saved` against the live groups, and return the groups and the states to install."""
    if not {"state", "param_groups"} <= saved.keys():
        raise _refuse(f"its keys are {list(saved)[:5]}. Pass the part that optimizer.state_dict() returned.")
    if len(saved["param_groups"]) != len(live_groups):
        raise _refuse(
            f"it has {len(saved['param_groups'])} parameter groups and this optimizer has {len(live_groups)}. "
            "Build the optimizer with the same groups."
        )
    groups, states = [], {}
    for saved_group, live in zip(saved["param_groups"], live_groups, strict=True):
        groups.append(group := _restored_group(saved_group, live, group_keys))
        for key, param in zip(group["params"], live["params"], strict=True):
            if state := saved["state"].get(key):
                states[param] = _restored_state(state, param, state_keys(group))
        upgrade(group, (states[param] for param in dict.fromkeys(live["params"]) if param in states))
    return groups, states
