"""Finding a step size for each entry, for problems whose variables or constraints are in unlike units.

This is Ruiz's equilibration without a matrix: how much an entry of g varies over random points nearby tells the length
of its row of the Jacobian. A round brings the rows of each block nearer to one length.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torch_gmp._solvers import span
from torch_gmp._solvers.measures import Point, blocks, is_symmetric
from torch_gmp._solvers.metric import InMetric, entry_weights, plain_of
from torch_gmp._solvers.run import Run
from torch_gmp.prox import Ball, Box, L1Ball, NonNegative, NonNegativeBall, Product, Setup, Simplex, Unconstrained
from torch_gmp.prox._product import join

# A set of the user's own may have been written for the solvers alone, and ignore a metric.
SCALABLE = (Unconstrained, NonNegative, Box, Ball, NonNegativeBall, L1Ball, Simplex)
FIRST_LOOK = 100  # calls. An easy problem is solved by then.
SOON, LATE = 1.5, 3.0  # the calls grow by this factor until the next look, after a change and after none
PROBES, MOST_ROUNDS = 9, 6
SEED = 728_451_193  # not a common one, with which a probe could be a row of the user's random matrix
REACH = 0.3  # of the way travelled since the last look
# Rows count as even within these multiples of their median. Chance alone breaks the first pair for one row in 1e7.
EVEN, EVEN_ONCE_SCALED = (0.1, 3.0), (0.2, 2.2)
NOISE, MOST_CHANGE = 0.2, 7.0  # in the log of an entry's weight, in one round

Kinds = set[type[Setup]]


class Scaling:
    def __init__(self, run: Run) -> None:
        self._run, self._last, self._due = run, run.start, float(FIRST_LOOK)
        # Errors in g would pass for its response to a probe.
        exact = run.problem.setup.exact and not (run.settings.delta_u or run.settings.pass_accuracy)
        self._kinds: Kinds = {*SCALABLE} if exact else set()
        self._confined = None if run.problem.written_by_hand else False
        self._generator: torch.Generator | None = None

    def refined(self, setup: Setup, point: Point, kinked: bool = False) -> Setup:
        """`setup` itself, unless a look is due and finds uneven rows."""
        if self._run.calls < self._due:
            return setup
        if not any(_is_scalable(part, x, self._kinds) for part, (x,) in blocks(setup, point.x)):
            self._due = math.inf
            return setup
        # Short probes would take a kink for a huge curvature.
        travel = point.x - (self._run.start if kinked else self._last)
        before, self._last = setup, point.x
        for _ in range(MOST_ROUNDS):
            evened = _evened(setup, point, self._variation(setup, point, travel), self._kinds)
            if evened is setup:
                break
            setup = evened
        self._due = self._run.calls * (LATE if setup is before else SOON)
        if setup is not before and self._may_leave_a_subspace(setup, point, travel):
            self._kinds -= {*span.KEEP_THE_SPAN}
            return before
        return setup

    def _may_leave_a_subspace(self, setup: Setup, point: Point, travel: Tensor) -> bool:
        parts = (part.plain for part, _ in blocks(setup, point.x) if isinstance(part, InMetric))
        return any(type(part) in span.KEEP_THE_SPAN for part in parts) and self.is_confined(setup, point, travel)

    def is_confined(self, setup: Setup, point: Point, travel: Tensor) -> bool:
        """Whether g's values may lie in a subspace. It is tested once, on the scale of `travel`."""
        if self._confined is None:
            is_free = span.free_mask(setup, point.x)
            size = int(is_free.sum())
            probes = self._probes(setup, point, travel, size + span.SPARE_CALLS)
            values = (self._run.call(probe)[is_free] for probe in probes)
            self._confined = size > span.MOST_ENTRIES or (size > 0 and not span.fill_the_space(values))
        return self._confined

    def _probes(self, setup: Setup, point: Point, travel: Tensor, count: int) -> Iterator[Tensor]:
        """Steps along random gradients. They stay in the set, and hardly move the entries that a simplex holds at 0."""
        x = point.x
        self._generator = self._generator or torch.Generator(x.device).manual_seed(SEED)
        above_rounding = math.sqrt(torch.finfo(x.dtype).eps) * float(setup.norm(x))
        length = max(REACH * float(setup.norm(travel)), above_rounding)
        sizes = entry_weights(setup, x).sqrt().view(x.shape) * (length / math.sqrt(x.numel()))
        for _ in range(count):
            push = sizes * torch.randn(x.shape, generator=self._generator, dtype=x.dtype, device=x.device)
            parts = (_mirrored(*vectors) for _, vectors in blocks(setup, push, x, point.g))
            yield setup.step(x, join(parts).view(x.shape), 1.0)

    def _variation(self, setup: Setup, point: Point, travel: Tensor) -> Tensor:
        """Each entry's sum of squares about its mean, by Welford's update."""
        mean, squares = torch.zeros_like(point.x), torch.zeros_like(point.x)
        for count, probe in enumerate(self._probes(setup, point, travel, PROBES), start=1):
            change = self._run.call(probe) - mean
            mean += change / count
            felt = join(_felt(part, piece) for part, (piece,) in blocks(setup, change))
            squares += (1 - 1 / count) * felt.view(change.shape).square()
        return squares


def _is_scalable(setup: Setup, x: Tensor, kinds: Kinds) -> bool:
    return type(plain_of(setup)) in kinds and x.numel() > 1


def _felt(setup: Setup, change: Tensor) -> Tensor:
    """A simplex does not feel what all the entries of a row share."""
    return change - change.median(-1, keepdim=True).values if type(plain_of(setup)) is Simplex else change


def _mirrored(values: Tensor, x: Tensor, g: Tensor) -> Tensor:
    return values.tril() + values.tril(-1).mT if is_symmetric(x, g) else values


def _evened(setup: Setup, point: Point, variation: Tensor, kinds: Kinds) -> Setup:
    """One round. A block's weights keep a geometric mean of 1, since `balance` weighs the blocks."""
    if isinstance(setup, Product):
        pieces = zip(setup.setups, *map(setup.split, (point.x, point.g, variation)), strict=True)
        parts = [_evened(part, Point(x, g), piece, kinds) for part, x, g, piece in pieces]
        return setup if parts == setup.setups else Product(parts, setup.shapes, setup.weights)
    if not _is_scalable(setup, point.x, kinds):
        return setup
    weights = entry_weights(setup, point.x).view(point.x.shape)
    log_lengths = _mirrored((variation / weights).log() / 2, point.x, point.g)
    known = log_lengths.isfinite()  # an entry of g that is constant here tells nothing
    excess = torch.where(known, log_lengths - log_lengths[known].median(), 0)
    least, most = EVEN_ONCE_SCALED if isinstance(setup, InMetric) else EVEN
    if math.log(least) < excess.min() and excess.max() < math.log(most):
        return setup
    logs = weights.log() + softshrink(excess, NOISE).clamp(-MOST_CHANGE, MOST_CHANGE)
    limit = -0.4 * math.log(torch.finfo(logs.dtype).eps)  # a projection cannot tell weights 1/eps apart
    return InMetric(plain_of(setup), (logs - logs.mean()).clamp(-limit, limit).exp())
