"""A transformer's position table starts far below the tokens that it is added to, and needs a radius of their scale."""

import pytest
import torch
from torch import nn

from tests.helpers import TRANSFORMER, assert_resumes_exactly, leaf, push, radii, stochastic, tensors, train
from torch_gmp import StochasticGMP, prox


def filled(value, shape=(1, 500, 4)):
    return leaf(torch.full(shape, value))


def radius_of(table, others, make=StochasticGMP, steps=1, **options):
    params = [table, *others]
    opt = make(params, **options)
    push(opt, params, 1, steps)
    return radii(opt, [table])[0]


@stochastic
@pytest.mark.parametrize(("start", "radius"), [(0.0, 0.4), (0.02, 0.4), (1.0, 1.0)])
@pytest.mark.parametrize("shape", [(1, 9, 4), (1, 3, 3, 4)], ids=["sequence", "grid"])
def test_a_table_starts_at_its_own_scale_or_the_tokens(make, start, radius, shape):
    assert radius_of(filled(start, shape), tensors(*TRANSFORMER), make) == pytest.approx(radius)


@pytest.mark.parametrize(
    "shape",
    [(1, 1, 4), (9, 4), (2, 9, 4), (1, 9, 5)],
    ids=["one token or a gain", "matrix", "stacked matrices", "another width"],
)
def test_other_tensors_keep_their_scale(shape):
    assert radius_of(filled(0.25, shape), tensors(*TRANSFORMER)) == pytest.approx(0.25)


@pytest.mark.parametrize("shapes", [[(4, 4)] * 4, [(4, 4, 3, 3)] * 2], ids=["fully connected", "convolutional"])
def test_other_networks_have_no_table(shapes):
    assert radius_of(filled(0.02), tensors(*shapes)) == pytest.approx(0.02)


def test_a_constrained_table_keeps_its_scale():
    assert radius_of(filled(0.02), tensors(*TRANSFORMER), prox=prox.Box(-9, 9)) == pytest.approx(0.02)


@pytest.mark.parametrize(("correlation", "radius"), [(0, 0.4), (1, 0.02)], ids=["untrained", "trained"])
def test_a_trained_table_keeps_its_scale(correlation, radius):
    shapes = [(8 * rows, 8 * columns) for rows, columns in TRANSFORMER]
    layers = [leaf(correlation * torch.randn(n, 1) * torch.randn(m) + torch.randn(n, m)) for n, m in shapes]
    assert radius_of(filled(0.02, (1, 50, 32)), layers) == pytest.approx(radius)


@pytest.mark.parametrize(("maximize", "radius"), [(False, 0.4), (True, 0.02)], ids=["ally", "rival"])
def test_a_table_in_a_group_of_its_own_belongs_to_its_side(maximize, radius):
    table, layers = filled(0.02), tensors(*TRANSFORMER)
    opt = StochasticGMP([{"params": [table], "maximize": maximize}, {"params": layers}])
    push(opt, [table, *layers], 1, 1)
    assert radii(opt, [table]) == pytest.approx([radius])


def test_a_table_that_is_unfrozen_later_keeps_its_scale():
    table, layers = filled(0.02), tensors(*TRANSFORMER)
    opt = StochasticGMP([table, *layers])
    push(opt, layers, 1, 3)
    push(opt, [table, *layers], 1, 1)
    assert radii(opt, [table]) == pytest.approx([0.02])


def test_the_radius_does_not_follow_a_small_table_down():
    table = filled(0.02)
    assert radius_of(table, tensors(*TRANSFORMER), steps=40, lr=0.2) == pytest.approx(0.4)
    assert table.abs().max() < 0.1


@pytest.mark.parametrize("steps_before", [0, 1, 5])
def test_a_run_resumes_exactly(steps_before):
    def build(original):
        params = [filled(0.02 if original else 3.0), *tensors(*TRANSFORMER)]
        return StochasticGMP(params), lambda: sum((param - 1).square().sum() for param in params)

    assert_resumes_exactly(build, steps_before)


def test_a_small_transformer_soon_learns_where_a_token_is():
    """It must give each token's position, which only the table can tell it."""
    block, head = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True), nn.Linear(16, 8)
    table = leaf(0.02 * torch.randn(1, 8, 16))

    def loss():
        logits = head(block(torch.randn(16, 8, 16) + table))
        return nn.functional.cross_entropy(logits.flatten(0, 1), torch.arange(8).repeat(16))

    train(StochasticGMP([table, *block.parameters(), *head.parameters()]), loss, 100)
    assert loss() < 0.5
