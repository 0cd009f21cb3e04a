"""The radii of a fully connected network that holds an embedding."""

import pytest
import torch
from torch import nn

from tests.helpers import (
    TRANSFORMER,
    assert_resumes_exactly,
    filled,
    leaf,
    radii,
    radius_after,
    released_run,
    standing,
    stochastic,
    train,
)
from torch_gmp import StochasticGMP, prox

EMBEDDING, VOCABULARY, LAYER = (10, 64), (1025, 64), (2, 16)


def layers(count=3):
    return [filled(LAYER, 0.02) for _ in range(count)]


def radii_after(opt, params, steps=1):
    train(opt, standing(params), steps)
    return radii(opt, params)


@stochastic
@pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])
def test_the_embedding_and_the_gains_are_capped_and_stay_so(make, setup):
    embedding, gain, large_bias, bias = filled(EMBEDDING, 1.0), filled((2,), 1.0), filled((2,), 0.2), filled((2,), 0.03)
    params = [embedding, gain, large_bias, bias, *layers()]
    opt = make(params, prox=setup)
    for steps in (1, 60):
        assert radii_after(opt, params, steps)[:4] == pytest.approx([0.04, 0.1, 0.04, 0.03])


@pytest.mark.parametrize(
    ("rms", "others", "setup"),
    [
        (0.4, [LAYER] * 3, None),
        (1.0, [LAYER], None),
        (1.0, [LAYER] * 3, prox.Box(-9, 9)),
        (1.0, TRANSFORMER, None),
    ],
    ids=["too small for an embedding", "two layers", "constrained", "transformer"],
)
def test_other_networks_keep_the_whole_radius(rms, others, setup):
    params = [filled(EMBEDDING, rms), *(filled(shape, 0.02) for shape in others)]
    assert radius_after(StochasticGMP(params, prox=setup), params[0], standing(params), 20) == pytest.approx(rms)


@stochastic
@pytest.mark.parametrize(
    ("second", "expected"), [(VOCABULARY, [1, 1, 1]), (EMBEDDING, [1, 0.05, 0.1])], ids=["alone", "beside classes"]
)
def test_a_vocabulary_keeps_its_radius(make, second, expected):
    """The classes are cut to 0.04, and then raised to the shortest row that a layer may have."""
    params = [filled(VOCABULARY, 1.0), filled(second, 1.0), filled((2,), 1.0), *layers()]
    opt = make(params)
    for steps in (1, 60):
        assert radii_after(opt, params, steps)[:3] == pytest.approx(expected)


def test_an_embedding_in_a_group_of_its_own_keeps_its_radius():
    embedding, others = filled(EMBEDDING, 1.0), layers()
    opt = StochasticGMP([{"params": [embedding]}, {"params": others}])
    assert radius_after(opt, embedding, standing([embedding, *others]), 20) == pytest.approx(1)


def test_a_layer_that_grows_as_large_is_not_capped():
    params = [filled((2,), 1.0), *layers(4)]
    opt = StochasticGMP(params)
    train(opt, standing(params), 1)
    params[1].data.fill_(1.0)
    assert radii_after(opt, params, 200)[:2] == pytest.approx([1, 0.5])


def test_a_large_start_for_few_inputs_is_no_embedding():
    hidden = [nn.Linear(2, 64), nn.BatchNorm1d(64), nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 1)]
    for layer in hidden[:1] + hidden[2:]:
        nn.init.kaiming_normal_(layer.weight)
    params = [*nn.Sequential(*hidden).parameters()]
    assert radius_after(StochasticGMP(params), hidden[1].weight, standing(params)) == pytest.approx(1)


def test_a_capped_embedding_still_travels_far():
    params, target = [leaf(torch.randn(EMBEDDING)), *layers()], torch.randn(EMBEDDING)
    opt = StochasticGMP(params)
    train(opt, lambda: (params[0] - target).square().sum() + standing(params)(), 3000)
    assert (params[0] - target).square().mean() < 0.01


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 40])
def test_a_run_resumes_exactly(make, saved_after):
    def build(_original):
        params = [leaf(scale * torch.randn(LAYER)) for scale in (1, 0.1, 0.1, 0.1)] + [filled((2,), 1.0)]
        return make(params), lambda: sum((param - 0.05).square().sum() for param in params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_from_format_10_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the weights that format 10's release reached after 70."""
    opt, params, later = released_run("format_10_embedding")
    train(opt, lambda: sum((param - 0.05).square().sum() for param in params), 60)
    torch.testing.assert_close([param.detach() for param in params], later)
