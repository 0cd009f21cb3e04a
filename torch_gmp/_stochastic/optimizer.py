"""The minibatch rule as a torch optimizer."""

import math
import warnings
import weakref
from typing import Any, ClassVar

import torch

from torch_gmp import _stacks
from torch_gmp._checkpoint import FIRST_RADIUS
from torch_gmp._optimizer import MinimaxOptimizer, Params
from torch_gmp._options import Group
from torch_gmp._replay import NO_BACKWARD, Closure, Replay, SkippedBatch
from torch_gmp._stochastic import rule
from torch_gmp._stochastic.packed import packable_interval
from torch_gmp._stochastic.player import Player
from torch_gmp._stochastic.units import buffer_names, offset_width
from torch_gmp._uncompiled import uncompiled
from torch_gmp.prox import Setup

MOST_SKIPS_IN_A_ROW = 10
_LAYOUT_OPTIONS = ("prox", "average", "extrapolation", "fused")


class StochasticGMP(MinimaxOptimizer):
    """An extragradient optimizer for minibatches that needs no learning rate.

    Each tensor has a radius R, at first the rms of its weights. With m and v the bias-corrected moving averages of
    the gradient and its square, a step is

        stride = -(R / M) m / sqrt(v),      z += stride,      w = z + lead stride,

    and the next gradient is taken at the look-ahead point w, which the parameters hold. Each group has its own M.
    It starts at 10, higher in a deep or already trained network and lower in a shallow convolutional one. It grows by
    the amount that test (13) is violated, so steps shrink under noise and curvature.
    The lead moves between 1 and 2: it lengthens while the gradient agrees with the stride.
    As it shortens, each row of a wide matrix loses most of its stride's mean, along which a layer is stiffest.
    If the gradient keeps reversing, as it does without noise, m gets a longer memory, and then the stride shrinks.
    In a convolutional network or a transformer, v has a shorter memory, and biases and gains have smaller radii.
    So have the matrices of a network of three or more layers, as it widens past 64 units.
    Such a network, unless it is convolutional, has a gradient cut if it is over five times the usual length.
    If most of its inputs lie far to one side of zero, its M rises to 30, and its first layer is damped however narrow.
    A deep network that keeps chasing its rival has its `lr` limited, and more so late in a run if it has one output.
    In a deep convolutional network, an outsized layer's radius is capped, and radii follow weights that shrink.
    Weights that the loop clips, as in a WGAN, are noticed by the second step, and get radii of their clipped scale.
    The radii of non-negative multipliers that start at zero wait while a noisy violation is falling anyway.
    They need a `prox` or `maximize=True` to be noticed.
    The rule has no convergence proof; `GMP` has.

    Args:
        params: Parameters, or groups of them. A group may set the next four options, and a "name".
        lr: Multiplies the step, so that schedulers work. Leave it at 1.
        maximize: Whether the parameters ascend the loss.
        prox: The feasible set and geometry of each tensor. From a start outside it, the first step only projects.
        weight_decay: Adds weight_decay |x|^2 / 2 to what the player minimises, as in Adam.
        extrapolation: "past" looks ahead with the last gradient, and takes one gradient a step. "fresh" calls the
            closure twice, at z and at w, and the parameters hold z.
        average: Whether to keep the average of the weights for `averaged()`.
        fused: Step unconstrained tensors with compiled kernels. It needs a compiler that torch.compile can use,
            and the first steps wait for it.
        check_closure: With "fresh", check in the first step that the closure is one function.

    >>> weights = torch.zeros(2, requires_grad=True)
    >>> opt = StochasticGMP([weights])
    >>> for _ in range(1000):
    ...     opt.zero_grad()
    ...     (weights - 3).square().sum().backward()
    ...     opt.step()
    >>> with opt.averaged():
    ...     weights.detach().round(decimals=1)
    tensor([3., 3.])
    """

    _KIND, _TELLTALE = "StochasticGMP", "momentum"
    _PROGRESS: ClassVar[Group] = {
        **dict.fromkeys(("steps", "operator_calls", "updates", "skipped_steps", "skipped_in_a_row"), 0),
        "M": rule.FIRST_M,
        "next_M": tuple(rule.Pace()),
        **dict.fromkeys(("step_size", "grad_norm"), 0.0),
    }

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        maximize: bool = False,
        prox: Setup | None = None,
        weight_decay: float = 0.0,
        extrapolation: str = "past",
        average: bool = True,
        fused: bool = False,
        check_closure: bool = True,
        **unknown: Any,
    ) -> None:
        defaults: Group = {
            "lr": lr,
            "maximize": maximize,
            "prox": prox,
            "weight_decay": weight_decay,
            "average": average,
        }
        defaults |= {"extrapolation": extrapolation, "fused": fused, "check_closure": check_closure}
        super().__init__(params, defaults, unknown)

    @uncompiled
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what the closure, if there is one, returned at the starting weights."""
        moving = self._begin_step()
        fresh = self.param_groups[0]["extrapolation"] == "fresh"
        if closure is not None:
            _stacks.refuse_grad_scaler()
        elif fresh and moving:
            raise _stacks.missing_closure('StochasticGMP with extrapolation="fresh"')
        try:
            if closure is not None and fresh and moving:
                return self._step_twice(closure)
            loss = None if closure is None else self._call_once(closure)
            # With lr = 0 this only lays out the state, which is what torch.distributed.checkpoint steps for.
            players = self._players()
            if moving:
                for player in players:
                    player.adopt_edits()
                self._finish(players, [player.probe() for player in players], calls=1)
            return loss
        finally:
            torch.clear_autocast_cache()  # an enclosing autocast would serve casts of the old weights

    def _call_once(self, closure: Closure) -> Any:
        """Call the closure as Adam does: gradients that it does not clear accumulate."""
        _stacks.refuse_dropped_batches()
        with torch.enable_grad():
            loss = closure()
        grads = [param.grad for param in self._params() if param.grad is not None]
        used = self._workspace.last_grads
        stale = len(used) == len(grads) and all(
            old() is grad and version == grad._version for (old, version), grad in zip(used, grads, strict=True)
        )
        if (stale or not grads) and not _stacks.is_lightning(closure):
            raise RuntimeError(NO_BACKWARD)
        used[:] = [(weakref.ref(grad), grad._version) for grad in grads]
        return loss

    def _step_twice(self, closure: Closure) -> Any:
        options = self.param_groups[0]
        replay = Replay(closure, self._params(), self._workspace.tracked)
        with self._forgetting_new_state_on_error():
            try:
                replay()
                players = self._players()
                probes = self._evaluate_ahead(players, replay, compare=options["check_closure"])
            except SkippedBatch:
                return replay.first_loss
            except BaseException:
                replay.rewind()
                raise
        if not self._finish(players, probes, calls=2):
            replay.rewind(random_draws=False)
        return replay.first_loss

    def _evaluate_ahead(self, players: list[Player], replay: Replay, compare: bool) -> list[list[float]]:
        for player in players:
            player.adopt_edits()
            player.save_z()
        probes = [player.probe(scales=False) for player in players]
        try:
            for player in players:
                player.look_ahead()
            # A tensor has no radius to look ahead with before its first step, so that step has a call to spare.
            if compare and not self.param_groups[0]["steps"]:
                replay.repeat_and_compare([leaf for player in players for leaf in player.leaves])
            else:
                replay()
        finally:
            for player in players:
                player.return_to_z()
        return probes + [player.probe() for player in players]

    def _finish(self, players: list[Player], probes: list[list[float]], calls: int) -> bool:
        """Read the probes, and advance unless a gradient is not finite. Return whether the step counts."""
        self._workspace.mailbox.deliver()
        first, squares = self.param_groups[0], [square for probe in probes for square in probe]
        strayed = [player.bring_in_strays() for player in players]
        if any(strayed):
            players = []  # one stray spoils every group's gradient
        elif not all(map(math.isfinite, squares)):
            self._skip()
            return False
        if squares:
            for player in players:
                player.settle(players)
                player.note_inputs(players)
                player.check_new_weights()
            for player in players:
                player.advance()
            self._record(steps=first["steps"] + 1, operator_calls=first["operator_calls"] + calls, skipped_in_a_row=0)
        return True

    def _skip(self) -> None:
        first = self.param_groups[0]
        self._record(skipped_steps=first["skipped_steps"] + 1, skipped_in_a_row=first["skipped_in_a_row"] + 1)
        if first["skipped_in_a_row"] >= MOST_SKIPS_IN_A_ROW:
            raise FloatingPointError(
                f"The gradient was NaN or infinite in {first['skipped_in_a_row']} steps in a row, or too large to "
                "square, and none of them changed the weights or the state. Check the data, and the loss for a log or "
                "a root of zero. If the loss is huge, scale it down, or bound the multipliers in it with a prox.Box. "
                "Train a multiplier itself, and not its logarithm."
            )
        warnings.warn(
            "StochasticGMP skipped a step because the gradient was NaN or infinite, or too large to square. "
            "diagnostics().skipped_steps counts these.",
            RuntimeWarning,
            stacklevel=2,
        )

    def _state_keys(self, group: Group) -> tuple[str, ...]:
        return ("step", "radius", FIRST_RADIUS, *buffer_names(group))

    def _layout_key(self, options: tuple[str, ...]) -> object:
        # A Box's bounds can be edited in place, and an early step can add to the rows that are damped.
        packings = [(packable_interval(group["prox"]), offset_width(group)) for group in self.param_groups]
        return super()._layout_key(options), packings

    def _players(self) -> list[Player]:
        return self._layout(_LAYOUT_OPTIONS, lambda group, leaves: Player(group, leaves, self._workspace.mailbox))
