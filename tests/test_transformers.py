"""Which networks count as transformers. test_convolutional.py tests the short memory that they share."""

import pytest
import torch
from torch import nn

from tests.helpers import TRANSFORMER, leaf, push, radii, released_run, stochastic, tensors, train
from torch_gmp import StochasticGMP, prox

SQUARE, UP, DOWN = (4, 4), (16, 4), (4, 16)


def gain_radius(shapes, make=StochasticGMP, **options):
    params = [*tensors(*shapes), leaf(torch.ones(4))]
    opt = make(params, **options)
    push(opt, params, 1, 1)
    return radii(opt, params)[-1]


@stochastic
@pytest.mark.parametrize(
    "shapes",
    [
        TRANSFORMER,
        [shape[::-1] for shape in TRANSFORMER],
        [*[SQUARE] * 4, UP, (16,), DOWN],
        [SQUARE, (2, 4), (2, 4), SQUARE, UP, UP, DOWN] * 2,
    ],
    ids=["packed", "transposed", "separate projections", "grouped queries and a gate"],
)
def test_common_layouts_are_recognised(make, shapes):
    assert gain_radius(shapes, make) == pytest.approx(0.1)


@pytest.mark.parametrize(
    "shapes",
    [
        [SQUARE] * 8,
        [DOWN, *[SQUARE] * 4, UP],
        [UP, DOWN] * 4,
        [(12, 4), (4, 12)],
        [(12, 4), (12, 4), SQUARE],
        [SQUARE, SQUARE, UP, DOWN],
    ],
    ids=["deep", "autoencoder", "residual", "three times as wide", "GRU", "too few squares"],
)
def test_other_networks_of_matrices_are_not(shapes):
    assert gain_radius(shapes) == pytest.approx(1)


def test_a_constrained_transformer_keeps_its_radii():
    assert gain_radius(TRANSFORMER, prox=prox.Box(-9, 9)) == pytest.approx(1)


@pytest.mark.parametrize("layer", [nn.TransformerEncoderLayer, nn.TransformerDecoderLayer])
def test_gains_in_a_group_apart_from_the_matrices_count_but_a_free_variable_does_not(layer):
    model, free = layer(8, 2, 32), leaf(torch.ones(5))
    groups = [[param for param in model.parameters() if param.dim() == dims] for dims in (1, 2)]
    opt = StochasticGMP([{"params": group} for group in (*groups, [free])])
    push(opt, [*model.parameters(), free], 1, 1)
    assert radii(opt, [model.norm1.weight, free]) == pytest.approx([0.1, 1])


def test_a_run_that_began_with_the_long_memory_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the weights that its release reached after 30."""
    opt, params, later = released_run("format_9_transformer")
    train(opt, lambda: sum((param - 1).square().sum() for param in params), 20)
    torch.testing.assert_close(params, later)


@stochastic
@pytest.mark.parametrize("head", [(1, 64), (49, 64)])
def test_wide_matrices_are_read_in_the_models_order(make, head):
    """A step sorts them by the length of their rows, which parts the two of a feed-forward block."""
    block = nn.TransformerEncoderLayer(64, 2, 128)
    params = [*block.parameters(), *tensors(head)]
    opt = make(params)
    push(opt, params, 1, 1)
    assert radii(opt, [block.norm1.weight]) == pytest.approx([0.1])
