"""Setups of the user's own: with each choice of the optional methods, and with the slips that are easy to make."""

import pytest
import torch

from tests.helpers import every_optimizer, leaf, stochastic, train
from torch_gmp import GMP, StochasticGMP, prox, solve_constrained, solve_saddle, solve_vi

REQUIRED = ("step", "project", "norm", "dual_norm", "divergence")
TARGET = torch.tensor([0.1, 0.2, 0.3, 0.4])
UNIFORM = torch.full((4,), 0.25)

optional_methods = pytest.mark.parametrize(
    "optional", [(), ("support",), ("max_divergence",), ("support", "max_divergence")], ids="+".join
)


def own_entropy(optional):
    methods = {name: getattr(prox.Entropy, name) for name in (*REQUIRED, *optional)}
    return type("OwnEntropy", (prox.Setup,), methods)()


@every_optimizer
@optional_methods
def test_an_optimizer_finds_the_solution(make, optional):
    x = leaf(UNIFORM)
    train(make([x], prox=own_entropy(optional)), lambda: (x - TARGET).square().sum(), 100)
    torch.testing.assert_close(x.detach(), TARGET, atol=0.01, rtol=0)


@optional_methods
def test_a_solver_finds_the_solution(optional):
    result = solve_vi(lambda x: x - TARGET, UNIFORM, own_entropy(optional), eps=1e-4)
    torch.testing.assert_close(result.x, TARGET, atol=0.01, rtol=0)


def test_the_papers_rule_names_the_method_that_a_bounded_set_lacks():
    with pytest.raises(ValueError, match="max_divergence"):
        solve_vi(lambda x: x - TARGET, UNIFORM, own_entropy(["support"]), method="paper")


class Cube(prox.Euclidean):
    def project(self, x, metric=None):
        return x.clamp(0, 1)

    def support(self, g):
        return g.clamp(min=0).sum()


class CubeWithFloatSupport(Cube):
    def support(self, g):
        return float(super().support(g))


class CubeInNumPy(Cube):
    def project(self, x, metric=None):
        return x.numpy().clip(0, 1)


def distance(x):
    return (x - TARGET).square().sum()


def certificate(setup):
    x = leaf(UNIFORM)
    opt = GMP([x], prox=setup)
    train(opt, lambda: distance(x), 10)
    return opt.diagnostics().certificate


GAPS = {
    "GMP": certificate,
    "vi": lambda setup: solve_vi(lambda x: x - TARGET, UNIFORM, setup, 1e-4).gap,
    "saddle": lambda setup: solve_saddle(lambda u, v: distance(u) + u @ v, UNIFORM, UNIFORM, setup, setup, 1e-4).gap,
    "constrained": lambda setup: solve_constrained(distance, lambda x: x[3] - 0.3, UNIFORM, setup, 1e-4).gap,
}


@pytest.mark.parametrize("gap", GAPS.values(), ids=GAPS)
def test_support_may_be_a_plain_number(gap):
    assert gap(CubeWithFloatSupport()) == gap(Cube()) < 0.1


@pytest.mark.parametrize("use", [*GAPS.values(), lambda setup: StochasticGMP([leaf(UNIFORM)], prox=setup)])
def test_a_projection_that_is_no_tensor_is_named(use):
    with pytest.raises(TypeError, match=r"CubeInNumPy\.project returned ndarray.*new_tensor"):
        use(CubeInNumPy())


class CubeInFloat64(Cube):
    def project(self, x, metric=None):
        return x.double().clamp(0, 1)


@every_optimizer
@pytest.mark.parametrize("wrap", [lambda cube: cube, lambda cube: prox.Product([cube, Cube()], [1, 3])])
def test_a_projection_may_answer_in_float64(make, wrap):
    def run(setup):
        x = leaf(UNIFORM)
        opt = make([x], prox=setup)
        train(opt, lambda: (x - 3 * TARGET).pow(4).sum(), 20)
        return x.detach(), opt.state[x]["average"], opt.diagnostics().certificate or 0.0

    torch.testing.assert_close(run(wrap(CubeInFloat64())), run(wrap(Cube())), atol=1e-5, rtol=0)


@every_optimizer
@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 2, 2)])
def test_a_projection_of_another_shape_is_named(make, shape):
    class Reshaping(Cube):
        def project(self, x, metric=None):
            return x.clamp(0, 1).reshape(shape)

    other, x = leaf([1.0]), leaf(UNIFORM.view(2, 2))
    opt = make([{"params": [other]}, {"params": [x], "prox": Reshaping()}])
    with pytest.raises(ValueError, match=r"Reshaping\.project returned shape.*\(2, 2\).*reshape_as"):
        train(opt, lambda: other.square().sum() + x.square().sum(), 1)
    assert other == 1
    assert torch.equal(x.flatten(), UNIFORM)


class CubeWithoutMetric(Cube):
    def project(self, x):
        return x.clamp(0, 1)


@stochastic
@pytest.mark.parametrize("setup", [CubeWithoutMetric(), prox.Product([Cube(), CubeWithoutMetric()], [1, 3])])
def test_a_projection_without_a_metric_is_named(make, setup):
    other, x = leaf([1.0]), leaf(UNIFORM)
    opt = make([{"params": [other]}, {"params": [x], "prox": setup}])
    with pytest.raises(TypeError, match=r"CubeWithoutMetric\.project a diagonal metric.*metric=None"):
        train(opt, lambda: other.square().sum() + distance(x), 1)
    assert other == 1
