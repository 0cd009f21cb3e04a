"""In a deep network, a first layer with few inputs starts far larger than the others, but steps as they do."""

import math

import pytest
import torch
from torch import nn

from examples.common.networks import mlp
from tests.helpers import (
    TRANSFORMER,
    all_but_still,
    assert_resumes_exactly,
    filled,
    leaf,
    push,
    radii,
    stochastic,
    tensors,
)
from torch_gmp import StochasticGMP, prox


def usual(inputs):
    return 1 / math.sqrt(3 * inputs)


def random_with_rms(shape, rms):
    values = torch.randn(shape)
    return leaf(rms * values / values.square().mean().sqrt())


def network(inputs, units=64, first=None, bias=None):
    """Four layers, with torch's usual rms unless another is given."""
    shapes = [(units, inputs), (units,), (units, units), (units, units), (1, units)]
    scales = [first or usual(inputs), usual(inputs) if bias is None else bias, *[usual(units)] * 3]
    return [random_with_rms(shape, rms) for shape, rms in zip(shapes, scales, strict=True)]


def first_radii(params, make=StochasticGMP, **options):
    opt = make(params, **options)
    push(opt, params, 1, 1)
    return radii(opt, params)


@stochastic
@pytest.mark.parametrize(("inputs", "units"), [(2, 8), (2, 64), (16, 64)])
def test_the_layer_and_its_bias_step_like_the_hidden_layer(make, inputs, units):
    assert first_radii(network(inputs, units), make) == pytest.approx([usual(units)] * 5)


def test_units_past_64_cut_no_further():
    assert first_radii(network(2, 256))[:2] == pytest.approx([usual(64)] * 2)


@pytest.mark.parametrize(("inputs", "units"), [(1, 64), (17, 64), (17, 256), (3, 8)])
def test_a_layer_with_one_input_or_many_keeps_its_scale(inputs, units):
    assert first_radii(network(inputs, units))[:2] == pytest.approx([usual(inputs)] * 2)


def test_a_larger_start_gets_the_same_share():
    assert first_radii(network(4, first=0.48))[0] == pytest.approx(0.12)


def test_a_small_bias_is_not_cut():
    assert first_radii(network(4, bias=0.01))[:2] == pytest.approx([usual(64), 0.01])


@pytest.mark.parametrize(
    ("start", "slowed"),
    [
        (lambda weight: weight, True),
        (nn.init.kaiming_normal_, True),
        (nn.init.xavier_uniform_, False),
        (nn.init.orthogonal_, False),
        (lambda weight: nn.init.normal_(weight, std=0.02), False),
    ],
    ids=["torch", "Kaiming", "Xavier", "orthogonal", "small"],
)
def test_only_a_start_far_above_the_next_layer_is_slowed(start, slowed):
    params = [*mlp(4, 64, 64, 64, 1).parameters()]
    for weight in params[::2]:
        start(weight)
    rms = params[0].detach().square().mean().sqrt()
    assert (first_radii(params)[0] < 0.99 * rms) == slowed


@pytest.mark.parametrize(
    "change",
    [
        lambda params: params[:4],
        lambda params: [params[0], *params[2:]],
        lambda params: [*params[:2], filled((64,), 1.0), *params[2:]],
        lambda params: [*params, *tensors((4, 4, 3, 3), (4, 4, 3, 3))],
        lambda params: [*params, *tensors(*TRANSFORMER)],
    ],
    ids=["three layers", "no bias", "normalised", "convolutional", "transformer"],
)
def test_other_networks_keep_its_scale(change):
    assert first_radii(change(network(4)))[0] == pytest.approx(usual(4))


def test_a_constrained_network_keeps_its_scale():
    assert first_radii(network(4), prox=prox.Box(-9, 9))[0] == pytest.approx(usual(4))


def test_a_frozen_layer_leaves_the_others_their_radii():
    params = network(4)
    opt = StochasticGMP(params)
    push(opt, params[2:], 1, 5)
    assert radii(opt, params[2:]) == pytest.approx([usual(64)] * 3)


@pytest.mark.parametrize(("first", "radius"), [(usual(4), 0.25), (usual(64), 1.0)], ids=["large start", "small start"])
def test_the_start_settles_the_share_of_a_layer_that_grows(first, radius):
    params = network(4, first=first)
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    params[0].detach().fill_(2.0)
    push(opt, params, 1, 70)
    assert radii(opt, params)[0] == pytest.approx(radius)


def test_a_run_from_an_earlier_format_keeps_the_whole_share():
    params = network(4)
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    saved = opt.state_dict()
    saved["param_groups"][0].update(format_version=15, next_M=saved["param_groups"][0]["next_M"][:21])
    opt.load_state_dict(saved)
    params[0].detach().fill_(2.0)
    push(opt, params, 1, 100)
    assert radii(opt, params)[0] == pytest.approx(1.0)


@pytest.mark.parametrize("steps_before", [0, 1, 5])
def test_a_run_resumes_exactly(steps_before):
    def build(original):
        params = network(4, first=None if original else 0.01)
        return StochasticGMP(params), lambda: sum((param - 1).square().sum() for param in params)

    assert_resumes_exactly(build, steps_before)
