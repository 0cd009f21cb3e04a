"""The default solver finds each entry's scale, so that a problem's units matter little."""

import pytest
import scipy.optimize
import torch

from tests.helpers import monotone_matrix
from torch_gmp import prox, solve_constrained, solve_matrix_game, solve_saddle, solve_vi
from torch_gmp._solvers import matrix_game, scaling, span
from torch_gmp._solvers.balance import with_even_moves
from torch_gmp._solvers.measures import Point
from torch_gmp._solvers.metric import InMetric, entry_weights
from torch_gmp._solvers.run import Problem, Run
from torch_gmp._solvers.settings import Settings

pytestmark = pytest.mark.usefixtures("float64")


def units(n, decades=4):
    return torch.logspace(-decades / 2, decades / 2, n)[torch.randperm(n)]


def look(g, x, setup, by_hand=False, **options):
    """The setup after one look at `x`, and the calls that it took."""
    problem = Problem(lambda x, _: g(x), setup, torch.zeros_like(x), torch.clone, written_by_hand=by_hand)
    run = Run(problem, Settings(1e-6, **options))
    run.calls = scaling.FIRST_LOOK
    return scaling.Scaling(run).refined(setup, Point(x, g(x))), run.calls - scaling.FIRST_LOOK


@pytest.mark.parametrize("setup", [prox.Unconstrained(), prox.Ball(1e3), prox.Box(-1e3, 1e3)], ids=repr)
def test_the_metric_found_is_the_diagonal_of_a_separable_problem(setup):
    curvature = units(12, 8)
    found, _ = look(lambda x: curvature * x, torch.ones(12), setup)
    left = curvature / entry_weights(found, curvature)
    assert left.max() / left.min() < 10


def test_even_rows_are_left_alone_after_one_round():
    A, setup = torch.randn(200, 200), prox.Unconstrained()
    assert look(lambda x: A @ x, torch.ones(200), setup) == (setup, scaling.PROBES)


def test_a_shift_that_a_simplex_does_not_feel_hides_no_scale():
    curvature, tilt = units(9), 1e6 * torch.randn(9)
    found, _ = look(lambda x: curvature * x + tilt @ x, torch.full((9,), 1 / 9) + 1e-2 * units(9, 0.1), prox.Simplex())
    assert found.metric[curvature.argmax()] > 30 * found.metric[curvature.argmin()]


class Orthant(prox.NonNegative):
    def project(self, x):  # the solvers have never passed a metric to a set of the user's own
        return x.clamp(min=0)


@pytest.mark.parametrize(
    ("setup", "options"),
    [(Orthant(), {}), (prox.Entropy(), {}), (prox.Ball(9), {"delta_u": 1e-3}), (prox.Ball(9), {"pass_accuracy": True})],
    ids=repr,
)
def test_no_call_is_spent_on_other_setups_or_an_inexact_oracle(setup, options):
    curvature = units(6)
    assert look(lambda x: curvature * x, torch.full((6,), 1 / 6), setup, **options) == (setup, 0)


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_an_operator_that_is_constant_or_undefined_nearby_changes_nothing(value):
    setup = prox.Unconstrained()
    assert look(lambda x: torch.full_like(x, value), torch.ones(5), setup)[0] is setup


