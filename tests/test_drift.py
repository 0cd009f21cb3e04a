"""Late in a run, a network's radii do not follow the drift that noise gives its weights."""

import math
from unittest import mock

import pytest
import torch

from tests.helpers import (
    TRANSFORMER,
    all_but_still,
    assert_resumes_exactly,
    filled,
    push,
    radii,
    skip_to,
    stochastic,
    tensors,
)
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic import drift

START = 0.125
LATE = 8000  # four times the steps for which a radius follows drift, so that half of the scale counts


def network(layers=3):
    return [filled((16, 16), START) for _ in range(layers)]


def radii_at(step, params, rms=4.0, make=StochasticGMP, **options):
    """Once all weights have jumped to `rms` at that step."""
    opt = all_but_still(params, make, **options)
    push(opt, params, 1, 2)
    skip_to(opt, step)
    for param in params:
        param.detach().fill_(rms)
    push(opt, params, 1, 1)
    return radii(opt, params)


@stochastic
@pytest.mark.parametrize(("step", "radius"), [(1984, 2.0), (LATE, 1.0), (4 * LATE, 0.5)])
def test_the_part_of_the_rms_that_a_radius_grows_to_falls_like_the_root_of_the_step(make, step, radius):
    *_, head, bias = radii_at(step, [*network(), filled((16,), START)], make=make)
    assert [head, bias] == pytest.approx([radius, radius])


def test_the_limit_from_the_mean_absolute_weight_falls_alike():
    params = network()
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    params[0].detach().zero_()[:4] = 4.0
    skip_to(opt, LATE - 32)
    push(opt, params, 1, 33)
    assert radii(opt, params)[0] == pytest.approx(math.sqrt(math.pi / 2) / 4)


@pytest.mark.parametrize("others", [TRANSFORMER, [(4, 4, 3, 3)] * 2], ids=["transformer", "convolutional"])
def test_it_holds_for_networks_that_share_weights(others):
    assert radii_at(LATE, [*network(1), *tensors(*others)])[0] == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("layers", "options"), [(2, {}), (3, {"prox": prox.Box(-99, 99)})], ids=["two layers", "constrained"]
)
def test_other_radii_still_grow_to_half_the_rms(layers, options):
    assert radii_at(LATE, network(layers), **options) == pytest.approx([2.0] * layers)


@pytest.mark.parametrize(
    ("starts", "step", "radius"),
    [
        ([1 / 4] * 3, 15 * 2000, 2.0),
        ([1 / 4] * 3, 16 * LATE, 1.0),
        ([1 / 8, 1 / 4, 1 / 8], 16 * LATE, 1.0),
        ([1 / 4, 1, 1 / 4], LATE, 1.0),
        ([0.6] * 3, LATE, 1.0),
    ],
)
def test_a_network_that_starts_small_throughout_follows_its_weights_for_longer(starts, step, radius):
    params = [filled((16, 16), start / math.sqrt(3 * 16)) for start in starts]
    assert radii_at(step, params)[-1] == pytest.approx(radius)


def test_a_wide_networks_share_is_no_small_start():
    params = [filled((400, 400), 1 / math.sqrt(3 * 400)) for _ in range(3)]
    assert radii_at(LATE, params)[-1] == pytest.approx(math.sqrt(64 / 400))


def test_a_group_of_biases_beside_the_layers_follows_the_rule():
    bias = filled((16,), START)
    params = [bias, *network()]
    assert radii_at(LATE, params, make=lambda _: StochasticGMP([{"params": [bias]}, {"params": params[1:]}]))[0] == 1


def test_a_radius_that_has_grown_is_not_cut():
    params = network()
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    params[-1].detach().fill_(1.0)
    push(opt, params, 1, 60)
    skip_to(opt, 100 * LATE)
    push(opt, params, 1, 8)
    assert radii(opt, params)[-1] == pytest.approx(0.5)


def test_weights_that_grow_like_the_root_of_the_step_leave_the_radius_level():
    params = network()
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    for step in (2000, 4000, LATE, 100_000):
        skip_to(opt, step)
        params[-1].detach().fill_(math.sqrt(step / 2000))
        push(opt, params, 1, 1)
        assert radii(opt, params)[-1] == pytest.approx(0.5)


def test_a_far_solution_is_still_reached_late_in_a_run():
    torch.manual_seed(0)
    params = network()
    opt = StochasticGMP(params)
    push(opt, params, 0, 2)
    skip_to(opt, LATE)
    for _ in range(1000):
        for param in params:
            param.grad = param.detach() - 100 + torch.randn_like(param)
        opt.step()
    assert [param.mean().item() for param in params] == pytest.approx([100] * 3, rel=0.05)


@pytest.mark.parametrize(("idle_grad", "radius"), [(lambda _: None, 2.0), (torch.zeros_like, 1.0)], ids=["None", "0"])
def test_steps_with_a_zero_gradient_count_and_those_with_none_do_not(idle_grad, radius):
    params = network()
    opt = all_but_still(params)
    with mock.patch.object(drift, "FOLLOWED_STEPS", 100):
        push(opt, params, 1, 96)
        for param in params:
            param.grad = idle_grad(param)
        for _ in range(304):
            opt.step()
        for param in params:
            param.detach().fill_(4.0)
        push(opt, params, 1, 1)
    assert radii(opt, params)[-1] == pytest.approx(radius)


def test_a_run_resumes_exactly():
    def build(_original):
        params = network()
        return StochasticGMP(params), lambda: sum((param - 99).square().sum() for param in params)

    with mock.patch.object(drift, "FOLLOWED_STEPS", 50):
        assert_resumes_exactly(build, 127)
