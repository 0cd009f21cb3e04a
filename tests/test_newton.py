"""Newton steps finish the smooth problems on which the iterations are slow."""

import math

import pytest
import scipy.optimize
import torch

from tests.helpers import monotone_matrix
from torch_gmp import ConvergenceWarning, prox, solve_constrained, solve_saddle, solve_vi
from torch_gmp._solvers.finish import methods, newton, region

pytestmark = pytest.mark.usefixtures("float64")
ITERATIONS = 300  # too few without Newton steps

SETS = {
    "free": (prox.Unconstrained(), (12,)),
    "orthant": (prox.NonNegative(), (3, 4)),
    "box": (prox.Box([-1, 0.5, -math.inf, -1e-9], [1, 0.5, 1, 1e-9]), (5, 4)),  # with a fixed and a narrow entry
    "ball": (prox.Ball(1.0), (12,)),
    "orthant ball": (prox.NonNegativeBall(1.0), (20,)),
    "l1 ball": (prox.L1Ball(4.0), (3, 4)),
    "simplex rows": (prox.Simplex(), (3, 8)),
    "entropy": (prox.Entropy(), (12,)),
    "product": (prox.Product([prox.L1Ball(2.0), prox.Simplex(), prox.Ball(1.0)], [5, (2, 4), 5], [1, 3, 0.5]), (18,)),
}
every_set = pytest.mark.parametrize(("setup", "shape"), SETS.values(), ids=SETS)


def collinear(rows, columns):
    return torch.randn(rows, 3) @ torch.randn(3, columns) + 0.01 * torch.randn(rows, columns)


def planted(setup, shape, power=1):
    """A solution, some of whose bounds are active, and a badly conditioned operator that is strictly monotone."""
    inside = (prox.Simplex() if isinstance(setup, prox.Entropy) else setup).project(0.3 * torch.randn(shape))
    X = collinear(3 * inside.numel(), inside.numel())

    def g(x):
        errors = X @ (x - inside).flatten()
        return ((errors + (power - 1) * errors**power) @ X).view(shape)

    return inside, g


@pytest.fixture
def attempts(monkeypatch):
    """The calls before each attempt."""
    seen = []

    def descend(run, *start):
        seen.append(run.calls)
        newton.descend(run, *start)

    monkeypatch.setattr(methods, "descend", descend)
    return seen


@every_set
@pytest.mark.parametrize("power", [1, 3])
def test_a_planted_solution_is_found_from_calls_inside_the_set(attempts, setup, shape, power):
    (solution, g), visited = planted(setup, shape, power), []
    result = solve_vi(lambda x: visited.append(x) or g(x), torch.zeros(shape), setup, 1e-10, memory=0)
    assert result.iterations < ITERATIONS
    assert len(attempts) == 1
    assert (result.x - solution).norm() < 1e-3
    assert max((setup.project(x) - x).norm() for x in visited) < 1e-14
    assert result.operator_calls == len(visited)


@every_set
def test_differences_give_the_jacobian_along_the_set(setup, shape):
    x, other = (setup.project(3 * torch.randn(shape)) for _ in range(2))
    base, moves, lengths = region.probes_at(setup, x, torch.randn(shape).exp())
    A = torch.randn(len(base), len(base))
    columns = ((base + moves) @ A.T - A @ base) / lengths[:, None]
    move = (other - x).flatten()
    torch.testing.assert_close(move @ columns.nan_to_num(), A @ move, atol=1e-7, rtol=0)


def test_a_minimax_fit_by_a_polynomial_matches_highs():
    times = torch.linspace(0, 1, 40)
    powers, heights, ones = times[:, None] ** torch.arange(6), (5 * times).sin(), torch.ones(40, 1)
    A, b = torch.cat([torch.cat([sign * powers, -ones], 1) for sign in (1, -1)]), torch.cat([heights, -heights])
    result = solve_constrained(
        lambda x: x[-1], lambda x: A @ x - b, torch.zeros(7), eps=1e-9, max_iterations=ITERATIONS
    )
    best = scipy.optimize.linprog([0] * 6 + [1], A.numpy(), b.numpy(), bounds=(None, None))
    assert result.value == pytest.approx(best.fun, abs=1e-8)
    assert (result.multipliers != 0).sum() == 7  # the error peaks at seven points, and the rest are exactly 0


def test_non_negative_least_squares_matches_scipy_with_exact_zeros():
    X, y = collinear(60, 30), torch.randn(60)
    y += X @ torch.rand(30)
    result = solve_vi(lambda x: (X @ x - y) @ X, torch.zeros(30), prox.NonNegative(), 1e-9, max_iterations=ITERATIONS)
    best = torch.tensor(scipy.optimize.nnls(X.numpy(), y.numpy())[0])
    torch.testing.assert_close(result.x, best, atol=1e-5, rtol=0)
    assert torch.equal(result.x == 0, best == 0)


