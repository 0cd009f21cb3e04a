"""The benchmark's weak form and unscaled GAN are the problems that they claim to be."""

import pytest
import torch

from scripts.neural.conditions import CONDITIONS
from scripts.neural.tasks import Suite
from scripts.neural.training import Run, Trainer
from scripts.neural.unscaled import Table, sliced_wasserstein


@pytest.mark.parametrize("development", [False, True])
def test_a_test_function_gains_only_against_a_wrong_solution(development, tmp_path):
    game = Suite(tmp_path, tmp_path, development).game("weak-form", 50_000, with_prox=True)

    def scaled(factor):
        # In float32, a point can fall on a face of the cube.
        return lambda x: (factor * game.solution(x) / (1 - x.square()).prod(1).clamp(min=1e-12))[:, None]

    game.min_player, game.max_player = scaled(1), scaled(1)
    assert game.scores()["score"] < 1e-3
    dimensions = 2 if development else 3
    energy = dimensions * torch.pi**2 / 2**dimensions  # the mean square of the solution's slope
    assert game.min_loss(game.forward()).item() == pytest.approx(-energy / 2, rel=0.06)
    game.min_player = scaled(2)
    assert game.scores()["score"] == pytest.approx(100, rel=1e-4)
    assert game.min_loss(game.forward()).item() == pytest.approx(energy / 2, rel=0.06)


def test_the_sliced_distance_ignores_order_and_measures_a_shift():
    rows = torch.randn(500, 3)
    assert sliced_wasserstein(rows, rows.flip(0)) < 1e-6
    # In three dimensions, a random direction sees half of a shift on average.
    assert sliced_wasserstein(rows, rows + torch.tensor([0.0, 4.0, 0.0])) == pytest.approx(2, rel=0.15)


def test_every_seed_meets_one_table_far_from_the_origin():
    rows = Table(6).sample(5000)
    torch.manual_seed(1)
    assert Table(6).judge(rows)["score"] < 0.15
    assert rows.mean().item() == pytest.approx(20, abs=3)


@pytest.mark.parametrize("task", ["weak-form", "unscaled-gan"])
def test_every_weight_is_trained_and_a_run_is_scored(task, tmp_path):
    game = Suite(tmp_path, tmp_path).game(task, 8, with_prox=True)
    trainer = Trainer(game, Run(task, "StochasticGMP", 0), CONDITIONS["usual"])
    assert list(trainer.train(1)) == [1]
    assert all(param.grad.any() for param in trainer.min_params + trainer.max_params)
    assert trainer.scores()["score"] > 10
