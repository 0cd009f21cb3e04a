"""What GMP and StochasticGMP share: groups, two losses, the average, checkpoints and diagnostics."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer

from torch_gmp import _checkpoint, _options, _switches
from torch_gmp._buffers import BufferSnapshot
from torch_gmp._diagnostics import Diagnostics, GroupDiagnostics
from torch_gmp._leaf import Leaf, State, plain, require_same_shape
from torch_gmp._options import Group
from torch_gmp._replay import Tracked
from torch_gmp._sharding import Mailbox, is_dtensor

T = TypeVar("T")
Params = Iterable[Any]  # torch's own type rejects a list of groups that have different options


@dataclass
class Workspace:
    """What no state dict holds. It is changed in place, because Lightning's wrapper copies attributes."""

    tracked: list[Tracked] = field(default_factory=list)
    fused: bool = False  # GMP's. StochasticGMP keeps its own in the groups.
    mailbox: Mailbox = field(default_factory=Mailbox)
    averaged_depth: int = 0
    stalled_steps: int = 0
    layout_key: object = None
    layout: list[Any] = field(default_factory=list)
    telltales: list[Any] = field(default_factory=list)
    last_grads: list[Any] = field(default_factory=list)


class MinimaxOptimizer(Optimizer):
    _KIND: ClassVar[str]
    _TELLTALE: ClassVar[str]  # a buffer whose replacement shows that someone has moved the state
    _PROGRESS: ClassVar[Group]  # what each group records about the run, with starting values

    def __init__(self, params: Params, defaults: dict[str, Any], unknown: dict[str, Any]) -> None:
        _options.refuse_unknown(self._KIND, unknown, defaults)
        if unknown:
            raise ValueError(f"{next(iter(unknown))!r} belongs in a parameter group, not among the keywords.")
        self._workspace = Workspace()
        super().__init__(params, _options.checked(defaults))

    def _state_keys(self, group: Group) -> tuple[str, ...]:
        raise NotImplementedError

    def _certificate(self) -> float | None:
        return None

    def _restart_average(self) -> None:
        """Forget the weight of the points so far, if it is kept."""

    @property
    def _shared_keys(self) -> list[str]:
        return [key for key in self.defaults if key not in _options.PER_GROUP]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, also in the middle of a run. A group that is refused leaves the optimizer as it was."""
        if not isinstance(param_group, dict) or "params" not in param_group:
            raise TypeError('A parameter group is a dict such as {"params": model.parameters(), "maximize": True}.')
        _options.refuse_unknown(self._KIND, param_group, self.defaults)
        first = self.param_groups[0] if self.param_groups else self.defaults
        group = self.defaults | {key: first[key] for key in self._shared_keys} | param_group
        group |= _options.checked(group) | self._PROGRESS
        group |= {"optimizer": self._KIND, "format_version": _checkpoint.FORMAT_VERSION}
        group |= {key: first.get(key, 0) for key in ("steps", "operator_calls")}
        _options.require_shared([first, group], self._shared_keys)
        _options.warn_if_left_from_adam(self._KIND, group["lr"])
        super().add_param_group(group)
        self.param_groups.pop()
        for param in group["params"]:
            _options.require_fit(param, group["prox"])
        self.param_groups.append(group)

    def track(self, *objects: nn.Module | torch.Generator) -> None:
        """Name the modules that the closure calls, and any torch.Generator that it draws from.

        Repeated calls of a closure see the same buffers and random draws. Without `track`, modules are found by
        a global forward hook and only the global random sources are replayed. Naming the modules saves that
        hook, which torch.compile warns about. `averaged()` also restores the buffers of tracked modules.
        """
        for item in objects:
            if not isinstance(item, nn.Module | torch.Generator):
                raise TypeError(f"track() takes modules and torch.Generator objects, not {type(item).__name__}.")
        self._workspace.tracked.extend(objects)

    def backward(self, min_player: Tensor, max_player: Tensor) -> None:
        """Give each player the gradient of its own loss, which it minimises. No sign needs flipping.

        `min_player` is the loss of the groups with maximize=False, and `max_player` that of the others.
        Gradients accumulate, as they do with `loss.backward()`.
        """
        sides: dict[bool, list[Tensor]] = {False: [], True: []}
        for group in self.param_groups:
            sides[group["maximize"]] += [param for param in group["params"] if param.requires_grad]
        if not (sides[False] and sides[True]):
            raise RuntimeError(
                "backward(min_player, max_player) needs trainable groups with and without maximize=True. "
                "With one player to an optimizer, call loss.backward()."
            )
        if any(map(is_dtensor, sides[False] + sides[True])):
            raise RuntimeError("FSDP cannot route a loss to chosen parameters. Use one StochasticGMP for each player.")
        min_player.backward(inputs=sides[False], retain_graph=True)
        max_player.backward(-torch.ones_like(max_player), inputs=sides[True])

    @contextmanager
    def averaged(self, *modules: nn.Module) -> Iterator[None]:
        """Hold the averaged weights inside the block, and exactly the present ones after it.

        The buffers of `modules`, and of tracked modules, are restored too. So BatchNorm statistics can be
        refreshed inside the block with `torch.optim.swa_utils.update_bn(batches, model)`.
        """
        if not self.param_groups[0]["average"]:
            raise RuntimeError("This optimizer keeps no average. Build it with average=True.")
        modules += tuple(item for item in self._workspace.tracked if isinstance(item, nn.Module))
        if not modules and any(map(is_dtensor, self._params())):
            raise RuntimeError("FSDP caches gathered weights, so name the sharded model: optimizer.averaged(model).")
        self._refuse_resized()
        buffers = BufferSnapshot(modules)
        stepped = [(param, state) for param, state in self.state.items() if state.get("step")]
        swaps = [(plain(param), plain(state["average"])) for param, state in stepped if "average" in state]
        present = [weights.clone() for weights, _ in swaps]
        self._workspace.averaged_depth += 1
        try:
            for (weights, average), saved in zip(swaps, present, strict=True):
                weights.copy_(average)
                # The running mean of an infinite weight, such as a mask, is NaN.
                weights.copy_(torch.where(weights.isnan(), saved, weights))
            buffers.reshard()
            torch.clear_autocast_cache()
            yield
        finally:
            for (weights, _), saved in zip(swaps, present, strict=True):
                weights.copy_(saved)
            torch.clear_autocast_cache()
            self._workspace.averaged_depth -= 1
            buffers.restore()  # last, so that an error here does not lock the optimizer

    def diagnostics(self) -> Diagnostics:
        """M_k, step sizes, gradient norms, counts and the certificate, after the last step."""
        sides = ["max" if group["maximize"] else "min" for group in self.param_groups]
        groups = []
        for index, (side, group) in enumerate(zip(sides, self.param_groups, strict=True)):
            name = str(group.get("name", side if sides.count(side) == 1 else f"{side}_{index}"))
            groups.append(GroupDiagnostics(name, group["M"], group["step_size"], group["grad_norm"]))
        first = self.param_groups[0]
        counts = (first.get(key, 0) for key in ("steps", "operator_calls", "backtracks", "skipped_steps"))
        return Diagnostics(*counts, certificate=self._certificate(), groups=tuple(groups))  # type: ignore[misc]

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, which `torch.load(..., weights_only=True)` can read."""
        self._refuse_inside_average("Saving the optimizer")
        self._workspace.mailbox.deliver()
        self._add_switched_on_buffers()
        with self.register_state_dict_post_hook(lambda _, packed: _checkpoint.export(packed), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly, options and prox setups included. A state that does not fit changes nothing."""
        self._refuse_inside_average("Loading the optimizer")
        self._workspace.mailbox.deliver()
        states: dict[Tensor, State] = {}

        # torch would cast the state to each parameter's dtype, so it is given the groups alone.
        def take_states(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            required = [*self.defaults, *self._PROGRESS]
            groups, restored = _checkpoint.restore(saved, self.param_groups, required, self._state_keys)
            states.update(restored)
            return {"state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(take_states),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(states), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._refuse_inside_average("Copying the optimizer")
        self._workspace.mailbox.deliver()
        return super().__getstate__() | {
            "state": defaultdict(dict, {param: _checkpoint.copied(state) for param, state in self.state.items()}),
            "tracked": self._workspace.tracked,
            "fused": self._workspace.fused,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "tracked" in state:  # load_state_dict comes here too, without it
            self._workspace = Workspace(tracked=list(state.pop("tracked")), fused=state.pop("fused", False))
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)
        for group in self.param_groups:  # a pickled optimizer is a checkpoint too
            _checkpoint.upgrade(group, (self.state.get(param, {}) for param in dict.fromkeys(group["params"])))

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _refuse_inside_average(self, action: str) -> None:
        if self._workspace.averaged_depth:
            raise RuntimeError(
                f"{action} inside `with optimizer.averaged()` would pair its state with the wrong weights. "
                "Do it after the block. Saving the model alone inside the block is fine."
            )

    def _refuse_resized(self) -> None:
        for param, state in self.state.items():
            require_same_shape(param, state)

    def _begin_step(self) -> bool:
        """Check what may have changed since the last step. Return False if every lr is 0."""
        self._refuse_inside_average("Stepping")
        _options.require_shared(self.param_groups, self._shared_keys)
        for group in self.param_groups:
            if not 0 <= group["lr"] < float("inf"):
                raise ValueError(f"lr must be finite and at least 0, not {group['lr']}. Check the scheduler.")
        return any(group["lr"] for group in self.param_groups)

    @contextmanager
    def _forgetting_new_state_on_error(self) -> Iterator[None]:
        known = len(self.state)
        try:
            yield
        except BaseException:
            for param in list(self.state)[known:]:
                del self.state[param]
            raise

    def _layout(self, options: tuple[str, ...], build: Callable[[Group, list[Leaf]], T]) -> list[T]:
        """What `build` makes of each group, kept until parameters, states or the named options are replaced."""
        workspace = self._workspace
        if workspace.layout_key != self._layout_key(options):
            workspace.mailbox.deliver()
            self._refuse_resized()
            for group in self.param_groups:
                _options.checked({"prox": group["prox"]})
            self._add_switched_on_buffers()
            for _, state, needed in self._states_and_needs():
                _switches.drop_unneeded(state, needed)
            workspace.layout = [build(group, self._leaves(group)) for group in self.param_groups]
            workspace.layout_key = self._layout_key(options)
            workspace.telltales = [state.get(self._TELLTALE) for state in self.state.values()]
        return workspace.layout

    def _states_and_needs(self) -> Iterator[tuple[Tensor, State, tuple[str, ...]]]:
        for group in self.param_groups:
            needed = self._state_keys(group)
            yield from ((param, self.state[param], needed) for param in group["params"] if self.state.get(param))

    def _add_switched_on_buffers(self) -> None:
        for param, state, needed in self._states_and_needs():
            if "average" in _switches.add_missing(param, state, needed):
                self._restart_average()

    def _layout_key(self, options: tuple[str, ...]) -> object:
        # The workspace keeps all of these objects alive, so their ids cannot be reused.
        return (
            [(id(group), len(group["params"]), *(group[key] for key in options)) for group in self.param_groups],
            # A lazy parameter changes its type when it gets a shape.
            [(id(param), type(param), param.requires_grad, param.dtype, param.device) for param in self._params()],
            [(id(state), id(state.get(self._TELLTALE)), p.shape, p.stride()) for p, state in self.state.items()],
        )

    def _leaves(self, group: Group) -> list[Leaf]:
        """The group's parameters that have a shape and are trainable, or have been. A tied parameter appears once."""
        params = (p for p in dict.fromkeys(group["params"]) if p.requires_grad or p.grad is not None or p in self.state)
        return [Leaf(param, self.state[param]) for param in params if not is_lazy(param)]

    def _record(self, **values: Any) -> None:
        for group in self.param_groups:
            group.update(values)