def test_a_group_robust_classifier_has_the_gap_that_it_claims(cp):
    X = collinear(80, 8)
    X *= (X @ torch.randn(8) + 3 * torch.randn(80)).sign()[:, None]

    def losses(w):
        return torch.nn.functional.softplus(-X @ w).view(4, -1).mean(1)

    sets = prox.Ball(30.0), prox.Simplex()
    result = solve_saddle(lambda w, p: p @ losses(w), torch.zeros(8), torch.ones(4), *sets, max_iterations=ITERATIONS)
    w = cp.Variable(8)
    loss = result.v.repeat_interleave(20).numpy() @ cp.logistic(-X.numpy() @ w) / 20
    least = cp.Problem(cp.Minimize(loss), [cp.norm(w) <= 30]).solve()
    assert losses(result.u).max() - least - 1e-7 <= result.gap <= 1e-6


def test_float32_stays_float32(attempts):
    X = collinear(60, 20).float()
    y = X @ torch.rand(20).float()
    result = solve_vi(lambda x: (X @ x - y) @ X / 60, torch.zeros(20).float(), prox.Box(0, 1), 1e-4, memory=0)
    assert (result.x.dtype, len(attempts)) == (torch.float32, 1)
    assert result.operator_calls < attempts[0] + 100


def test_a_step_to_where_the_operator_is_undefined_is_shortened(attempts):
    X, undefined = collinear(60, 10), []
    y = torch.randn(60) + X @ torch.randn(10)

    def g(x):
        room = 1 - (x / 3).square()
        undefined.append(bool((room <= 0).any()))
        return (X @ x - y) @ X + 1e-2 * x / room.sqrt() ** 2

    assert solve_vi(g, torch.zeros(10), prox.Box(-9, 9), max_iterations=ITERATIONS, memory=0).converged
    assert any(undefined[attempts[0] :])


def test_kinks_cost_few_attempts_and_calls(attempts, monkeypatch):
    monkeypatch.setattr(methods, "MOST_FOR_CUTS", 0)
    X, y = torch.randn(40, 10), torch.randn(40)

    def solved():
        with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
            return solve_vi(lambda x: (X @ x - y).sign() @ X, torch.zeros(10), prox.Box(-5, 5), max_iterations=1500)

    result = solved()
    monkeypatch.setattr(methods, "MOST_UNKNOWNS", 0)
    without = solved()
    assert 1 <= len(attempts) <= 2
    assert result.operator_calls < 1.1 * without.operator_calls
    assert result.gap < 3 * without.gap


def test_a_problem_that_is_nearly_solved_is_left_to_the_iterations(attempts):
    A, b = monotone_matrix(100), torch.randn(100)
    assert solve_vi(lambda x: A @ x - b, torch.zeros(100), eps=1e-12).operator_calls > methods.FIRST_CHANCE
    assert not attempts


class Cube(prox.Box):
    """A subclass may be another set."""


@pytest.mark.parametrize(
    ("setup", "options", "most"),
    [
        (Cube(-9, 9), {}, 99),
        (prox.L1L2(), {}, 99),
        (prox.L1Ball(9.0), {}, 24),  # two variables for each entry, and a multiplier
        (prox.Box(-9, 9), {"delta_u": 1e-14}, 99),
        (prox.Box(-9, 9), {"pass_accuracy": True}, 99),
    ],
    ids=repr,
)
def test_no_attempt_on_other_sets_large_ones_or_an_inexact_oracle(attempts, monkeypatch, setup, options, most):
    monkeypatch.setattr(methods, "MOST_UNKNOWNS", most)
    _, g = planted(prox.Unconstrained(), (12,))
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
        solve_vi(lambda x, *_: g(x), torch.zeros(12), setup, 1e-11, max_iterations=ITERATIONS, memory=0, **options)
    assert not attempts


def test_a_saddle_that_only_a_newton_step_finds_is_no_solution(attempts):
    """The iterations would take millions of calls to feel the last entry's curvature, which is negative."""
    rotation, curvature = torch.linalg.qr(torch.randn(12, 12)).Q, torch.logspace(0, -5, 12)
    curvature[-1] *= -1
    A, stationary = rotation * curvature @ rotation.T, 5 * rotation[:, -1] + 0.01 * torch.randn(12)
    with pytest.warns(ConvergenceWarning):
        result = solve_vi(
            lambda x: A @ (x - stationary), torch.zeros(12), prox.Box(-1e3, 1e3), max_iterations=600, memory=0
        )
    assert len(attempts) == 1
    assert (result.x - stationary).norm() > 1


def test_a_problem_without_a_solution_does_not_return_a_far_leap(attempts):
    X = collinear(4, 10)
    with pytest.warns(ConvergenceWarning):
        result = solve_vi(
            lambda x: (X @ x) @ X + 1e-3, torch.zeros(10), prox.Box(-math.inf, math.inf), max_iterations=400, memory=0
        )
    assert attempts
    assert result.x.norm() < 10


def test_a_callback_sees_each_step_and_can_stop_there(attempts):
    (_, g), seen = planted(prox.Unconstrained(), (12,), power=3), []
    whole = solve_vi(g, torch.zeros(12), eps=1e-11, memory=0, callback=lambda now: seen.append(now.iterations))
    assert seen[-2:] == [whole.iterations - 1, whole.iterations]
    stopped = solve_vi(g, torch.zeros(12), eps=1e-11, memory=0, callback=lambda now: now.iterations == seen[-2])
    assert stopped.status == "callback"
    assert stopped.operator_calls > attempts[-1]
