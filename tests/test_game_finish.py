"""Newton steps finish the games on which the iterations are slow."""

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.test_solvers import game_value
from torch_gmp import ConvergenceWarning, prox, solve_matrix_game
from torch_gmp._solvers import matrix_game
from torch_gmp._solvers.finish import game_steps, games

pytestmark = pytest.mark.usefixtures("float64")


def almost_low_rank(rows, columns):
    return torch.randn(rows, 3) @ torch.randn(3, columns) + 1e-3 * torch.randn(rows, columns)


def units(count):
    return 10 ** torch.empty(count).uniform_(-3, 3)


HARD = {
    "almost low rank": almost_low_rank,
    "smooth": lambda m, n: (-50 * (torch.linspace(0, 1, m)[:, None] - torch.linspace(0, 1, n)) ** 2).exp(),
    "scattered penalties": lambda m, n: torch.where(torch.rand(m, n) < 0.02, -1e6, torch.randn(m, n)),
    "heavy tails": lambda m, n: torch.empty(m, n).cauchy_(),
    "unlike units": lambda m, n: units(m)[:, None] * torch.randn(m, n) * units(n),
    "repeated moves": lambda m, n: torch.randn(m // 2, n // 2).repeat(2, 2),
    "far from zero": lambda m, n: almost_low_rank(m, n) + 1e4,
}


def exact_gap(A, result):
    return (A @ result.column).max() - (result.row @ A).min()


@pytest.mark.parametrize("shape", [(40, 60), (60, 40)], ids=str)
@pytest.mark.parametrize("kind", HARD)
def test_a_hard_game_is_solved_soon_after_its_first_chance(kind, shape):
    A = HARD[kind](*shape)
    before = A.clone()
    result = solve_matrix_game(A, 1e-8, max_iterations=250)
    assert result.iterations > games.FIRST_CHANCE
    assert exact_gap(A, result) <= 1e-8
    assert result.value == pytest.approx(game_value(A.numpy()), abs=1e-6)
    for strategy in (result.row, result.column):
        assert strategy.min() >= 0
        assert strategy.sum() == pytest.approx(1, abs=1e-14)
    assert torch.equal(A, before)


@pytest.mark.parametrize("form", ["dense", "large", "sparse"])
def test_unplayed_moves_are_exactly_zero(monkeypatch, form):
    monkeypatch.setattr(matrix_game, "LARGE", 1 if form == "large" else 10**9)
    A = torch.randn(60, 50).numpy()
    result = solve_matrix_game(scipy.sparse.csr_array(A) if form == "sparse" else A, 1e-12, max_iterations=200)
    np.testing.assert_array_equal(result.row > 0, A @ result.column > result.value - 1e-9)
    np.testing.assert_array_equal(result.column > 0, result.row @ A < result.value + 1e-9)


@pytest.mark.parametrize("options", [{"prox": prox.Entropy()}, {"memory": 5}], ids=repr)
def test_a_large_game_in_epochs_takes_no_differences_of_its_float32_products(monkeypatch, options):
    A, calls = almost_low_rank(60, 60), []
    for large in (10**9, 1):
        monkeypatch.setattr(matrix_game, "LARGE", large)
        calls.append(solve_matrix_game(A, 1e-9, max_iterations=400, **options).operator_calls)
    assert calls[1] < calls[0] + 60  # less than another Jacobian


def test_a_second_round_reaches_what_a_poor_start_hides(monkeypatch):
    A, rounds, steps = HARD["unlike units"](150, 100), [], game_steps.newton_steps
    monkeypatch.setattr(games, "newton_steps", lambda *start: rounds.append(1) or steps(*start))
    assert exact_gap(A, solve_matrix_game(A, 1e-9, max_iterations=300)) <= 1e-9
    assert len(rounds) > 1


def test_the_iterations_go_on_if_no_system_can_be_factored(monkeypatch):
    tried = []
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda normal: (tried.append(1), torch.ones(())))
    A = torch.randn(30, 40)
    assert exact_gap(A, solve_matrix_game(A, 1e-8)) <= 1e-8
    assert len(tried) == len(game_steps.RIDGES)


def test_a_callback_and_max_iterations_count_newton_steps():
    A, seen = almost_low_rank(40, 60), []
    whole = solve_matrix_game(A, 1e-10, callback=lambda progress: seen.append(progress.iterations))
    assert seen[-3:] == [whole.iterations - 2, whole.iterations - 1, whole.iterations]
    stopped = solve_matrix_game(A, 1e-10, callback=lambda progress: progress.iterations == seen[-3])
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
        capped = solve_matrix_game(A, 1e-10, max_iterations=seen[-3])
    assert (stopped.status, stopped.iterations, capped.iterations) == ("callback", seen[-3], seen[-3])
    assert exact_gap(A, capped) == pytest.approx(capped.gap, rel=1e-3)


def test_an_accuracy_beyond_float64_is_named():
    with pytest.warns(ConvergenceWarning, match="below what"):
        result = solve_matrix_game(almost_low_rank(40, 60), 1e-30, max_iterations=2000)
    assert result.gap < 1e-13


@pytest.mark.parametrize("limit", ["MOST_ENTRIES", "MOST_AHEAD"])
def test_a_game_that_is_too_large_or_too_costly_is_not_factored(monkeypatch, limit):
    monkeypatch.setattr(games, limit, {"MOST_ENTRIES": 1199, "MOST_AHEAD": 0.01}[limit])
    monkeypatch.setattr(games, "newton_steps", pytest.fail)
    assert solve_matrix_game(torch.randn(30, 40), 1e-8).iterations > 2 * games.FIRST_CHANCE
