"""Weights for the blocks of a product, so that badly scaled players can share one M."""

import math

from torch_gmp._solvers.measures import Point
from torch_gmp.prox import Product, Setup

SMOOTHING = 0.5  # the share of the way to the new estimate, on a log scale
LEAST_CHANGE = math.log(1.5)
MOST_CHANGE = math.log(30)
LIMIT = math.log(1e12)
GAME_SMOOTHING, GAME_MOST_CHANGE = 0.25, math.log(5)


def rebalanced(setup: Setup, before: Point, after: Point) -> Setup:
    """Weigh each block by how much its part of g changed for each unit that it moved.

    That is its curvature if the blocks are independent, and PDLP's primal weight if the problem is bilinear.
    """
    if not isinstance(setup, Product):
        return setup
    logs, estimates = [math.log(weight) for weight in setup.weights], {}
    moves = zip(setup.setups, setup.split(after.x - before.x), setup.split(after.g - before.g), strict=True)
    for index, (part, move, change) in enumerate(moves):
        moved, changed = float(part.norm(move)), float(part.dual_norm(change))
        if 0 < moved < math.inf and 0 < changed < math.inf:
            estimates[index] = math.log(changed) - math.log(moved) - logs[index]
    if len(estimates) < 2:
        return setup
    centre = sum(estimates.values()) / len(estimates)
    changes = {index: SMOOTHING * (estimate - centre) for index, estimate in estimates.items()}
    if max(map(abs, changes.values())) < LEAST_CHANGE / 2:
        return setup
    for index, change_of_log in changes.items():
        logs[index] = _clamp(logs[index] + _clamp(change_of_log, MOST_CHANGE), LIMIT)
    return Product(setup.setups, setup.shapes, [math.exp(log) for log in logs])


def with_even_moves(setup: Product, before: Point, after: Point) -> Product:
    """Weigh a game's two players so that they move equally far, as PDLP does. The weights' product stays 1.

    `rebalanced` would count the change in the payoffs of unplayed moves, and so slow the player who has more of them.
    """
    moves = zip(setup.setups, setup.split(after.x - before.x), strict=True)
    first, second = (float(part.norm(move)) for part, move in moves)
    if not (first > 0 and second > 0):
        return setup
    log = math.log(setup.weights[0])
    imbalance = math.log(second) - math.log(first) - log
    if abs(imbalance) < LEAST_CHANGE:
        return setup
    change = _clamp(GAME_SMOOTHING * imbalance, GAME_MOST_CHANGE)
    weight = math.exp(_clamp(log + change, LIMIT / 2))
    return Product(setup.setups, setup.shapes, [weight, 1 / weight])


def _clamp(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))
