"""Sorting a group's tensors into the units that step them."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from torch_gmp import _native
from torch_gmp._leaf import Leaf
from torch_gmp._options import Group
from torch_gmp._stochastic import rule
from torch_gmp._stochastic.blocks import WorkBuffers
from torch_gmp._stochastic.native import NativeUnit
from torch_gmp._stochastic.packed import PackedUnit, packable_interval
from torch_gmp._stochastic.plain import PlainUnit
from torch_gmp.prox import Unconstrained

Unit = NativeUnit | PackedUnit | PlainUnit


def buffer_names(group: Group) -> tuple[str, ...]:
    optional = {"stride": group["extrapolation"] == "past", "average": group["average"]}
    return ("momentum", "second_moment", *(name for name, kept in optional.items() if kept))


def offset_width(group: Group) -> int:
    return rule.Pace(*group["next_M"]).offset_width


def units_of(group: Group, leaves: list[Leaf]) -> Iterator[Unit]:
    names, fresh = buffer_names(group), group["extrapolation"] == "fresh"
    native, packed = defaultdict(list), defaultdict(list)
    interval = None if fresh else packable_interval(group["prox"])
    needs_prox, fused = group["prox"] is not None and not interval, group["fused"] and not interval
    widths = {leaf: 0 if fresh or interval else rule.damped_width(leaf.param, offset_width(group)) for leaf in leaves}
    for leaf, width in widths.items():
        wants_native = fused and not fresh and _native.suits(leaf)
        if leaf.size and (needs_prox or (width and not leaf.param.is_contiguous())):
            yield PlainUnit(leaf, group["prox"] or Unconstrained(), names, width)
        elif wants_native and _native.library(leaf.dtype):
            native[leaf.dtype].append(leaf)
        else:
            compiled = fused and not wants_native  # where the kernels did not build, nor would torch.compile's
            packed[leaf.param.device, leaf.dtype, leaf.spread, width, compiled].append(leaf)
    shared = cache(WorkBuffers)
    for (device, dtype, _, width, compiled), members in packed.items():
        yield PackedUnit(members, names, compiled, width, shared(device, dtype), interval)
    for members in native.values():
        yield NativeUnit(members, names, [widths[leaf] for leaf in members])
