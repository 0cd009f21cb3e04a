"""Small versions of the paper's experiments, against true solutions and an independent NumPy run's counts."""

import pytest
import torch

from scripts.paper.experiments import B1_EPS, b1, b2, b3
from scripts.paper.problems import NonSmoothSaddle, Steiner
from torch_gmp import prox, solve_constrained, solve_vi

CAP = 10_000


@pytest.mark.parametrize("n", [1000, 100_000])
@pytest.mark.parametrize(("a", "counts"), [(2, [4, 5, 7, 8, 10, 11, 14, 15]), (16, [2, 2, 2, 3, 3, 3, 4, 4])])
def test_b1_counts(n, a, counts):
    runs = [b1(eps, 0, CAP, n=n, a=a, random_start=False) for eps in B1_EPS]
    assert [run["iterations"] for run in runs] == counts
    assert runs[-1]["true_error"] < 1e-4


def test_b1_from_a_random_start():
    assert b1(5e-5, 0, CAP, n=1000, a=2, random_start=True)["true_error"] < 1e-3


def test_b2_counts():
    first, last = (b2(eps, 0, CAP, p=1000, q=500, on_kink=False)["iterations"] for eps in (1 / 2, 1 / 64))
    assert first == 8
    assert last in (14, 15)


@pytest.mark.parametrize("on_kink", [False, True])
def test_b2_true_gap(cp, on_kink):
    problem, eps = NonSmoothSaddle(12, 6, seed=0, on_kink=on_kink), 0.1
    result = solve_vi(problem.g, problem.start, problem.setup, eps, method="paper")
    A, b, alpha, beta, found_u, found_v = (
        tensor.numpy() for tensor in (problem.A, problem.b, problem.alpha, problem.beta, *problem.setup.split(result.x))
    )

    def f(u, v):
        return cp.norm(u - alpha) + (A @ u - b) @ v - cp.norm(v - beta)

    u, v = cp.Variable(12), cp.Variable(6)
    upper = cp.Problem(cp.Maximize(f(found_u, v)), [cp.norm(v) <= 1]).solve()
    lower = cp.Problem(cp.Minimize(f(u, found_v)), [cp.norm(u) <= 1]).solve()
    assert upper - lower - 1e-6 <= result.gap <= eps
    if on_kink:
        torch.testing.assert_close(result.x, torch.cat([problem.alpha, problem.beta]), atol=eps, rtol=0)


def test_b3_counts_grow_as_in_the_worst_case():
    counts = [b3(eps, 0, CAP, sizes=(100, 20, 5), reading="unit")["iterations"] for eps in (1 / 2, 1 / 4)]
    for count, other_draw in zip(counts, (765, 2427), strict=True):
        assert other_draw / 2 < count < 2 * other_draw
    assert counts[1] > 3 * counts[0]  # the paper's slope would give 1.19


def test_b3_against_cvxpy(cp):
    problem, x, eps = Steiner(10, 4, 3, seed=0), cp.Variable(10), 0.05
    limit = problem.alpha.numpy() @ cp.abs(x) <= 1
    optimum = cp.Problem(cp.Minimize(sum(cp.norm(x - point) for point in problem.points.numpy())), [limit]).solve()
    assert problem.optimum == pytest.approx(optimum, abs=1e-4)
    assert x.value @ x.value + limit.dual_value @ limit.dual_value <= problem.slater_radius**2
    result = solve_constrained(problem.f, problem.constraints, problem.start[:10], prox.Ball(2.0), eps)
    assert problem.true_error(result.x) <= result.gap <= eps
