"""The radii of a deep convolutional network: of outsized layers, shrinking weights and biases that start at zero."""

import pytest
import torch

from tests.helpers import assert_resumes_exactly, filled, leaf, radius_after, released_run, standing, stochastic, train
from torch_gmp import StochasticGMP, prox

KERNEL = (2, 4, 2, 2)  # a fan-in of 16


def kernels(count):
    return [filled(KERNEL, 0.1) for _ in range(count)]


@stochastic
@pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])
@pytest.mark.parametrize(
    ("shape", "rms", "radius"),
    [
        ((10, 64), 1.0, 0.2),  # an embedding: twice the usual rms
        ((10, 4), 1.0, 0.4),  # few inputs: rows twice the usual length
        ((1024, 64), 1.0, 0.2),  # still a table of classes
        ((1025, 64), 1.0, 1.0),  # a vocabulary
        ((1025, 64), 100.0, 2.0),  # a wide mapping network: twice a vocabulary's usual rms
        ((1025, 16, 2, 2), 1.0, 0.2),  # a kernel is no vocabulary
        ((10, 64), 0.15, 0.15),
        ((10, 4), 0.3, 0.3),
        ((10, 1), 1.0, 1.0),  # no layer
        ((10,), 5.0, 0.5),
    ],
)
def test_only_a_layer_far_above_both_usual_scales_is_capped_and_stays_so(make, setup, shape, rms, radius):
    params = [filled(shape, rms), *kernels(4)]
    opt = make(params, prox=setup)
    assert radius_after(opt, params[0], standing(params)) == pytest.approx(radius)
    assert radius_after(opt, params[0], standing(params), 60) == pytest.approx(radius)


@pytest.mark.parametrize(
    ("others", "setup"),
    [([KERNEL] * 2, None), ([KERNEL] * 4, prox.Box(-9, 9))],
    ids=["shallow", "constrained"],
)
def test_other_networks_keep_the_whole_first_radius(others, setup):
    params = [filled((10, 64), 1.0), *(filled(shape, 0.1) for shape in others)]
    opt = StochasticGMP(params, prox=setup)
    assert radius_after(opt, params[0], lambda: sum(param.square().sum() for param in params), 300) == pytest.approx(1)
    assert params[0].abs().max() < 0.3


@stochastic
@pytest.mark.parametrize(("shape", "first"), [(KERNEL, 0.1), ((2,), 0.01)])
def test_a_radius_follows_its_weights_down_to_a_twentieth_and_back(make, shape, first):
    params = [filled(shape, 0.1), *kernels(4)]
    opt = make(params)
    train(opt, standing(params), 1)
    for rms, steps, share in ((0.05, 4, 0.98), (0.05, 160, 0.5), (0.0, 480, 0.05), (0.1, 4, 1.0)):
        params[0].data.fill_(rms)
        assert radius_after(opt, params[0], standing(params), steps) == pytest.approx(share * first)


@stochastic
@pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])
@pytest.mark.parametrize("gains", [0, 5])
def test_a_bias_that_starts_at_zero_steps_like_the_layers_and_stays_so(make, setup, gains):
    params = [filled((2,), 0.0), *kernels(4), *(filled((2,), 1.0) for _ in range(gains))]
    opt = make(params, prox=setup)
    assert radius_after(opt, params[0], standing(params)) == pytest.approx(0.1)
    assert radius_after(opt, params[0], standing(params), 40) == pytest.approx(0.1)
    params[0].data.fill_(5.0)
    assert radius_after(opt, params[0], standing(params), 4) == pytest.approx(0.5)


def test_in_a_group_without_layers_a_bias_that_starts_at_zero_steps_like_the_gains():
    vectors, layers = [filled((2,), 0.0), filled((2,), 3.0)], kernels(4)
    opt = StochasticGMP([{"params": vectors}, {"params": layers}])
    assert radius_after(opt, vectors[0], standing(vectors + layers), 40) == pytest.approx(0.3)
    assert opt.state[vectors[1]]["radius"] == pytest.approx(0.3)


def test_in_a_shallow_network_a_bias_that_starts_at_zero_gets_a_tenth():
    params = [filled((2,), 0.0), *kernels(3)]
    assert radius_after(StochasticGMP(params), params[0], standing(params), 40) == pytest.approx(0.01)


def test_a_bias_whose_radius_has_fallen_still_travels_far():
    bias, layers = filled((2,), 0.1), kernels(4)
    opt = StochasticGMP([bias, *layers])
    train(opt, standing([bias, *layers]), 1)
    bias.data.zero_()
    assert radius_after(opt, bias, standing([bias, *layers]), 700) == pytest.approx(0.01 / 20)
    train(opt, lambda: (bias - 1).square().sum() + standing(layers)(), 3000)
    assert bias.tolist() == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(
    ("shapes", "convolutional"),
    [
        ([(3, 2, 5)] * 4, True),
        ([(3, 2, 41), (3, 2, 1), (4, 5), (4, 5)], True),
        ([(3, 2, 5)] * 3, False),
        ([(3, 2, 5), (4, 5), (4, 5), (4, 5)], False),
        ([(3, 2, 64)] * 4, False),
        ([KERNEL, (1, 1, 8), (1, 5, 8), (8, 8), (8, 8)], False),
    ],
    ids=["1-D kernels", "beside matrices", "shallow", "a single one", "stacked matrices", "vision transformer"],
)
def test_which_three_dimensional_tensors_make_a_network_convolutional(shapes, convolutional):
    params = [filled((3,), 1.0), *(filled(shape, 0.1) for shape in shapes)]
    radius = radius_after(StochasticGMP(params), params[0], standing(params))
    assert radius == pytest.approx(0.1 if convolutional else 1)


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 40])
def test_a_run_resumes_exactly(make, saved_after):
    def build(_original):
        params = [leaf(scale * torch.randn(KERNEL)) for scale in (10, 0.1, 0.1, 0.1)] + [filled((2,), 0.0)]
        return make(params), lambda: sum((param - 0.05).square().sum() for param in params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_from_format_6_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the weights that format 6's release reached after 70."""
    opt, params, later = released_run("format_6_deep")
    train(opt, lambda: sum(param.square().sum() for param in params), 60)
    torch.testing.assert_close([param.detach() for param in params], later)


def test_a_run_whose_zeroed_bias_began_with_a_falling_radius_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the weights that its release reached after 70."""
    opt, params, later = released_run("format_10_zeroed_bias")
    train(opt, lambda: sum((param - 0.05).square().sum() for param in params), 60)
    torch.testing.assert_close([param.detach() for param in params], later)
