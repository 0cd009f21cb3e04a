"""Answers against HiGHS, CVXPY and closed forms."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

from scripts.speed import calls
from tests.helpers import monotone_matrix
from tests.test_prox import SETUPS
from torch_gmp import prox, solve_constrained, solve_matrix_game, solve_saddle, solve_vi
from torch_gmp._solvers import matrix_game

pytestmark = pytest.mark.usefixtures("float64")
ACCURACY = [("restarted", 1e-7), ("plain", 1e-2), ("paper", 5e-2)]


def game_value(A):
    rows, columns = A.shape
    bounds = [(0, None)] * columns + [(None, None)]
    limits = np.c_[A, -np.ones(rows)], np.zeros(rows), [[1] * columns + [0]], [1]
    return scipy.optimize.linprog([0] * columns + [1], *limits, bounds=bounds, method="highs").fun


@pytest.mark.parametrize(("method", "eps"), ACCURACY)
@pytest.mark.parametrize("setup", [None, prox.Entropy()], ids=repr)
@pytest.mark.parametrize("shape", [(8, 13), (1, 4), (1, 1)])
def test_matrix_game_matches_highs(method, eps, setup, shape):
    A, eps = torch.randn(shape).numpy() + 3, max(eps, 1e-4) if setup else eps
    result = solve_matrix_game(A, eps, method=method, prox=setup)
    exact_gap = (A @ result.column).max() - (result.row @ A).min()
    assert result.converged
    assert exact_gap <= result.gap <= min(eps, result.bound, exact_gap + 1e-9)
    assert result.value == pytest.approx(game_value(A), abs=eps)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e4, 1), (0, 1e30), (0, 0)])
@pytest.mark.usefixtures("without_a_finish")
def test_the_float32_path_for_large_games_is_as_accurate(monkeypatch, offset, scale):
    monkeypatch.setattr(matrix_game, "LARGE", 1)
    A, eps = scale * torch.randn(12, 9) + offset, 1e-9 * max(scale, 1)
    result = solve_matrix_game(A, eps)
    assert (A @ result.column).max() - (result.row @ A).min() <= result.gap <= eps


@pytest.mark.parametrize("shape", [(20, 20), (8, 80), (80, 8)])
@pytest.mark.usefixtures("without_a_finish")
def test_moving_in_turn_usually_saves_calls_over_extragradient(shape):
    games = torch.randn(5, *shape)
    calls = np.array([[solve_matrix_game(A, 1e-4, memory=n).operator_calls for n in (0, 1)] for A in games])
    assert np.median(calls[:, 0] / calls[:, 1]) < 0.6


@pytest.mark.parametrize("initial_M", [1e-9, 1e9])
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.usefixtures("without_a_finish")
def test_a_game_recovers_from_any_first_M_and_from_forbidden_moves(monkeypatch, initial_M, large):
    monkeypatch.setattr(matrix_game, "LARGE", 1 if large else 10**9)
    A = torch.randn(20, 15).double()
    A[:5] = -1e6
    result = solve_matrix_game(A, 1e-7, initial_M=initial_M, max_iterations=5000)
    assert (A @ result.column).max() - (result.row @ A).min() <= result.gap <= 1e-7


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (np.ndarray.tolist, np.ndarray),
        (lambda A: A[::-1][::-1].astype(np.int8), np.ndarray),
        (scipy.sparse.csr_array, np.ndarray),
        (scipy.sparse.lil_matrix, np.ndarray),
        (lambda A: torch.tensor(A).float().requires_grad_(), torch.Tensor),
        (lambda A: torch.tensor(A).to_sparse(), torch.Tensor),
        (lambda A: torch.tensor(A).to_sparse_csr(), torch.Tensor),
    ],
)
@pytest.mark.parametrize("density", [0.0, 0.6])
def test_every_kind_of_matrix(convert, kind, density):
    A = (torch.randint(-9, 10, (6, 7)) * (torch.rand(6, 7) < density)).double().numpy()
    result = solve_matrix_game(convert(A))
    assert isinstance(result.row, kind)
    assert result.value == pytest.approx(game_value(A), abs=1e-6)


@pytest.mark.parametrize(("setup", "shape"), SETUPS.values(), ids=SETUPS)
def test_every_setup_reaches_a_planted_solution(setup, shape):
    solution = setup.step(setup.project(torch.zeros(shape)), torch.randn(shape), 3.0)
    A, start = monotone_matrix(solution.numel(), strong=1.0), solution + 0.1 * torch.rand(shape) * solution.abs()
    result = solve_vi(lambda x: (A @ (x - solution).flatten()).view(shape), start, setup, 1e-3)
    assert result.converged
    assert (result.x - solution).square().sum() <= 1e-3  # the gap bounds it, as mu = 1


@pytest.mark.parametrize("number", [np.float32, lambda value: torch.tensor(value, dtype=torch.float32)])
@pytest.mark.parametrize(
    "options", [{}, {"method": "plain", "factor": 2.0}, {"mu": 1.0, "distance": 4.0}], ids=["default", "plain", "mu"]
)
def test_options_in_float32_leave_the_result_in_full_precision(options, number):
    A, b = monotone_matrix(6, strong=1.0), torch.randn(6)
    options = options | {"initial_M": 3.0, "delta_u": 2.0**-20, "delta_pu": 2.0**-20}
    coarse = {key: value if key == "method" else number(value) for key, value in options.items()}
    expected, result = (
        solve_vi(lambda x: A @ x + b, torch.zeros(6), prox.Ball(1), 1e-2, **given) for given in (options, coarse)
    )
    assert torch.equal(result.x, expected.x)
    for field in ("gap", "bound", "squared_distance", "M"):
        assert repr(getattr(result, field)) == repr(getattr(expected, field))


def test_complementarity_in_numpy_says_that_its_residual_is_no_gap():
    A, b = monotone_matrix(20).numpy(), torch.randn(20).numpy()
    buffer = np.empty(20)

    def untidy(x):
        buffer[:] = A @ x + b
        x[:] = np.nan
        return buffer

    result = solve_vi(untidy, -np.ones(20), prox=prox.NonNegative(), eps=1e-8)
    assert np.linalg.norm(np.minimum(result.x, A @ result.x + b)) <= result.residual <= 1e-8
    assert (result.converged, result.gap) == (True, math.inf)
    assert "not a gap" in result.message


@pytest.mark.parametrize(("method", "eps"), ACCURACY)
def test_saddle_gap_bounds_the_exact_gap(method, eps):
    A, b, c = torch.randn(4, 5), torch.randn(4), torch.randn(5)
    sets = prox.Ball(1.0), prox.Box(-1, 1)
    result = solve_saddle(lambda u, v: u @ A @ v + b @ u + c @ v, torch.ones(4), np.zeros(5), *sets, eps, method=method)
    u, v = result.u, torch.from_numpy(result.v)
    assert (u @ A + c).abs().sum() + b @ u + (A @ v + b).norm() - c @ v <= result.gap <= eps
    assert result.value == pytest.approx(u @ A @ v + b @ u + c @ v)


@pytest.mark.parametrize("memory", [0, 20])
def test_badly_scaled_players_are_balanced(memory):
    A, b = torch.randn(6, 6), torch.randn(6)

    def calls_at(scale):
        def f(u, v):
            return (scale * u - b).square().sum() + u @ A @ v - (v / scale).square().sum()

        result = solve_saddle(f, torch.zeros(6), torch.zeros(6), memory=memory, max_iterations=3000)
        assert result.converged
        return result.operator_calls

    assert calls_at(300.0) < 15 * calls_at(1.0)  # though the condition number is 1e10 times worse


@pytest.mark.parametrize(
    ("setup", "options", "eps"),
    [
        (None, {}, 1e-7),
        (prox.Ball(5.0), {}, 1e-7),
        (prox.Ball(2.0), {"method": "plain"}, 5e-2),
        (prox.Ball(2.0), {"method": "paper", "multiplier_bound": 4.0}, 0.2),
    ],
)
def test_constrained_matches_cvxpy(cp, setup, options, eps):
    A, target, x = torch.randn(4, 6), torch.randn(6), cp.Variable(6)
    limits = [A.numpy() @ x <= 0.3, cp.sum_squares(x) <= 1]
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - target.numpy())), limits).solve()
    constraints = [lambda x: A @ x - 0.3, lambda x: x @ x - 1]
    result = solve_constrained(lambda x: (x - target).square().sum(), constraints, np.zeros(6), setup, eps, **options)
    assert result.converged
    assert result.violation <= eps
    assert result.value - optimum <= min(result.gap, 10 * eps) + 1e-7
    assert math.isinf(result.gap) == (setup is None)
    if not options:
        np.testing.assert_allclose(result.x, x.value, atol=1e-3)
        np.testing.assert_allclose(result.multipliers, np.r_[limits[0].dual_value, limits[1].dual_value], atol=1e-3)


def test_a_linear_program_matches_highs():
    A, b, c = torch.randn(8, 12), torch.rand(8), torch.randn(12)
    result = solve_constrained(lambda x: c @ x, lambda x: A @ x - b, torch.zeros(12), prox.Box(-1, 1))
    assert result.value == pytest.approx(
        scipy.optimize.linprog(c.numpy(), A.numpy(), b.numpy(), bounds=(-1, 1)).fun, abs=1e-5
    )


@pytest.mark.parametrize("setup", [None, prox.Ball(1.0)])
def test_the_default_solver_handles_a_kink(setup):
    target = 0.1 * torch.randn(5)
    result = solve_vi(lambda x: (x - target).sign(), torch.zeros(5), setup, 1e-2)
    assert result.converged
    assert (result.x - target).abs().sum() <= 1e-2


@pytest.mark.parametrize("setup", [prox.Box(-1, 1), prox.NonNegative(), None], ids=repr)
def test_an_l1_penalty_may_start_on_its_kink(setup):
    target = torch.tensor([0.3, 0.03, 0.015, 0.03])
    result = solve_vi(lambda x: x - target + 0.2 * x.sign(), torch.zeros(4), setup, 2e-2)
    assert result.converged
    assert result.x.tolist() == pytest.approx([0.1, 0, 0, 0], abs=2e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_that_levels_off_is_not_taken_for_a_problem_without_a_solution(seed):
    torch.manual_seed(seed)
    scales, features = torch.tensor([1, 30, 1e3]), torch.randn(30, 3)
    signed = features * (features.sum(1) + 2 * torch.randn(30)).sign()[:, None]

    def fit(rows):
        return solve_vi(lambda w: -torch.sigmoid(-rows @ w) @ rows / 30, torch.zeros(3), max_iterations=2000).x

    torch.testing.assert_close(scales * fit(scales * signed), fit(signed), atol=1e-4, rtol=0)


def test_fewer_than_half_the_calls_of_the_best_fixed_step():
    for problem in list(calls.problems(seed=1, n=20))[:3]:
        ours = solve_vi(problem.g, problem.start, problem.setup, calls.EPS).operator_calls
        assert calls.best_extragradient(problem, 2 * ours) >= 2 * ours


def test_callback_progress_and_call_count(capsys):
    A, count, states = monotone_matrix(30), [], []

    def callback(state):
        states.append(state)
        return state.iterations >= 5

    result = solve_vi(lambda x: count.append(1) or A @ x, torch.ones(30), progress=True, callback=callback)
    assert (result.status, result.converged, result.operator_calls) == ("callback", False, len(count))
    assert (states[-1].error, states[-1].iterations) == (result.residual, 5)
    assert "error=" in capsys.readouterr().err
