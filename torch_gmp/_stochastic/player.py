"""One parameter group's side of the minibatch rule: what it measures, and when it steps."""

import math
from functools import partial
from operator import attrgetter

from torch import Tensor

from torch_gmp._checkpoint import FIRST_RADIUS
from torch_gmp._leaf import Leaf
from torch_gmp._options import Group
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic import (
    bounces,
    bursts,
    chasing,
    clipping,
    forgetting,
    masks,
    multipliers,
    networks,
    offsets,
    pretraining,
    rule,
    strays,
)
from torch_gmp._stochastic.gauge import Gauge
from torch_gmp._stochastic.native import NativeUnit
from torch_gmp._stochastic.units import buffer_names, units_of
from torch_gmp.prox import Unconstrained


def _params(players: list["Player"]) -> list[Tensor]:
    """Those with a gradient, in the order in which they were given."""
    active = {leaf for player in players for leaf in player.active}
    return [leaf.param for player in players for leaf in player.leaves if leaf in active]


class Player:
    """A test's sums stay on the device until the next step's one read, or a checkpoint's.

    Their outcome waits in "next_M", so that when they are read makes no difference.
    "next_M" is a `rule.Pace`. See `_checkpoint` for why its numbers share a key.
    """

    def __init__(self, group: Group, leaves: list[Leaf], mailbox: Mailbox) -> None:
        self.group, self.leaves, self._mailbox = group, leaves, mailbox
        self._low_precision = [leaf for leaf in leaves if leaf.low_precision]
        self._one_output = chasing.has_one_output([leaf.param for leaf in leaves])
        self._scalar_head = forgetting.has_scalar_head([leaf.param for leaf in leaves])
        self._fresh = group["extrapolation"] == "fresh"
        for leaf in leaves:
            leaf.state.update({"radius": 0.0, FIRST_RADIUS: 0.0} | leaf.state)
        self._units = [*units_of(group, leaves)]
        self._z = [leaf.zeros() for leaf in leaves] if self._fresh else []
        self._gauge = Gauge(leaves, mailbox)
        self._grad_squares: list[float] = []
        self._strays: list[Leaf] = []
        self._layers: list[clipping.Layer] = []
        self._look_trained: list[bool] = []
        self._first_layer: offsets.FirstLayer | None = None
        self._negatives: list[float] = []

    @property
    def active(self) -> list[Leaf]:
        return [leaf for unit in self._units for leaf in unit.active]

    @property
    def _pace(self) -> rule.Pace:
        return rule.Pace(*self.group["next_M"])

    @property
    def _constrained(self) -> bool:
        setup = self.group["prox"]
        return setup is not None and type(setup) is not Unconstrained

    @property
    def _settling(self) -> bool:
        return bool(self.group["updates"] < rule.SETTLING_STEPS)

    @property
    def _looks_at_inputs(self) -> bool:
        return self.group["updates"] + 1 in offsets.LOOKS

    @property
    def _follows_test(self) -> bool:
        return bool(self.group["updates"] % rule.TEST_EVERY == 0)

    def adopt_edits(self) -> None:
        for leaf in self._low_precision:
            leaf.adopt_edits()

    def save_z(self) -> None:
        for leaf, z in zip(self.leaves, self._z, strict=True):
            z.copy_(leaf.weights())

    def return_to_z(self) -> None:
        for leaf, z in zip(self.leaves, self._z, strict=True):
            leaf.assign(z)

    def probe(self, scales: bool = True) -> list[float]:
        """Post what must be known before anything changes: the gradient's length, and the weights' scales.

        The list that is returned receives the squares of the gradient's parts when the mailbox delivers.
        """
        if scales and self._needs_scales():  # first, so that the gradient is still in cache for the step
            self._gauge.probe(self._units, self.group["prox"], self._pace, self.group["updates"])
        if scales and self._constrained:
            self._strays = strays.probe(self.leaves, self.group["prox"], self._mailbox)
        self._layers, self._look_trained, self._first_layer, self._negatives = [], [], None, []
        if scales and self._follows_test and self._pace.multipliers and not self._constrained:
            self._negatives = multipliers.probe_signs(self.leaves, self._mailbox)
        if scales and self._settling:
            reach = (1 + rule.SHORTEST_LEAD) * rule.rate(float(self.group["lr"]), self.group["M"], 1)
            self._layers = clipping.probe(self.leaves, reach, self._mailbox)
            self._look_trained = pretraining.probe(self.leaves, self._mailbox)
        if scales and self._looks_at_inputs:
            self._first_layer = offsets.probe(self.leaves, self._mailbox)
        self._grad_squares = []
        for unit in self._units:
            if (square := unit.grad_square()) is not None:
                self._mailbox.post(square.view(1), unit.spread, self._grad_squares.extend)
        return self._grad_squares

    def bring_in_strays(self) -> bool:
        """Project the tensors that the probe found to start outside the set, and return whether there were any."""
        found, self._strays = self._strays, []
        for leaf in found:
            strays.bring_in(leaf, self.group["prox"])
        return bool(found)

    def _needs_scales(self) -> bool:
        """Whether `advance` may set a radius."""
        due = self._follows_test or self._settling
        return any((due or not leaf.state["step"]) and leaf.param.grad is not None for leaf in self.leaves)

    def _receive_test(self, step: rule.Step, totals: list[list[float]], expected: int, read: list[float]) -> None:
        totals.append(read)
        if len(totals) == expected:
            test = rule.Test(*map(sum, zip(*totals, strict=True)))
            pace = rule.next_pace(self._pace, test)
            # A fresh step looks ahead before the last test is read. A convolutional GAN trains well as it bounces.
            if not (self._fresh or pace.shares_weights):
                pace = pace._replace(bounces=bounces.next_count(pace.bounces, test, step))
            if not self._fresh:
                pace = chasing.noting_test(pace, test, self.group["updates"])
            self.group["next_M"] = tuple(multipliers.noting_test(pace, test))

    def _step(self, pace: rule.Pace, tested: bool, grad_share: float = 1.0) -> rule.Step:
        group = self.group
        old_lead, lead, stiffness = (0.0,) * 3 if self._fresh else (pace.old_lead, pace.lead, pace.stiffness)
        k = group["updates"] + 1
        lr = chasing.limited(float(group["lr"]), pace, k, self._one_output)
        return rule.Step(
            rate=rule.rate(lr, group["M"], k) * bounces.step_share(pace.bounces),
            momentum=bounces.momentum(pace.bounces),
            sign=-1.0 if group["maximize"] else 1.0,
            weight_decay=group["weight_decay"],
            fresh=self._fresh,
            tested=tested,
            old_lead=old_lead,
            lead=lead,
            stiffness=stiffness,
            memory=pace.memory,
            grad_share=grad_share,
        )

    def look_ahead(self) -> None:
        for unit in self._units:
            assert not isinstance(unit, NativeUnit)
            unit.look_ahead(self._step(self._pace, tested=False))
        for leaf in self._low_precision:
            leaf.publish()

    def settle(self, players: list["Player"]) -> None:
        """Fit the rule to the network in the first steps. Look at the whole side, since one is often split up."""
        if not (self.active and self._settling):
            return
        allies = self._allies(players)
        layers = [layer for ally in allies for layer in ally._layers]
        clipped = clipping.is_clipped(layers) or any(ally._pace.clipped for ally in allies)
        misled = strays.has_misled(self.group["grad_norm"], math.sqrt(sum(self._grad_squares)))
        if self.group["updates"] and (misled or clipped != self._pace.clipped):
            self._start_again()
        if not self.group["updates"]:
            free = _params([ally for ally in allies if not ally._constrained])
            pretrained = pretraining.is_pretrained([verdict for ally in allies for verdict in ally._look_trained])
            pace = networks.first_pace(_params([self]), _params(allies), free, self._constrained, clipped, pretrained)
            # A trained table has found its scale, however small that is.
            untrained = self.active if pace.shares_weights and not pretrained else []
            self._gauge.find_position_tables(untrained, free)
            pace, starts = self._gauge.noting_start(pace), self._gauge.own_scales()
            free_max_player = self.group["maximize"] and not self._constrained
            self.group["next_M"] = tuple(multipliers.noting_start(pace, self.group["prox"], starts, free_max_player))

    def note_inputs(self, players: list["Player"]) -> None:
        if self.active and self._looks_at_inputs:
            layers = [ally._first_layer for ally in self._allies(players)]
            self.group["next_M"] = tuple(offsets.noting_inputs(self._pace, layers))

    def _allies(self, players: list["Player"]) -> list["Player"]:
        return [player for player in players if player.group["maximize"] == self.group["maximize"]]

    def _start_again(self) -> None:
        """Forget a first step that was taken at weights that are gone. Its move stays, and was short."""
        self.group["updates"] = 0
        for leaf in self.leaves:
            leaf.state["step"] = 0
            for name in buffer_names(self.group):
                leaf.buffer(name).zero_()

    def check_new_weights(self) -> None:
        if new := self._new_leaves():
            scales = self._gauge.counted_scales(self._pace)
            for leaf in new:
                masks.check(leaf, scales[leaf].rms)

    def _new_leaves(self) -> list[Leaf]:
        return [leaf for leaf in self.active if not leaf.state["step"]]

    def advance(self) -> None:
        group, active = self.group, self.active
        group["grad_norm"] = math.sqrt(sum(self._grad_squares))
        if not active:
            return
        if new := self._new_leaves():
            self._gauge.give_first_radii(new, self._pace, self._constrained)
        if self._follows_test:
            group["next_M"] = tuple(multipliers.noting_signs(self._pace, self._negatives))
            self._gauge.update_radii(self._pace)
        pace, k, grad_share = self._pace, group["updates"] + 1, 1.0
        if pace.guarded and not self._fresh:  # a fresh step has looked ahead before its gradient's length is read
            grad_share, pace = bursts.cut(pace, sum(self._grad_squares), k)
        if pace.deep_convolutional and self._scalar_head and not self._fresh:
            pace = forgetting.noting_gradient(pace, sum(self._grad_squares), k)
        pace = multipliers.noting_push(pace, group["grad_norm"], k)
        group["M"] = pace.M
        step = self._step(pace, k % rule.TEST_EVERY == 0, grad_share)
        group.update(updates=k, next_M=tuple(pace._replace(old_lead=pace.lead)))
        group["step_size"] = step.rate * max(active, key=attrgetter("size")).state["radius"]
        units = [unit for unit in self._units if unit.active]
        terms = [unit.advance(step) for unit in units]
        for leaf in active:
            leaf.state["step"] += 1
        for leaf in self._low_precision:
            leaf.publish()
        totals: list[list[float]] = []
        for unit, sums in zip(units, terms, strict=True):
            if sums is not None:
                self._mailbox.post(sums, unit.spread, partial(self._receive_test, step, totals, len(units)))
