"""The paper's bounds, against errors that are known exactly."""

import math
from itertools import pairwise

import pytest
import torch

from tests.helpers import leaf, monotone_matrix
from torch_gmp import GMP, prox, solve_saddle, solve_vi

pytestmark = pytest.mark.usefixtures("float64")
N, BALL, DIAMETER = 4, prox.Ball(1.0), 2.0


class Power:
    """f(x) = |x - centre|^(1 + nu) / (1 + nu). Its gradient is Hölder, and f(x) bounds the gap at x."""

    def __init__(self, nu):
        self.nu, self.L, self.centre = nu, 2 ** (1 - nu), 0.6 * BALL.project(9 * torch.randn(N))

    def f(self, x):
        return (x - self.centre).norm() ** (1 + self.nu) / (1 + self.nu)

    def g(self, x):
        return (x - self.centre) * (x - self.centre).norm().clamp(min=1e-300) ** (self.nu - 1)

    def smoothness(self, delta_c):
        """Example 2's L(delta_c)."""
        return (1 / (2 * delta_c)) ** ((1 - self.nu) / (1 + self.nu)) * self.L ** (2 / (1 + self.nu))


def wobble(x, size):
    """An error of the given length that is partly a bias, and partly jumps from point to point."""
    return size * BALL.project(9 * (1 + (1e4 * x).sin()))


