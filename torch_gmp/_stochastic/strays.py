"""Tensors that start outside their set.

A gradient taken out there can be thousands of times those inside, or not finite, and the metric would remember it for
thousands of steps. So the step that meets such a tensor only projects it.
"""

from functools import partial

import torch

from torch_gmp._leaf import Leaf
from torch_gmp._sharding import Mailbox
from torch_gmp._stochastic.radii import DEFAULT_RADIUS
from torch_gmp.prox import Setup

NEAR = 0.01  # of the projection's length; a start this close, as from rounding, has a usable gradient
MISLEADING = 10.0  # a first gradient's length over the second's. The first step is too short to explain such a fall.


def probe(leaves: list[Leaf], setup: Setup, mailbox: Mailbox) -> list[Leaf]:
    """The list that is returned receives the strays when the mailbox delivers."""
    strays: list[Leaf] = []

    def receive(leaf: Leaf, squares: list[float]) -> None:
        distance, length = squares
        if distance > NEAR**2 * length:
            strays.append(leaf)

    for leaf in leaves:
        if leaf.size and leaf.param.grad is not None and not (leaf.state["step"] or leaf.state["radius"]):
            inside = setup.project(leaf.weights())
            squares = torch.stack([(leaf.weights() - inside).square().sum(), inside.square().sum()])
            mailbox.post(squares, leaf.spread, partial(receive, leaf))
    return strays


def bring_in(leaf: Leaf, setup: Setup) -> None:
    leaf.assign(setup.project(leaf.weights()))
    # Its first stride sets the true radius. This one marks it, so a loop that keeps putting it outside still moves.
    leaf.state["radius"] = DEFAULT_RADIUS


def has_misled(first_length: float, second_length: float) -> bool:
    """Whether a group's first gradient looks like the work of a stray that another optimizer, or the loop, holds."""
    return 0 < MISLEADING * second_length < first_length
