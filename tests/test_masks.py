"""Masks, and other numbers that give no scale, in trainable weights."""

import math

import pytest
import torch

from tests.helpers import assert_identical, every_optimizer, filled, leaf, radii, standing, stochastic, train
from torch_gmp import StochasticGMP, prox

NO_SCALE = [-math.inf, math.inf, math.nan, torch.finfo(torch.float32).min]


def rest_of(*params):
    return lambda: sum((param[1:] - 1).square().sum() for param in params)


@stochastic
@pytest.mark.parametrize("entry", NO_SCALE)
def test_weights_without_a_scale_are_refused_before_any_group_moves(make, entry):
    sound, masked = leaf([0.1, 0.2, 0.3]), leaf([entry, 0.2, 0.3])
    opt = make([{"params": [sound]}, {"params": [masked]}])
    with pytest.raises(ValueError, match=r"shape \(3,\) holds NaN, infinity.*masked_fill"):
        train(opt, rest_of(sound, masked), 1)
    expected = [leaf([0.1, 0.2, 0.3]), leaf([entry, 0.2, 0.3])]
    torch.testing.assert_close([sound, masked], expected, rtol=0, atol=0, equal_nan=True)

    masked.data[0] = 0.1
    twins = [leaf([0.1, 0.2, 0.3]) for _ in range(2)]
    train(opt, rest_of(sound, masked), 10)
    train(make([{"params": [twin]} for twin in twins]), rest_of(*twins), 10)
    assert_identical([sound, masked], twins)


@pytest.mark.parametrize("setup", [prox.NonNegative(), prox.Ball(1.0), prox.Simplex(), prox.Entropy(), prox.L1L2()])
def test_nan_is_refused_in_a_set_too(setup):
    weights = leaf([math.nan, 0.25, 0.5])
    with pytest.raises(ValueError, match="holds NaN"):
        train(StochasticGMP([weights], prox=setup), rest_of(weights), 1)
    assert weights[1:].tolist() == [0.25, 0.5]


def test_an_infinite_start_that_the_set_clamps_still_trains():
    weights = leaf([-math.inf, 0.25, 0.5])
    train(StochasticGMP([weights], prox=prox.Box(-1, 1)), rest_of(weights), 200)
    assert weights.tolist() == pytest.approx([-1, 1, 1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("entry", [-1e4, -1e9])
def test_a_finite_mask_gets_one_warning(entry, dtype):
    weights = leaf(torch.tensor([entry, 0.2, 0.0], dtype=dtype))
    with pytest.warns(RuntimeWarning, match="seems to hold a mask") as caught:
        train(StochasticGMP([weights]), rest_of(weights), 6)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[-2e4, -2e4], [-2e4, 3e3, 0.0], [2e4, 0.0], [50.0, -50.0]])
def test_weights_that_are_merely_large_keep_their_scale(values):
    weights = leaf(values)
    opt = StochasticGMP([weights])
    train(opt, rest_of(weights), 1)
    assert radii(opt, [weights]) == pytest.approx([weights.detach().square().mean().sqrt().item()], rel=0.01)


def test_an_infinite_tensor_without_a_gradient_lends_no_scale():
    zeros, unused = filled((3,), 0.0), filled((3,), -math.inf)
    opt = StochasticGMP([zeros, unused])
    train(opt, rest_of(zeros), 1)
    assert radii(opt, [zeros]) == [0.01]


def test_an_infinite_mask_that_comes_later_leaves_the_radius_alone():
    weights = filled((3,), 0.5)
    opt = StochasticGMP([weights])
    train(opt, standing([weights]), 3)
    weights.data[0] = -math.inf
    train(opt, rest_of(weights), 60)
    assert radii(opt, [weights]) == [0.5]
    torch.testing.assert_close(weights.detach()[1:], torch.ones(2), atol=0.1, rtol=0)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("entry", [-math.inf, math.inf])
def test_an_infinite_mask_is_itself_in_the_average(make, entry, dtype):
    weights = leaf(torch.full((3,), 0.5, dtype=dtype))
    opt = make([weights])
    train(opt, rest_of(weights), 3)
    weights.data[0] = entry
    train(opt, rest_of(weights), 20)
    with opt.averaged():
        assert weights.tolist() == [entry, *opt.state[weights]["average"][1:].to(dtype).tolist()]
