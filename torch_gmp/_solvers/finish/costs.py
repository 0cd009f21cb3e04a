"""What Newton steps cost beside the iterations. These are a CPU's rough ratios, not timings, so that runs repeat.

The unit is the read of one entry of a dense matrix, which takes as long as a dozen operations in a product of matrices.
"""

import torch
from torch import Tensor

OVERHEAD = 750_000  # of an iteration, in Python
SPARSE_READ = 4


def game_steps_in_iterations(payoffs: Tensor) -> float:
    """For the dozen steps that a game takes."""
    fewer, more = sorted(payoffs.shape)
    steps = fewer**2 * (1.25 * more + fewer / 3) + 200 * fewer * more + 36 * OVERHEAD
    reads = payoffs.numel() if payoffs.layout == torch.strided else SPARSE_READ * len(payoffs.values())
    return float(steps / (reads + OVERHEAD))


def step_in_calls(unknowns: float) -> float:
    """For the 15 factorings that solve one linear model, beside calls that cost only their overhead."""
    return 15 * (unknowns**3 / 18 + 10 * unknowns**2 + 2 * OVERHEAD) / (OVERHEAD / 2)


def cut_in_calls(size: int) -> float:
    """For one factoring, of a polytope with five rows for each dimension."""
    return 1 + (size**3 + 50 * size**2) / (OVERHEAD / 2)
