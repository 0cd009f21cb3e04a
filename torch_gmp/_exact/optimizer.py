"""Algorithm 1 as a torch optimizer."""

import math
import warnings
from typing import Any, ClassVar

import torch
from torch.nn.parameter import is_lazy

from torch_gmp import _checks, _evidence, _stacks
from torch_gmp._algorithm1 import Accepted, LineSearchError, Tolerances, line_search
from torch_gmp._exact.iterate import ParameterIterate, Part, parts_of
from torch_gmp._exact.native import NativePart
from torch_gmp._leaf import Leaf
from torch_gmp._optimizer import MinimaxOptimizer, Params
from torch_gmp._options import Group
from torch_gmp._replay import Closure, Replay, SkippedBatch
from torch_gmp._sharding import is_dtensor
from torch_gmp._uncompiled import uncompiled
from torch_gmp.prox import Setup

STALLED_STEPS = 10
_LAYOUT_OPTIONS = ("prox", "average")


class GMP(MinimaxOptimizer):
    """Generalized Mirror Prox, the paper's Algorithm 1, for losses that are the same function at every step.

    With g the gradient, negated for the max player, a step divides M by `factor` and then multiplies it by
    `factor` until the points

        w      = argmin <g(z), x> + M V[z](x)
        z_next = argmin <g(w), x> + M V[z](x)

    pass test (13):  <g(w) - g(z), w - z_next>  <=  M (|w - z|^2 + |w - z_next|^2) / 2 + eps / 2 + delta_u.

    The parameters hold z. The guarantees are for the mean of the w weighted by 1 / M, which `averaged()` swaps in.
    If every group has a bounded `prox`, `diagnostics().certificate` bounds that mean's duality gap, provided the
    loss is convex-concave.

    Args:
        params: Parameters, or groups of them. A group may set the next four options, and a "name".
        lr: Multiplies the step. With one lr <= 1 for all groups, Theorem 1 holds with M / lr in place of M.
            Otherwise convergence is not guaranteed. The certificate stays true for any lr.
        maximize: Whether the parameters ascend the loss.
        prox: The feasible set and geometry of each tensor. A start outside it is projected.
        weight_decay: Adds weight_decay |x|^2 / 2 to what the player minimises.
        eps: The accuracy that the average aims at.
        initial_M: The first guess. The line search recovers from a bad one. The default is not a round number,
            because z stands still on a quadratic whose curvature is exactly M, though the average converges.
        factor: Remark 6's a.
        delta_u: The uncontrolled error of an inexact gradient (Definition 1).
        max_backtracks: Rejected trials after which a step raises an error and changes nothing.
        average: Whether to keep the average, and with it the certificate.
        check_closure: Spend one more call in the first step, to check that the closure is one function.
        fused: Step unconstrained float32 and float64 tensors on a CPU with compiled kernels. It needs a C++
            compiler, and the first step waits for it. A state dict does not hold this option.

    >>> from torch_gmp import prox
    >>> u, v = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> opt = GMP([{"params": [u]}, {"params": [v], "maximize": True}], prox=prox.Box(-1, 1))
    >>> for _ in range(200):
    ...     opt.step(lambda: (u * v).sum().backward())
    >>> with opt.averaged():
    ...     abs(u.item()) + abs(v.item()) <= opt.diagnostics().certificate < 0.02
    True
    """

    _KIND, _TELLTALE = "GMP", "average"
    _PROGRESS: ClassVar[Group] = {
        **dict.fromkeys(("steps", "operator_calls", "backtracks", "averaged_points"), 0),
        **dict.fromkeys(("M", "step_size", "grad_norm", "weight_sum"), 0.0),
    }

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        maximize: bool = False,
        prox: Setup | None = None,
        weight_decay: float = 0.0,
        eps: float = 1e-6,
        initial_M: float = 0.7,
        factor: float = 2.0,
        delta_u: float = 0.0,
        max_backtracks: int = 100,
        average: bool = True,
        check_closure: bool = True,
        fused: bool = False,
        **unknown: Any,
    ) -> None:
        defaults: Group = {"lr": lr, "maximize": maximize, "prox": prox, "weight_decay": weight_decay, "eps": eps}
        defaults |= {"initial_M": initial_M, "factor": factor, "delta_u": delta_u, "max_backtracks": max_backtracks}
        super().__init__(params, defaults | {"average": average, "check_closure": check_closure}, unknown)
        self._workspace.fused = _checks.flag("fused", fused)  # in no group, since `_checkpoint` may gain no key

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. That makes a new problem, so the average starts again at the next step."""
        if isinstance(param_group, dict) and "fused" in param_group:
            raise ValueError("fused applies to the whole optimizer. Give it as a keyword.")
        super().add_param_group(param_group)
        first = self.param_groups[0]
        self._record(M=first["M"] or first["initial_M"])

    @uncompiled
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what the closure returned at the starting weights."""
        moving = self._begin_step()
        if closure is None:
            if moving:
                raise _stacks.missing_closure("GMP")
            self._parts()  # torch.distributed.checkpoint steps with lr = 0 to learn the state's shape
            return None
        _stacks.refuse_grad_scaler()
        replay = Replay(closure, self._params(), self._workspace.tracked)
        with self._forgetting_new_state_on_error():
            parts = self._parts()
            first = self.param_groups[0]
            tolerances = Tolerances(first["eps"], first["delta_u"], exact_prox=all(part.exact for part in parts))
            iterate, accepted = ParameterIterate(parts, replay, self._workspace.mailbox, tolerances.delta_pc), None
            for part in parts:
                part.prepare()
            try:
                replay()
                accepted = self._search(iterate, replay, tolerances.slack) if moving else None
            except SkippedBatch:
                pass
            except BaseException:
                replay.rewind()
                raise
            finally:
                torch.clear_autocast_cache()
                if accepted is None:
                    for part in parts:
                        part.restore()
        if accepted is not None:
            self._commit(iterate, accepted, replay.calls)
            self._watch_for_stall(iterate.squares)
        return replay.first_loss

    def _search(self, iterate: ParameterIterate, replay: Replay, slack: float) -> Accepted:
        options = self.param_groups[0]
        if options["check_closure"] and not options["steps"]:
            replay.repeat_and_compare([leaf for part in iterate.parts for leaf in part.leaves])
        factor, limit = options["factor"], options["max_backtracks"]
        try:
            return line_search(
                iterate, options["M"], slack=slack, decrease=factor, increase=factor, max_backtracks=limit
            )
        except LineSearchError as error:
            cure = (
                "Make the closure the same function at every call, or raise eps or max_backtracks."
                if error.finite
                else "Check the loss and its gradient for NaN or infinity at the present weights. "
                "If the gradient is too large to square, scale the loss down."
            )
            raise RuntimeError(f"{error} Nothing was changed. {cure}") from None

    def _commit(self, iterate: ParameterIterate, accepted: Accepted, calls: int) -> None:
        first, parts, M = self.param_groups[0], iterate.parts, accepted.M
        states = [leaf.state for part in parts for leaf in part.leaves]
        if not all(state["step"] for state in states):
            self._restart_average()
        weight = max(float(group["lr"]) for group in self.param_groups) / M
        share = weight / (first["weight_sum"] + weight)
        for part in parts:
            part.commit(M, share, self._workspace.mailbox)
        for state in states:
            state["step"] += 1
        self._record(M=M, backtracks=accepted.backtracks, operator_calls=first["operator_calls"] + calls)
        self._record(steps=first["steps"] + 1, averaged_points=first["averaged_points"] + 1)
        self._record(weight_sum=first["weight_sum"] + weight)
        for group in self.param_groups:
            group.update(step_size=float(group["lr"]) / M, grad_norm=math.sqrt(iterate.grad_squares[id(group)]))

    def _restart_average(self) -> None:
        self._record(weight_sum=0.0, averaged_points=0)

    def _watch_for_stall(self, squares: float) -> None:
        """Where g(w) = 0, test (13) holds with equality and z_next = z, however far w is from z."""
        moved = sum((group["step_size"] * group["grad_norm"]) ** 2 for group in self.param_groups)
        workspace = self._workspace
        workspace.stalled_steps = workspace.stalled_steps + 1 if moved < 1e-8 * squares else 0
        if workspace.stalled_steps == STALLED_STEPS:
            warnings.warn(
                "GMP's weights stand still, because its look-ahead points land where the gradient is zero. If the loss "
                "is convex-concave, averaged() holds a solution. If not, pass lr=0.5, which rejects such steps.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _certificate(self) -> float | None:
        self._workspace.mailbox.deliver()
        first, gap, rounding = self.param_groups[0], 0.0, 0.0
        groups = [(group["prox"], param) for group in self.param_groups for param in dict.fromkeys(group["params"])]
        for setup, param in groups:
            state = self.state.get(param, {})
            if not param.numel() or not (param.requires_grad or state):
                continue
            if setup is None or not state.get("step") or "mean_gradient" not in state:
                return None
            terms = _evidence.gap_terms(setup, state["average"], state["mean_gradient"])
            if terms is None:
                return None
            gap, rounding = gap + float(terms[0]) + state["covariance"], rounding + float(terms[1])
        if not first["averaged_points"]:
            return None
        return _evidence.certified(gap, rounding, first["averaged_points"]) + float(first["delta_u"])

    def _state_keys(self, group: Group) -> tuple[str, ...]:
        return ("step", "average") if group["average"] else ("step",)

    def _lay_out_evidence(self, group: Group, leaf: Leaf) -> None:
        """A certificate needs the gradient at every point of the average, but a loop can bound a set at any step."""
        setup, state = group["prox"], leaf.state
        # A gradient taken at rounded weights proves nothing about the average.
        possible = group["average"] and leaf.size and not (leaf.low_precision or is_dtensor(leaf.param))
        if possible and setup is not None and setup.support(leaf.zeros()) is not None:
            if state["step"] and "mean_gradient" not in state:
                self._restart_average()
            leaf.keep("mean_gradient", leaf.zeros())
            state.setdefault("covariance", 0.0)
        else:
            state.pop("mean_gradient", None)
            state.pop("covariance", None)

    def _parts_of(self, group: Group, leaves: list[Leaf]) -> list[Part]:
        if any(param.requires_grad and is_lazy(param) for param in group["params"]):
            raise RuntimeError(
                "GMP lays out the weights before it calls the closure, but a lazy parameter has no shape yet. "
                "Run the model on one batch first, or freeze the parameter if it is never used."
            )
        for leaf in leaves:
            self._lay_out_evidence(group, leaf)
        return [*parts_of(group, leaves, self._workspace.fused)]

    def _parts(self) -> list[Part]:
        fused, old = self._workspace.fused, self._workspace.layout
        layout = self._layout(_LAYOUT_OPTIONS, self._parts_of)
        parts = [part for parts in layout for part in parts]
        if fused and layout is not old and not any(isinstance(part, NativePart) for part in parts):
            warnings.warn(
                "fused=True has no effect here. GMP fuses only plain float32 and float64 tensors on a CPU that have "
                "no prox, and needs a C++ compiler. Leave it out.",
                RuntimeWarning,
                stacklevel=2,
            )
        return parts
