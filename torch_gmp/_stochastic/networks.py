"""The kind of network that a group belongs to, as told by its tensors, and the first pace that suits it."""

from itertools import pairwise

from torch import Tensor

from torch_gmp._stochastic.radii import Scale, has_embedding, is_layer
from torch_gmp._stochastic.rule import FIRST_M, Pace

KERNEL_DIMS = 4  # or more
LONGEST_1D_KERNEL = 63  # a longer last side is more likely that of stacked matrices, such as experts' or heads'
# Each layer's step adds to the change in a network's output, and M rises too slowly to save a deep one from collapse.
FIRST_M_PER_LAYER = 2.5
MOST_LAYERS = 50  # nothing deeper was measured, and so many matrices may lie side by side
SHALLOW = 3  # layers. A convolutional network of no more learns faster from long early steps, and survives them.
SHALLOW_FIRST_M = 4.0
# The long early steps undo a trained network. From a higher M still, it is slow to learn new data.
PRETRAINED_FIRST_M = 25.0
MULTILAYER = 3  # layers, from which a network has a matrix between two hidden layers
ATTENTION_MATRICES = 4  # for the queries, the keys, the values and the output


def _is_kernel(param: Tensor, layers: int) -> bool:
    if param.dim() == KERNEL_DIMS - 1:
        # Many other things have three dimensions: a batch of matrices, or a class token with a first side of 1.
        return layers > SHALLOW and param.shape[0] > 1 and param.shape[2] <= LONGEST_1D_KERNEL
    return param.dim() >= KERNEL_DIMS


def _is_convolutional(group: list[Tensor], side: list[Tensor], layers: int) -> bool:
    """Whether a group holds a kernel, a bias or a gain of a convolutional network on its side."""
    kernels = [param for param in side if _is_kernel(param, layers)]
    if len(kernels) < 2:  # a single one may be an image, or a transformer's patch embedding
        return False
    # A transposed kernel has its outputs second. A vector of one entry is as likely a free variable as a bias.
    per_channel = {(channels,) for kernel in kernels for channels in kernel.shape[:2] if channels > 1}
    return any(_is_kernel(param, layers) or tuple(param.shape) in per_channel for param in group)


def _has_attention(matrices: list[tuple[int, ...]], width: int) -> bool:
    squares = matrices.count((width, width))
    packed = (3 * width, width) in matrices or (width, 3 * width) in matrices  # the first three as one
    return squares >= (1 if packed else ATTENTION_MATRICES)


def _transformer_widths(side: list[Tensor]) -> set[int]:
    matrices = [tuple(param.shape) for param in side if param.dim() == 2 and min(param.shape) > 1]
    # A feed-forward block widens and at once narrows again. Square matrices alone may be a plain deep network's.
    widths = {min(up) for up, down in pairwise(matrices) if up == down[::-1] != down}
    return {width for width in widths if _has_attention(matrices, width)}


def _is_transformer(group: list[Tensor], side: list[Tensor]) -> bool:
    """Whether a group holds a tensor as wide as a transformer on its side."""
    return any(width in param.shape for width in _transformer_widths(side) for param in group)


def is_position_table(param: Tensor, side: list[Tensor]) -> bool:
    """Several tokens that a batch shares. A single one may be a gain, and a matrix looks like any layer."""
    shared = param.dim() > 2 and len(param) == 1
    return shared and param.numel() > param.shape[-1] and param.shape[-1] in _transformer_widths(side)


def _first_M(layers: int, convolutional: bool, pretrained: bool) -> float:
    for_depth = FIRST_M_PER_LAYER * min(layers, MOST_LAYERS)
    if pretrained and layers >= MULTILAYER:
        return max(PRETRAINED_FIRST_M, for_depth)
    return SHALLOW_FIRST_M if convolutional and layers <= SHALLOW else max(FIRST_M, for_depth)


def first_pace(
    group: list[Tensor], side: list[Tensor], free: list[Tensor], constrained: bool, clipped: bool, pretrained: bool
) -> Pace:
    """`side` holds the tensors of all groups with the same `maximize`, and `free` those that have no constraint."""
    layers, is_free = sum(map(is_layer, side)), not (constrained or clipped)
    convolutional = is_free and _is_convolutional(group, free, layers)
    multilayer = (is_free or clipped) and layers >= MULTILAYER
    # A group of single numbers is more likely a free variable, whose rare gradients matter, than part of a network.
    in_network = multilayer and any(param.numel() > 1 for param in group)
    return Pace(
        M=_first_M(layers, convolutional, pretrained),
        shares_weights=convolutional or (is_free and _is_transformer(group, free)),
        multilayer=multilayer,
        deep_convolutional=convolutional and layers > SHALLOW,
        guarded=is_free and in_network and not convolutional,
        clipped=clipped,
    )


def noting_embedding(pace: Pace, starts: list[Scale]) -> Pace:
    """Only the start tells an embedding from a layer that has had to grow, and should keep its long steps."""
    fully_connected = pace.multilayer and not (pace.shares_weights or pace.clipped)
    return pace._replace(has_embedding=fully_connected and has_embedding(starts))
