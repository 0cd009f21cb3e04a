"""Cutting planes finish the small problems that have kinks."""

import math

import pytest
import torch

from tests.test_newton import SETS, every_set
from torch_gmp import ConvergenceWarning, prox, solve_constrained, solve_saddle, solve_vi
from torch_gmp._solvers.finish import cuts, methods
from torch_gmp._solvers.run import Problem, Run, Stop
from torch_gmp._solvers.settings import Settings

pytestmark = pytest.mark.usefixtures("float64")
ITERATIONS = 1500  # too few without cuts


@pytest.fixture
def attempts(monkeypatch):
    """The calls before each attempt."""
    seen = []

    def cut_down(run, *start, **options):
        seen.append(run.calls)
        cuts.cut_down(run, *start, **options)

    monkeypatch.setattr(methods, "cut_down", cut_down)
    return seen


@every_set
def test_the_gap_bounds_a_planted_problems_excess_and_calls_stay_in_the_set(attempts, setup, shape):
    solution = (prox.Simplex() if isinstance(setup, prox.Entropy) else setup).project(0.3 * torch.randn(shape))
    X, visited = torch.randn(3 * solution.numel(), solution.numel()), []

    def g(x):
        visited.append(x)
        return ((X @ (x - solution).flatten()).sign() @ X).view(shape)

    result = solve_vi(g, torch.zeros(shape), setup, max_iterations=ITERATIONS)
    excess = (X @ (result.x - solution).flatten()).abs().sum()
    assert len(attempts) == 1
    assert excess <= min(result.gap, 1e-5)
    assert max((setup.project(x) - x).norm() for x in [*visited, result.x]) < 1e-13


@every_set
def test_neither_finish_depends_on_the_default_dtype_or_device(attempts, setup, shape):
    """Newton steps are tried first."""
    X, y, start = torch.randn(40, math.prod(shape)), torch.randn(40), torch.zeros(shape)
    torch.set_default_dtype(torch.float32)
    with torch.device("meta"):
        solve_vi(
            lambda x: ((X @ x.flatten() - y).sign() @ X).view(shape),
            start,
            setup,
            callback=lambda now: bool(attempts) and now.operator_calls > attempts[0] + 15,
        )
    assert attempts


def test_an_l1_objective_under_a_constraint_matches_cvxpy(cp):
    X, y, x = torch.randn(5, 10), torch.randn(5), cp.Variable(10)
    problem = (lambda x: x.abs().sum()), (lambda x: (X @ x - y).norm() - 0.1), torch.zeros(10), prox.Ball(50.0)
    result = solve_constrained(*problem, max_iterations=ITERATIONS)
    least = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(X.numpy() @ x - y.numpy()) <= 0.1]).solve()
    assert result.value - least - 1e-7 <= result.gap <= 1e-6
    assert result.violation <= 1e-6


def test_a_saddle_with_kinks_has_the_gap_that_it_claims():
    A, a, b, box = torch.randn(5, 5), torch.randn(5).tanh(), torch.randn(5).tanh(), prox.Box(-1, 1)

    def f(u, v):
        return (u - a).abs().sum() + v @ A @ u - (v - b).abs().sum()

    result = solve_saddle(f, torch.zeros(5), torch.zeros(5), box, box, max_iterations=ITERATIONS)

    def best(slope, kink):  # of slope x - |x - kink| on the box, which is at an end or at the kink
        points = torch.stack([-torch.ones(5), kink, torch.ones(5)])
        return (slope * points - (points - kink).abs()).amax(0).sum()

    u, v = result.u, result.v
    assert (u - a).abs().sum() + best(A @ u, b) + (v - b).abs().sum() + best(-v @ A, a) <= result.gap <= 1e-6