def test_a_step_in_a_metric_is_the_prox_mapping():
    setup = InMetric(prox.Simplex(), units(6))
    z, g, others = torch.rand(6).softmax(0), torch.randn(6), torch.randn(50, 6).mul(3).softmax(1)
    w = setup.step(z, g, 2.0)
    for other in others:
        nearby = w.lerp(other, 1e-3)
        assert g @ w + 2 * setup.divergence(z, w) <= g @ nearby + 2 * setup.divergence(z, nearby)
    assert setup.norm(g / setup.metric) == pytest.approx(float(setup.dual_norm(g)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("setup", [kind() for kind in scaling.SCALABLE if kind is not prox.Box], ids=repr)
@pytest.mark.usefixtures("without_a_finish")
def test_variables_in_unlike_units(setup, dtype):
    scales, A, b = (values.to(dtype) for values in (units(30, 2.5), monotone_matrix(30), torch.randn(30)))
    solution, visited = setup.project(b / scales), []

    def g(x):
        visited.append(x)
        return scales * (A @ (scales * (x - solution)))

    result = solve_vi(g, torch.zeros(30, dtype=dtype), setup, 1e-3, memory=0, max_iterations=600)
    assert result.converged
    assert (scales * (result.x - solution)).norm() < 0.1
    assert max((setup.project(x) - x).norm() for x in visited) < 1e-5


@pytest.mark.usefixtures("without_a_finish")
def test_a_linear_program_in_unlike_units_matches_highs():
    rows, columns = units(10), units(16)
    A, b, cost = rows[:, None] * torch.randn(10, 16) * columns, rows * torch.rand(10), columns * torch.randn(16)
    box = prox.Box(-1 / columns, 1 / columns)
    result = solve_constrained(lambda x: cost @ x, lambda x: A @ x - b, torch.zeros(16), box, max_iterations=1500)
    best = scipy.optimize.linprog(
        cost.numpy(), A.numpy(), b.numpy(), bounds=[(-1 / c, 1 / c) for c in columns.tolist()]
    ).fun
    assert result.value == pytest.approx(best, abs=1e-3)
    assert result.value - best <= result.gap <= 1e-6


@pytest.mark.usefixtures("without_a_finish")
def test_one_player_is_scaled_beside_another_geometry():
    A, scales = torch.randn(4, 10), units(10)

    def f(u, v):
        return v @ (A @ (scales * u)) + (scales * u - 1).square().sum()

    assert solve_saddle(
        f, torch.zeros(10), torch.ones(4), None, prox.Entropy(), 1e-3, memory=0, max_iterations=900
    ).converged


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.usefixtures("without_a_finish")
def test_hide_and_seek_with_stakes_far_apart(monkeypatch, large):
    monkeypatch.setattr(matrix_game, "LARGE", 1 if large else 10**9)
    stakes = units(30, 3)
    result = solve_matrix_game(stakes.diag(), 1e-9, max_iterations=1000)
    assert result.value == pytest.approx(1 / float(stakes.reciprocal().sum()), abs=1e-9)


def test_a_games_weights_settle_where_the_players_move_equally_far():
    setup, move = prox.Product([prox.Simplex()] * 2, [2, 2]), torch.tensor([0.4, -0.4, 0.01, -0.01])
    before, after = Point(torch.full((4,), 0.5), move), Point(0.5 + move, move)
    assert with_even_moves(setup, before, before) is setup
    for _ in range(60):
        setup = with_even_moves(setup, before, after)
    assert 40 / 1.5 < setup.weights[1] <= 40
    assert setup.weights[0] * setup.weights[1] == pytest.approx(1)


def test_symmetric_matrices_stay_symmetric():
    scales, target = units(6, 2), torch.randn(6, 6)
    curvature, target = scales.outer(scales).square(), target + target.T

    def g(X):
        torch.testing.assert_close(X, X.T)
        return curvature * (X - target)

    result = solve_vi(g, torch.zeros(6, 6), prox.Box(-20, 20), 1e-9, memory=0, max_iterations=900)
    torch.testing.assert_close(result.x, target, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("setup", [None, prox.Ball(99), prox.Product([prox.Unconstrained()], [12])], ids=repr)
def test_a_gradient_projected_by_hand_keeps_its_equalities(setup, dtype):
    curvature, target, normals = (values.to(dtype) for values in (units(12, 2.5), torch.randn(12), torch.randn(2, 12)))
    along = torch.eye(12, dtype=dtype) - normals.pinverse() @ normals
    start = torch.zeros(12, dtype=dtype)
    result = solve_vi(lambda x: along @ (curvature * (x - target)), start, setup, 1e-2, memory=0)
    assert result.operator_calls > 2 * scaling.FIRST_LOOK
    assert (normals @ result.x).abs().max() < 1e-3


def test_a_space_too_large_to_test_is_not_scaled(monkeypatch):
    curvature, setup = units(12), prox.Unconstrained()
    assert isinstance(look(lambda x: curvature * x, torch.ones(12), setup, by_hand=True)[0], InMetric)
    monkeypatch.setattr(span, "MOST_ENTRIES", 11)
    assert look(lambda x: curvature * x, torch.ones(12), setup, by_hand=True)[0] is setup


def test_a_solve_repeats_and_leaves_the_global_generator_alone():
    curvature, state = units(20, 6), torch.get_rng_state()
    first, second = (solve_vi(lambda x: curvature * (x - 1), torch.zeros(20), memory=0) for _ in range(2))
    assert first.operator_calls > scaling.FIRST_LOOK
    assert torch.equal(first.x, second.x)
    assert torch.equal(state, torch.get_rng_state())
