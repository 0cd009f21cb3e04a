"""All parameters together, as the product of the paper's Remark 1."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import torch

from torch_gmp import _native
from torch_gmp._exact.free import FreePart
from torch_gmp._exact.native import NativePart
from torch_gmp._exact.plain import PlainPart
from torch_gmp._leaf import SMALL, Leaf
from torch_gmp._options import Group
from torch_gmp._sharding import Mailbox

# All kinds have the same methods. `prepare` makes z feasible, and `restore` undoes an unfinished step. `extrapolate`
# moves the weights to w, and the first time takes in g(z). `measure` takes in g(w) and leaves three numbers on the
# device; `combine` turns their sums into the two terms of test (13) and |g(w)|^2. `commit` adds w to the average and
# moves the weights to z_next.
Part = PlainPart | FreePart | NativePart


def parts_of(group: Group, leaves: list[Leaf], fused: bool) -> Iterator[Part]:
    small, native = defaultdict(list), defaultdict(list)
    for leaf in leaves:
        if group["prox"] is not None and leaf.size:
            yield PlainPart(leaf, group)
        elif fused and _native.suits(leaf) and _native.library(leaf.dtype):
            native[leaf.dtype].append(leaf)
        elif leaf.size >= SMALL and leaf.flattens_in_place():
            yield FreePart([leaf], group, in_place=True)
        else:
            small[leaf.param.device, leaf.dtype, leaf.spread].append(leaf)
    for members in small.values():
        yield FreePart(members, group, in_place=False)
    for members in native.values():
        yield NativePart(members, group)


class ParameterIterate:
    """Algorithm 1's iterate, with one read from the device for each trial."""

    def __init__(self, parts: list[Part], evaluate: Callable[[], None], mailbox: Mailbox, delta_pc: float) -> None:
        self.parts, self._evaluate, self._mailbox = parts, evaluate, mailbox
        self._accuracy = delta_pc / max(1, sum(not part.exact for part in parts))
        self.squares = 0.0
        self.grad_squares: dict[int, float] = {}  # by the id of the group
        alike = defaultdict(list)
        for part in parts:
            alike[id(part.group), type(part), part.leaves[0].param.device, part.leaves[0].spread].append(part)
        self._alike: list[list[Part]] = list(alike.values())

    def extrapolate(self, M: float) -> None:
        for part in self.parts:
            part.extrapolate(M, self._accuracy)

    def evaluate(self) -> None:
        self._evaluate()

    def correct(self, M: float) -> tuple[float, float]:
        sums: list[list[float]] = []
        for parts in self._alike:
            numbers = torch.stack([number for part in parts for number in part.measure(M)])
            self._mailbox.post(numbers.view(-1, 3).sum(0), parts[0].leaves[0].spread, sums.append)
        self._mailbox.deliver()
        lhs = squares = 0.0
        self.grad_squares = defaultdict(float)
        for (part, *_), summed in zip(self._alike, sums, strict=True):
            part_lhs, part_squares, grad_square = part.combine(M, summed)
            lhs, squares = lhs + part_lhs, squares + part_squares
            self.grad_squares[id(part.group)] += grad_square
        self.squares = squares
        return lhs, squares
