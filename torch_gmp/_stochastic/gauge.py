"""Measuring one group's weights, and setting its tensors' radii from them. `radii` holds the formulas."""

import math
from functools import partial
from itertools import pairwise

from torch import Tensor

from torch_gmp._checkpoint import FIRST_RADIUS
from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic import drift, multipliers, narrow_inputs, networks, normalised, outliers, radii
from torch_gmp._stochastic.room import Room
from torch_gmp._stochastic.rule import Pace
from torch_gmp._stochastic.units import Unit
from torch_gmp.prox import Setup


class Gauge:
    """Each reading is used in the step that takes it, so none is saved."""

    def __init__(self, leaves: list[Leaf], mailbox: Mailbox) -> None:
        self._leaves, self._mailbox = leaves, mailbox
        self._weight_norm_gains = {
            leaf for leaf, after in pairwise(leaves) if radii.is_weight_norm_gain(leaf.param, after.param)
        }
        self._gains_before = normalised.gains_before(leaves)
        self._narrow_layer = narrow_inputs.find(leaves)
        self._hidden_layers = dict.fromkeys(outliers.hidden_layers(leaves))  # in order, which the ranks must share
        self._rms: dict[Leaf, float] = {}
        self._typical_scales: dict[Leaf, float] = {}
        self._room = Room()
        self._position_tables: set[Leaf] = set()

    def probe(self, units: list[Unit], setup: Setup | None, pace: Pace, updates: int) -> None:
        for unit in units:
            self._mailbox.post(unit.weight_squares(), unit.spread, partial(self._receive_rms, unit))
        self._room.probe(self._leaves, setup, self._mailbox)
        due = pace.guarded_fully_connected and updates % outliers.MEASURE_EVERY == 0
        grown = [leaf for leaf in self._hidden_layers if due and leaf.state["radius"] >= self._free_radius(leaf, pace)]
        self._typical_scales = outliers.probe(grown, self._mailbox)

    def _receive_rms(self, unit: Unit, squares: list[float]) -> None:
        for leaf, square, size in zip(unit.leaves, squares, unit.sizes, strict=True):
            self._rms[leaf] = math.sqrt(square / max(size, 1))

    def own_scales(self) -> list[radii.Scale]:
        return [radii.scale_of(leaf.param, rms) for leaf, rms in self._rms.items()]

    def counted_scales(self, pace: Pace) -> dict[Leaf, radii.Scale]:
        return dict(zip(self._rms, radii.counted(self.own_scales(), pace), strict=True))

    def noting_start(self, pace: Pace) -> Pace:
        pace = networks.noting_embedding(pace, self.own_scales())
        return narrow_inputs.noting_start(pace, self._narrow_layer, self._rms)

    def find_position_tables(self, candidates: list[Leaf], network: list[Tensor]) -> None:
        self._position_tables = {leaf for leaf in candidates if networks.is_position_table(leaf.param, network)}

    def _share_of(self, scale: float, leaf: Leaf, pace: Pace) -> float:
        if pace.narrow_input and (layer := self._narrow_layer) and leaf in (layer.weight, layer.bias):
            return layer.share_of(scale)
        return radii.share_of(scale, leaf.param, pace, leaf in self._weight_norm_gains)

    def give_first_radii(self, leaves: list[Leaf], pace: Pace, constrained: bool) -> None:
        starts = self.counted_scales(pace)
        scale, bounded = radii.group_scale(starts.values()), constrained or pace.clipped
        for leaf in leaves:
            if radii.is_zeroed_vector(starts[leaf], leaf.param, pace):
                radius = radii.zeroed_vector_radius(starts.values())
                first = radius / radii.LOWEST_SHARE  # so it starts at its floor
            else:
                whole = radii.first_radius(starts[leaf], scale, bounded, leaf in self._position_tables)
                first = radius = self._share_of(min(whole, self._room.of(leaf)), leaf, pace)
            leaf.state["radius"], leaf.state[FIRST_RADIUS] = radius, first

    def _usual_radius(self, layer: Leaf, pace: Pace) -> float:
        return self._share_of(radii.usual_scale(radii.fan_in(layer.param)), layer, pace)

    def _free_radius(self, layer: Leaf, pace: Pace) -> float:
        """How far a hidden layer's radius may grow with the rms alone."""
        return outliers.FREE_GROWTH * self._usual_radius(layer, pace)

    def _steps_with_drift(self, pace: Pace) -> float:
        if not pace.multilayer:
            return math.inf
        layers = (leaf for leaf in self._leaves if radii.is_layer(leaf.param))
        return drift.followed_steps(layer.state[FIRST_RADIUS] / self._usual_radius(layer, pace) for layer in layers)

    def _share_after_gain(self, leaf: Leaf, pace: Pace) -> float:
        if pace.shallow_convolutional and (gain := self._gains_before.get(leaf)):
            return normalised.share(self._rms[gain], gain.state[FIRST_RADIUS])
        return 1.0

    def _most_despite_outliers(self, layer: Leaf, pace: Pace, share: float) -> float:
        typical = share * self._share_of(self._typical_scales.get(layer, 0.0), layer, pace)
        return max(float(layer.state["radius"]), self._free_radius(layer, pace), typical / 2)

    def update_radii(self, pace: Pace) -> None:
        most_growth, followed = multipliers.most_growth(pace), self._steps_with_drift(pace)
        for leaf, scale in self.counted_scales(pace).items():
            state = leaf.state
            if (k := state["step"]) and math.isfinite(scale.rms):
                radius, rms = state["radius"], self._share_of(scale.rms, leaf, pace)
                share = drift.share(k, followed) * self._share_after_gain(leaf, pace)
                target = min(share * rms / 2, self._room.of(leaf), most_growth * radius)
                if target > radius and pace.guarded_fully_connected and leaf in self._hidden_layers:
                    target = min(target, self._most_despite_outliers(leaf, pace, share))
                state["radius"] = radii.next_radius(radius, state[FIRST_RADIUS], rms, target, k, pace)
