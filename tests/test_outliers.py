"""In a fully connected network, a few huge weights do not lengthen the steps of their whole layer."""

import math

import pytest
import torch

from tests.helpers import TRANSFORMER, all_but_still, assert_resumes_exactly, filled, push, radii, stochastic, tensors
from torch_gmp import StochasticGMP, prox

USUAL = 1 / math.sqrt(3 * 16)
NORMAL_RMS = math.sqrt(math.pi / 2)


def network(layers=3):
    return [filled((16, 16), 0.5 * USUAL) for _ in range(layers)]


def radius_after(edit, params, make=StochasticGMP, steps=260, **options):
    """Of the first tensor, once `edit` has changed it."""
    opt = all_but_still(params, make, **options)
    push(opt, params, 1, 2)
    edit(params[0].detach())
    push(opt, params, 1, steps)
    return radii(opt, params)[0]


def one_outlier(weights):
    """The rms of 256 entries becomes 2."""
    weights.zero_().view(-1)[0] = -32.0


@stochastic
def test_an_outlier_lifts_the_radius_to_twice_the_usual_scale_and_no_further(make):
    assert radius_after(one_outlier, network(), make) == pytest.approx(2 * USUAL)


@stochastic
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_a_layer_that_grows_as_a_whole_gets_half_its_rms(make, dtype):
    params = [param.detach().to(dtype).requires_grad_() for param in network()]
    assert radius_after(lambda weights: weights.fill_(-2.0), params, make) == pytest.approx(1.0)


def test_in_between_it_follows_the_mean_absolute_weight():
    def quarter(weights):
        weights.zero_()[:4] = torch.tensor([[4.0], [-4.0], [4.0], [-4.0]])

    assert radius_after(quarter, network()) == pytest.approx(NORMAL_RMS / 2)


def test_below_twice_the_usual_scale_it_follows_the_rms():
    def small_outlier(weights):
        weights.zero_()[0, 0] = 16 * 3 * USUAL

    assert radius_after(small_outlier, network()) == pytest.approx(1.5 * USUAL)


def test_a_wide_layer_gets_its_share_of_both_limits():
    def outlier(weights):
        weights.zero_()[0, 0] = 512.0

    def quarter(weights):
        weights.zero_()[:64] = 1.0

    def wide():
        return [filled((256, 256), 0.01) for _ in range(3)]

    assert radius_after(outlier, wide(), steps=100) == pytest.approx(1 / math.sqrt(3 * 256))
    assert radius_after(quarter, wide(), steps=130) == pytest.approx(NORMAL_RMS / 16)


def test_an_outlier_does_not_cut_a_radius_that_has_grown():
    params = network()
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    params[0].detach().fill_(1.0)
    push(opt, params, 1, 130)
    one_outlier(params[0].detach())
    push(opt, params, 1, 70)
    assert radii(opt, params)[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: network(layers=2), {}),
        (lambda: [filled((256,), USUAL), *network()], {}),
        (lambda: [*network(), *tensors(*TRANSFORMER)], {}),
        (lambda: [*network(1), *tensors((4, 4, 3, 3), (4, 4, 3, 3))], {}),
        (network, {"prox": prox.Box(-99, 99)}),
    ],
    ids=["two layers", "vector", "transformer", "convolutional", "constrained"],
)
def test_other_tensors_follow_their_rms(build, options):
    assert radius_after(one_outlier, build(), **options) == pytest.approx(1.0)


def test_a_head_follows_its_rms():
    params = network()
    assert radius_after(one_outlier, params[::-1], lambda _: StochasticGMP(params)) == pytest.approx(1.0)


def test_a_weight_that_is_pushed_for_good_leaves_the_others_their_short_steps():
    params = network()
    opt = StochasticGMP(params)
    for _ in range(1500):
        for param in params:
            param.grad = param.detach() - 0.5 * USUAL + torch.randn_like(param)
        params[0].grad[0, 0] = 1.0
        opt.step()
    assert params[0][0, 0] < -10
    assert radii(opt, params)[0] == pytest.approx(2 * USUAL)


@pytest.mark.parametrize("steps_before", [127, 128, 129])
def test_a_run_resumes_exactly(steps_before):
    def build(_original):
        params = network()
        return StochasticGMP(params), lambda: sum((param - 99).square().sum() for param in params)

    assert_resumes_exactly(build, steps_before)
