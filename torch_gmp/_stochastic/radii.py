"""Each tensor's radius, the scale of its steps."""

import math
from collections.abc import Collection, Iterable
from statistics import median_low
from typing import NamedTuple

from torch import Tensor

from torch_gmp._stochastic.rule import Pace

NO_SCALE = 1e-3  # weights with a smaller rms say nothing about how far they must move
DEFAULT_RADIUS = 1e-2
LONGEST_ROW = 2.0  # at the radius of a layer that starts near zero, in typical rows of its group
SHORTEST_ROW = 0.4  # at the radius of any other layer, or of a zeroed head
# A transformer's position table is added to the tokens, as if by a layer with one input. It starts far below them.
POSITION_RADIUS = SHORTEST_ROW
USUAL_ROW = 1 / math.sqrt(3)  # at torch's own start
# Under a push that never relents, as on the multiplier of an unmet constraint, weights and radius feed each other.
PACE = 30  # after k steps, a radius is at most (1 + k / 30)^2 times the first
MOST_GROWTH = 1e4  # and never more than this many times, or a long run's gradients overflow
FALL = 0.98  # after each tested step, so that an overshoot does not leave the steps long for good
# Of a bias's or a normalisation gain's scale, in a convolutional network or a transformer. One entry moves a whole
# channel, and a gain starts at 1, far above the weights.
VECTOR_SHARE = 0.1
# A layer's n inputs add their steps in one direction, but their random first weights only to sqrt(n). So past this
# width, a multilayer network's matrices get a share that falls like 1 / sqrt(n).
BASE_WIDTH = 64
# A layer far larger than the others, such as an embedding or StyleGAN's mapping, is meant to change slowly, as it does
# with Adam's one step for all.
LARGEST_SCALE = 2.0  # in usual scales of its group
# A discriminator that is losing shrinks its head or its last gain. Steps of the first length would then drown them.
LOWEST_SHARE = 0.05  # of the first radius, in a deep convolutional network
USUAL_EMBEDDING_RMS = 1.0  # torch starts one from N(0, 1)
EMBEDDING_RMS = USUAL_EMBEDDING_RMS / 2  # or more
# A matrix with more rows may be a vocabulary. Each word is seldom seen, so it needs the long steps of its own scale.
MOST_CLASSES = 1024


class Scale(NamedTuple):
    """Of one tensor."""

    rms: float
    fan_in: int  # 0 for a vector or a scalar
    may_be_vocabulary: bool
    narrows: bool  # a matrix with fewer rows than columns, as a head is, and the zeroed half of a LoRA pair is not


class GroupScale(NamedTuple):
    """Of a group's tensors that do not start near zero."""

    typical_rms: float
    typical_row: float
    longest_row: float


def fan_in(param: Tensor) -> int:
    return math.prod(param.shape[1:]) if param.dim() > 1 else 0


def is_layer(param: Tensor) -> bool:
    return fan_in(param) > 1


def scale_of(param: Tensor, rms: float) -> Scale:
    rows, columns = param.shape if param.dim() == 2 else (0, 0)
    return Scale(rms, fan_in(param), may_be_vocabulary=rows > MOST_CLASSES, narrows=0 < rows < columns)


def is_weight_norm_gain(param: Tensor, following: Tensor) -> bool:
    """It has the shape of a layer with one input, but torch puts it just before the rows that it scales."""
    same_rows = param.dim() == following.dim() and param.shape[:1] == following.shape[:1]
    return same_rows and fan_in(param) == 1 < fan_in(following)


def usual_scale(inputs: int) -> float:
    return USUAL_ROW / math.sqrt(inputs)


def share_above_usual(scale: float, share: float, inputs: int) -> float:
    """Weights below the usual scale must grow, and their steps are short already."""
    return min(scale, share * max(scale, usual_scale(inputs)))


def share_of(scale: float, param: Tensor, pace: Pace, is_gain: bool) -> float:
    """The part of a tensor's scale that its radius follows."""
    if pace.multilayer and param.dim() == 2 and (width := min(param.shape)) > BASE_WIDTH:
        share = math.sqrt(BASE_WIDTH / width)
        return share * scale if pace.clipped else share_above_usual(scale, share, fan_in(param))
    return VECTOR_SHARE * scale if pace.shares_weights and (is_gain or param.dim() == 1) else scale


