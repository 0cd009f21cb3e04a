"""How far a group's set lets an entry move. With a larger radius, each step would throw it from bound to bound."""

import math

import torch

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp.prox import Ball, Box, NonNegativeBall, Setup


class Room:
    """Only boxes and balls limit it. A simplex or an l1 ball may need the whole of its size in one entry."""

    def __init__(self) -> None:
        self._for_each = self._for_all = math.inf

    def probe(self, leaves: list[Leaf], setup: Setup | None, mailbox: Mailbox) -> None:
        """Measure afresh, since a loop may edit its set."""
        if type(setup) is Ball or type(setup) is NonNegativeBall:  # a subclass may be any set
            self._for_all = setup.radius
        elif type(setup) is Box and (leaf := next((leaf for leaf in leaves if leaf.size), None)):
            # From the point nearest 0, so that weights which may be 0 never have an rms above it.
            nearest = setup.low.clamp(min=0).minimum(setup.high)
            widest = torch.maximum(setup.high - nearest, nearest - setup.low).max()
            mailbox.post(widest.view(1).to(leaf.stored().device, leaf.dtype), (), self._receive)

    def _receive(self, numbers: list[float]) -> None:
        (self._for_each,) = numbers

    def of(self, leaf: Leaf) -> float:
        """A set of one point gives no limit, since a radius must be positive."""
        return min(self._for_each, self._for_all / math.sqrt(max(leaf.size, 1))) or math.inf
