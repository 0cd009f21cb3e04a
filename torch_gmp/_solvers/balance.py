"""Weights for the blocks of a product, so that badly scaled players can share one M."""

import math

from torch_gmp._solvers.measures import Point
from torch_gmp.prox import Product, Setup

SMOOTHING = 0.5  # the share of the way to the new estimate, on a log scale
LEAST_CHANGE = math.log(1.5)
MOST_CHANGE = math.log(30)
LIMIT = math.log(1e12)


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


def _clamp(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))