def group_scale(starts: Iterable[Scale]) -> GroupScale:
    scaled = [start for start in starts if NO_SCALE <= start.rms < math.inf]
    rows = [start.rms * math.sqrt(start.fan_in) for start in scaled if start.fan_in] or [math.inf]
    return GroupScale(median_low([start.rms for start in scaled] or [DEFAULT_RADIUS]), median_low(rows), max(rows))


def capped(scales: list[Scale]) -> list[Scale]:
    """A usual start gives all layers either one rms or one row length, so only a layer far above both is cut."""
    layers = [scale for scale in scales if scale.fan_in > 1]
    usual = group_scale(layers)

    def cut(layer: Scale) -> Scale:
        of_its_kind = USUAL_EMBEDDING_RMS if layer.may_be_vocabulary else 0.0
        cap = LARGEST_SCALE * max(usual.typical_rms, usual.typical_row / math.sqrt(layer.fan_in), of_its_kind)
        return layer._replace(rms=min(layer.rms, cap))

    return [cut(scale) if scale.fan_in > 1 else scale for scale in scales]


def has_embedding(starts: list[Scale]) -> bool:
    """Whether a layer starts as large as an embedding does, and far above the others."""
    return any(cut.rms < start.rms >= EMBEDDING_RMS for start, cut in zip(starts, capped(starts), strict=True))


def _with_capped_vectors(scales: list[Scale]) -> list[Scale]:
    """A gain, which starts at 1, gets a convolutional network's share. A bias near the layers' scale keeps its own."""
    cap = LARGEST_SCALE * group_scale(scale for scale in scales if scale.fan_in > 1).typical_rms

    def cut(vector: Scale) -> Scale:
        return vector._replace(rms=min(vector.rms, max(VECTOR_SHARE * vector.rms, cap)))

    return [scale if scale.fan_in else cut(scale) for scale in scales]


def counted(scales: list[Scale], pace: Pace) -> list[Scale]:
    """A group's scales, as its radii count them."""
    if pace.has_embedding:
        return _with_capped_vectors(capped(scales))
    return capped(scales) if pace.deep_convolutional else scales


def _least_radius(layer: Scale, group: GroupScale) -> float:
    return min(SHORTEST_ROW, group.longest_row) / math.sqrt(layer.fan_in)


def _zeroed_layer_radius(start: Scale, group: GroupScale, constrained: bool) -> float:
    root, radius = math.sqrt(start.fan_in), group.typical_rms
    if start.narrows and not constrained and math.isfinite(group.longest_row):
        # A head behind a layer with many more inputs needs larger weights than that layer's.
        radius = max(radius, _least_radius(start, group))
    # A layer with many inputs needs small weights. With the others' rms, its output would swing at each step.
    return min(radius, LONGEST_ROW * group.typical_row / root)


def first_radius(start: Scale, group: GroupScale, constrained: bool, holds_positions: bool) -> float:
    """A tensor's own scale, or its group's typical one if it starts near zero."""
    if holds_positions:
        return max(start.rms, POSITION_RADIUS)
    if start.rms < NO_SCALE:
        return _zeroed_layer_radius(start, group, constrained) if start.fan_in else group.typical_rms
    if constrained or start.fan_in < 2:
        return start.rms
    # One scale for all layers, such as N(0, 0.02), is too small for those with few inputs. But a problem that is small
    # throughout keeps its scale.
    return max(start.rms, _least_radius(start, group))


def is_zeroed_vector(start: Scale, param: Tensor, pace: Pace) -> bool:
    """In a deep convolutional network, such a vector has not shrunk, so its radius must not follow it down."""
    return pace.deep_convolutional and param.dim() == 1 and start.rms < NO_SCALE


def zeroed_vector_radius(starts: Collection[Scale]) -> float:
    """It has no scale of its own, so it steps like the layers. Beside gains alone, it steps like them."""
    layers = [start for start in starts if start.fan_in > 1]
    return group_scale(layers).typical_rms if layers else VECTOR_SHARE * group_scale(starts).typical_rms


def next_radius(radius: float, first: float, rms: float, target: float, k: int, pace: Pace) -> float:
    """Fall with the weights' scale, and grow to `target`. Without growth, a start near zero would get nowhere."""
    fallen = min(radius, max(FALL * radius, rms))
    grown = min(target, first * min((1 + k / PACE) ** 2, MOST_GROWTH))
    floor = min(first, max(LOWEST_SHARE * first, rms)) if pace.deep_convolutional else first
    return max(floor, fallen, grown)
