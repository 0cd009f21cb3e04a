"""A geometry of the user's own, with each choice of the methods that docs/prox.md calls optional."""

import pytest
import torch

from tests.helpers import every_optimizer, leaf, train
from torch_gmp import prox, solve_vi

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
