"""A problem that cannot be solved ends in a clear message, and never in "converged"."""

import itertools
import math

import numpy as np
import pytest
import torch

from torch_gmp import ConvergenceWarning, prox, solve_constrained, solve_matrix_game, solve_saddle, solve_vi
from torch_gmp._solvers.anderson import Anderson

pytestmark = pytest.mark.usefixtures("float64")
every_method = pytest.mark.parametrize("options", [{}, {"method": "plain"}, {"method": "paper"}, {"mu": 0.5}], ids=str)


def failing(status, message, solver, *args, **options):
    with pytest.warns(ConvergenceWarning, match=message):
        result = solver(*args, **options)
    assert (result.status, result.converged) == (status, False)
    return result


@every_method
def test_not_monotone(options):
    result = failing("not_monotone", "monotone", solve_vi, lambda x: -x, torch.full((3,), 0.1), prox.Ball(1), **options)
    assert result.gap == result.bound == result.squared_distance == math.inf


def test_an_operator_that_changes_between_calls():
    values = itertools.chain([torch.ones(2)], itertools.repeat(-torch.ones(2)))
    failing("not_monotone", "same value for the same point", solve_vi, lambda _: next(values), torch.zeros(2))


def test_swapped_players():
    failing("not_monotone", "convex-concave", solve_saddle, lambda u, v: v**2 - u**2, 1.0, 1.0)


def test_a_mu_that_is_too_large():
    failing("not_monotone", "Lower mu", solve_vi, lambda x: 0.01 * x, torch.ones(3), mu=1.0)


@every_method
def test_not_finite(options):
    start = torch.zeros(2)
    failing("not_finite", "at the start", solve_vi, torch.log, start, prox.Ball(1), **options)
    failing("not_finite", "backtracks", solve_vi, lambda x: 1 / (x == 0), start, prox.Ball(1), **options)


def test_a_trial_outside_the_domain_is_only_rejected():
    result = solve_vi(lambda x: x.log() + 5, torch.ones(2), eps=1e-9, initial_M=1e-6)
    assert result.x.tolist() == pytest.approx([math.exp(-5)] * 2)


def test_an_accelerated_point_where_the_operator_all_but_overflows_only_ends_its_epoch(monkeypatch):
    monkeypatch.setattr(Anderson, "propose", lambda _, fallback: torch.full_like(fallback, 700.0))
    assert solve_vi(lambda x: x.exp() - 2, torch.zeros(2)).x.tolist() == pytest.approx([math.log(2)] * 2, abs=1e-5)


@pytest.mark.parametrize("method", ["restarted", "plain"])
def test_no_solution(method):
    failing(
        "diverged", "no solution", solve_vi, lambda x: -torch.ones(2), torch.zeros(2), prox.NonNegative(), method=method
    )


@pytest.mark.parametrize("setup", [None, prox.Box(-5, 5), prox.NonNegative()], ids=repr)
@pytest.mark.parametrize("method", ["restarted", "plain"])
def test_infeasible(setup, method):
    constraints = [lambda x: x.sum() - 1, lambda x: x[0] - 100, lambda x: 2 - x.sum()]
    problem = lambda x: x @ x, constraints, torch.zeros(3), setup
    assert (
        failing("infeasible", r"\[0, 2\] cannot all hold", solve_constrained, *problem, method=method).violation > 0.4
    )


def test_a_far_feasible_set_is_not_called_infeasible():
    result = solve_constrained(lambda x: x @ x, lambda x: 1 - 1e-3 * x.sum(), torch.zeros(2), eps=1e-3, memory=0)
    assert result.iterations > 100  # long enough for the constraints to have been looked at
    assert result.x.tolist() == pytest.approx([500, 500], abs=0.5)


@pytest.mark.parametrize("options", [{}, {"mu": 1.0}])
@pytest.mark.parametrize("setup", [None, prox.Ball(1.0)], ids=repr)
def test_eps_below_the_dtype(setup, options):
    A, b = torch.randn(5, 5).float(), torch.randn(5).float()
    A = A - A.T + torch.eye(5).float()
    result = failing(
        "precision", "float64", solve_vi, lambda x: A @ x - b, torch.zeros(5).float(), setup, 1e-18, **options
    )
    assert result.iterations < 2000


def test_out_of_iterations_still_gives_a_true_bound():
    A = torch.randn(30, 30)
    result = failing("max_iterations", "Raise max_iterations", solve_matrix_game, A, max_iterations=7)
    assert result.iterations == 7
    assert (A @ result.column).max() - (result.row @ A).min() <= result.gap < 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve_vi(lambda x: x[:1], np.ones(3)), ValueError, r"shape of its argument, \(3,\)"),
        (lambda: solve_vi(lambda x: None, np.ones(3)), TypeError, "returned None"),
        (lambda: solve_vi(abs, [math.nan]), ValueError, "x0 contains NaN"),
        (lambda: solve_vi(abs, []), ValueError, "empty"),
        (lambda: solve_vi(abs, "start"), TypeError, "array of numbers"),
        (lambda: solve_vi(abs, torch.ones(1).half()), TypeError, "too coarse"),
        (lambda: solve_vi(abs, [1.0], eps=0), ValueError, "eps must be greater"),
        (lambda: solve_vi(abs, [1.0], max_iter=5), TypeError, "max_iterations"),
        (lambda: solve_vi(abs, [1.0], factor=16), ValueError, "no effect"),
        (lambda: solve_vi(abs, [1.0], method="paper"), ValueError, "bounded"),
        (lambda: solve_vi(abs, [1.0], prox.Entropy(), mu=1), ValueError, "Algorithm 2"),
        (lambda: solve_saddle(lambda u, v: u * v, [1.0, 2.0], 1.0), ValueError, "one number"),
        (lambda: solve_saddle(lambda u, v: (u * v).detach(), 1.0, 1.0), ValueError, "no gradient"),
        (lambda: solve_constrained(torch.sum, [], [1.0]), ValueError, "no constraints"),
        (lambda: solve_constrained(torch.sum, lambda x: 1.0, [1.0]), TypeError, "compute with torch"),
        (lambda: solve_matrix_game([1, 2]), ValueError, "must be a matrix"),
        (lambda: solve_matrix_game([[math.inf]]), ValueError, "NaN or infinity"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "solve",
    [lambda: solve_saddle(lambda u, v: u * v, 1.0, 1.0), lambda: solve_constrained(torch.square, torch.neg, 1.0)],
)
def test_inference_mode_is_named_and_its_cure_works(solve):
    with torch.inference_mode(), pytest.raises(ValueError, match=r"inference_mode.*no_grad"):
        solve()
    with torch.no_grad():
        assert solve().converged


@pytest.mark.parametrize("autocast", [False, True])
def test_a_callback_must_be_a_function(autocast):
    with torch.autocast("cpu", enabled=autocast), pytest.raises(TypeError, match="callback must be a function"):
        solve_matrix_game([[2, -1], [-1, 1]], callback=True)