def test_the_box_grows_to_a_solution_far_beyond_the_iterates(monkeypatch, attempts):
    def g(x):  # a steep valley, along which the slope is slight
        return torch.stack([(x[0] - x[1]).sign(), (x[1] - x[0]).sign()]) + 1e-3 * (x - 1e3).sign()

    monkeypatch.setattr(methods, "descend", lambda *_: None)
    result = solve_vi(g, torch.tensor([0.0, 1.0]), max_iterations=ITERATIONS)
    assert attempts
    assert result.x.tolist() == pytest.approx([1e3, 1e3], abs=0.01)


def test_the_slope_of_a_maximum_is_not_mistaken_for_one_in_a_subspace():
    X, y = torch.randn(60, 15), torch.randn(60)
    assert solve_vi(lambda x: X[(X @ x + y).argmax()], torch.zeros(15), max_iterations=ITERATIONS).converged


@pytest.mark.parametrize("setup", [None, prox.Ball(9.0)], ids=repr)
@pytest.mark.parametrize(("dtype", "eps", "leak"), [(torch.float64, 1e-6, 1e-9), (torch.float32, 1e-3, 1e-4)])
def test_a_subgradient_projected_by_hand_keeps_its_equalities(attempts, setup, dtype, eps, leak):
    X, y, normals = (values.to(dtype) for values in (torch.randn(30, 8), torch.randn(30), torch.randn(2, 8)))
    along = torch.eye(8, dtype=dtype) - normals.pinverse() @ normals
    result = solve_vi(
        lambda x: (X @ x - y).sign() @ X @ along / 30,
        torch.zeros(8, dtype=dtype),
        setup,
        eps,
        max_iterations=ITERATIONS,
    )
    assert attempts
    assert result.x.dtype == dtype
    assert (normals @ result.x).abs().max() < leak


def test_a_centre_where_the_operator_is_zero_is_returned():
    """The solutions fill a small set with an interior."""
    X = torch.randn(40, 6)
    limits = X @ torch.randn(6) + 1e-4
    problem = Problem(lambda x, _: (X @ x > limits).double() @ X, prox.Box(-9, 9), torch.zeros(6), torch.clone)
    run = Run(problem, Settings(1e-12))
    with pytest.raises(Stop) as stop:
        cuts.cut_down(run, run.unsolved_start(), torch.ones(6))
    assert stop.value.status == "converged"
    assert (X @ run.best.x <= limits).all()


def test_an_operator_that_is_undefined_at_a_centre_is_left_to_the_iterations(monkeypatch, attempts):
    X, y, calls = torch.randn(20, 5), torch.randn(20), []

    def g(x):
        calls.append(1)
        return (X @ x - y).sign() @ X * (math.nan if attempts and len(calls) == attempts[0] + 3 else 1)

    assert solve_vi(g, torch.zeros(5), prox.Box(-9, 9), max_iterations=3 * ITERATIONS).converged
    assert len(attempts) == 2


def test_cuts_certify_nothing_once_they_show_that_the_operator_is_not_monotone(attempts):
    X, y = torch.randn(20, 5), torch.randn(20)

    def g(x):  # it turns as the cuts begin, so that only they can see it first
        return (X @ x - y).sign() @ X * (-1 if attempts else 1)

    with pytest.warns(ConvergenceWarning, match="not monotone"):
        assert solve_vi(g, torch.zeros(5), prox.Box(-9, 9)).gap == math.inf


@pytest.mark.parametrize("most", ["MOST_FOR_CUTS", "max_iterations"])
def test_no_attempt_that_is_too_large_or_could_use_up_the_iterations(monkeypatch, attempts, most):
    (setup, shape), X, y = SETS["ball"], torch.randn(40, 12), torch.randn(40)
    monkeypatch.setattr(methods, "MOST_FOR_CUTS", 11 if most == "MOST_FOR_CUTS" else 12)
    iterations = 500 if most == "max_iterations" else 900
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
        solve_vi(lambda x: (X @ x - y).sign() @ X, torch.zeros(shape), setup, max_iterations=iterations)
    assert not attempts