@pytest.mark.parametrize("nu", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("eps", [0.2, 0.05])
def test_universality_and_example_2(nu, eps):
    problem, first_M, D = Power(nu), 0.01, 0.5
    L = problem.smoothness(eps / 2)
    result = solve_vi(problem.g, torch.zeros(N), BALL, eps, method="paper", initial_M=first_M)
    assert problem.f(result.x) <= result.gap <= result.bound <= eps
    assert result.bound <= 2 * L * D / result.iterations + eps / 2  # (18)
    assert result.iterations <= math.ceil(4 * L * D / eps)
    assert result.operator_calls < 4 * result.iterations + 2 * math.log2(2 * L) - 2 * math.log2(first_M)  # (19)


@pytest.mark.parametrize("method", ["paper", "plain", "restarted"])
@pytest.mark.parametrize("nu", [1.0, 0.5, 0.0], ids=["example 1", "example 3", "example 3, nonsmooth"])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_inexact_values_leave_the_stated_floor(method, nu, noise):
    problem, eps, delta_u = Power(nu), 0.02, 2 * noise * DIAMETER
    result = solve_vi(
        lambda x: problem.g(x) + wobble(x, noise), torch.zeros(N), BALL, eps, method=method, delta_u=delta_u
    )
    assert result.converged
    assert problem.f(result.x) <= result.gap <= eps + 2 * delta_u


def test_the_floor_is_real():
    # The oracle has the wrong sign, so no eps helps; the certificate must still cover the true gap of 0.2.
    result = solve_vi(lambda x: 0.1 - 0.15 + 0 * x, [0.0], BALL, 1e-6, method="paper", delta_u=2 * 0.15 * DIAMETER)
    assert 0.199 < 0.1 * (result.x[0] + 1) <= result.gap <= result.bound


@pytest.mark.parametrize("shift", [0.02, 0.2])
def test_example_4_a_delta_L_oracle(shift):
    # The gradient at a point within `shift` of x is a (L shift^2, 2 L)-oracle. (6) needs 3 delta, and (7) needs (10).
    problem, eps = Power(1.0), 0.01
    delta_u = max(3 * shift**2, shift * DIAMETER)
    result = solve_vi(
        lambda x: problem.g(x + wobble(x, shift)), torch.zeros(N), BALL, eps, method="paper", delta_u=delta_u
    )
    assert problem.f(result.x) <= result.gap <= eps + 2 * delta_u
    assert result.M <= 2 * 2


@pytest.mark.parametrize("shift", [0.02, 0.2])
def test_example_5_a_saddle_with_delta_L_oracles(shift):
    A, b, eps, delta = 0.2 * torch.randn(N, N), 0.2 * torch.randn(N), 0.005, shift**2

    def f(u, v, shift=shift):
        return (
            (u + wobble(u.detach(), shift) - b).square().sum() / 2
            + u @ A @ v
            - (v + wobble(v.detach(), shift)).square().sum() / 2
        )

    result = solve_saddle(f, torch.zeros(N), torch.zeros(N), BALL, BALL, eps, method="paper", delta_u=6 * delta)
    u, v = result.u, result.v
    assert f(u, BALL.project(u @ A), 0) - f(BALL.project(b - A @ v), v, 0) <= result.gap <= eps + 12 * delta


class RoughBall(prox.Ball):
    """Uses all the error it is allowed, by stopping short of the answer."""

    exact = False

    def __init__(self, uncontrolled):
        super().__init__(1.0)
        self.uncontrolled, self.asked = uncontrolled, set()

    def step(self, z, g, M, accuracy=0.0):
        self.asked.add(accuracy)
        x = super().step(z, g, M)
        for shrink in (1 - 0.5**k for k in range(1, 60)):
            residual = g + M * (shrink * x - z)
            if residual @ (shrink * x) + residual.norm() <= accuracy + self.uncontrolled:  # (4)
                return shrink * x
        return x


@pytest.mark.parametrize("delta_pu", [0.0, 0.05])
def test_the_oracle_and_the_prox_are_told_their_accuracy(delta_pu):
    problem, setup, asked, eps = Power(1.0), RoughBall(delta_pu), set(), 0.04

    def oracle(x, delta_c):
        asked.add(delta_c)
        return problem.g(x)

    result = solve_vi(oracle, torch.zeros(N), setup, eps, method="paper", pass_accuracy=True, delta_pu=delta_pu)
    assert (asked, setup.asked) == ({eps / 4}, {eps / 8})
    assert problem.f(result.x) <= result.gap <= result.bound <= eps + 2 * delta_pu


def test_gmp_tells_an_inexact_prox_its_accuracy():
    setup, x = RoughBall(0.0), leaf(torch.zeros(N))
    GMP([x], prox=setup, eps=0.08).step(lambda: x.sum().backward())
    assert setup.asked == {0.01}


def test_a_setup_without_support_is_certified_by_corollary_1():
    class Opaque(prox.Ball):
        def support(self, g):
            return None

    problem = Power(1.0)
    result = solve_vi(problem.g, torch.zeros(N), Opaque(), 0.01, method="plain")
    assert problem.f(result.x) <= result.bound <= result.gap <= 0.01


def test_the_computed_gap_stops_sooner():
    A, b = monotone_matrix(6), torch.randn(6)
    plain, paper = (
        solve_vi(lambda x: A @ x + b, torch.zeros(6), prox.Ball(5), 0.1, method=m) for m in ("plain", "paper")
    )
    assert plain.iterations < paper.iterations / 2


@pytest.mark.parametrize(
    ("setup", "mu"), [(prox.Unconstrained(), 1.0), (prox.Box(-2, 2), 1.0), (prox.L1L2(), 1 / 6)], ids=repr
)
@pytest.mark.parametrize("eps", [1e-1, 1e-5])
@pytest.mark.parametrize("distance", [None, 6.0])
def test_theorem_2(setup, mu, eps, distance):
    A, solution, errors = monotone_matrix(6, strong=1.0), 2 * torch.rand(6) - 1, []
    options = {
        "mu": mu,
        "distance": distance,
        "callback": lambda state: errors.append(setup.norm(state.x - solution) ** 2),
    }
    result = solve_vi(lambda x: A @ (x - solution), torch.zeros(6), setup, eps, **options)
    assert result.converged
    assert setup.norm(result.x - solution) ** 2 <= result.squared_distance <= eps
    if distance:
        stages = errors[:1] + [now for before, now in pairwise(errors) if now != before]
        assert all(error <= distance**2 / 2**p + eps / 2 for p, error in enumerate(stages))
        L = A.abs().max() if mu < 1 else torch.linalg.matrix_norm(A, 2)
        per_stage = math.ceil(2 * L * setup.omega(solution) / mu)
        assert result.iterations <= per_stage * math.ceil(math.log2(2 * distance**2 / eps))  # (22)


def test_theorem_2_with_an_inexact_oracle():
    problem, eps, delta_u = Power(1.0), 1e-4, 2 * 0.01 * DIAMETER
    result = solve_vi(lambda x: problem.g(x) + wobble(x, 0.01), torch.zeros(N), BALL, eps, mu=1.0, delta_u=delta_u)
    assert (result.x - problem.centre).square().sum() <= result.squared_distance <= eps + 4 * delta_u
