"""Work happens where the data is, whatever torch's default device. A stray tensor on "meta" raises."""

from contextlib import nullcontext

import pytest
import torch

from tests.helpers import assert_identical, every_optimizer, leaf, snapshot, train
from tests.test_prox import SETUPS
from torch_gmp import prox, solve_matrix_game

CASES = SETUPS | {"none": (None, (4, 40))}


@every_optimizer
@pytest.mark.parametrize(("setup", "shape"), CASES.values(), ids=CASES)
def test_steps_and_checkpoints(make, setup, shape):
    starts = torch.rand(3, *shape)

    def run(context):
        params = [leaf(start) for start in starts]
        with context:
            opt = make(params, prox=setup)
            for _ in range(2):
                train(opt, lambda: sum((param - 1).pow(4).sum() for param in params), 3)
                opt.load_state_dict(opt.state_dict())
        return snapshot(opt)

    assert_identical(run(torch.device("meta")), run(nullcontext()))


@pytest.mark.parametrize("high", [1, [1, 1], torch.ones(2)], ids=["number", "list", "tensor"])
def test_a_box(high):
    with torch.device("meta"):
        box = prox.Box(0, high)
    assert box.project(torch.tensor([-1.0, 2.0])).tolist() == [0, 1]


def test_a_sparse_game():
    payoffs = torch.eye(4).to_sparse()
    with torch.device("meta"):
        result = solve_matrix_game(payoffs, eps=1e-6)
    assert result.value == pytest.approx(0.25, abs=1e-6)
