"""A network whose slope keeps holding gets a limit on its lr."""

import copy

import pytest
import torch

from tests.helpers import TRANSFORMER, Fresh, assert_resumes_exactly, leaf, lr_used, push, set_bounces, train
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic import chasing
from torch_gmp._stochastic.rule import Pace

LAYERS = [(24, 24)] * 3
ONE_OUTPUT = [*LAYERS, (1, 24), (1,)]
KERNEL = (8, 8, 3, 3)


def network(shapes=LAYERS):
    return [leaf(0.1 * torch.randn(shape)) for shape in shapes]


def drift(opt, held, steps):
    """Steps along a gradient whose slope holds by about `held`. The momentum keeps a third of the noise's variance."""

    def closure():
        for param in opt.param_groups[0]["params"]:
            param.grad = held**0.5 + (3 * (1 - held)) ** 0.5 * torch.randn_like(param)

    for _ in range(steps):
        opt.step(closure)


@pytest.mark.parametrize(
    ("mean_hold", "holds", "limit"),
    [(-1, 0, 1), (0.12, 5, 1), (0.24, 0, 0.5), (1, 0, 0.25), (0, 20, 0.5**0.5), (0, 35, 0.5), (0.4, 35, 0.3)],
)
def test_the_lower_of_two_limits_holds(mean_hold, holds, limit):
    assert chasing.limited(1.0, Pace(mean_hold=mean_hold, holds=holds), 10**6, False) == pytest.approx(limit)


@pytest.mark.parametrize(
    ("mean_hold", "k", "share"),
    [
        (0.5, 1, 1),
        (0.5, 1000, 1),
        (0.5, 2000, 0.5),
        (0.5, 10**6, 0.25),
        (0.275, 4000, 0.5),
        (0.2, 4000, 1),
        (-1, 4000, 1),
    ],
)
def test_a_network_with_one_output_slows_further_in_a_late_and_firm_chase(mean_hold, k, share):
    pace = Pace(mean_hold=mean_hold)
    assert chasing.limited(1.0, pace, k, True) == pytest.approx(share * chasing.limited(1.0, pace, k, False))


@pytest.mark.parametrize(
    ("shapes", "options", "used"),
    [
        (ONE_OUTPUT, {}, 0.125),
        (ONE_OUTPUT, {"fused": True}, 0.125),
        (ONE_OUTPUT, {"lr": 0.2}, 0.125),
        (ONE_OUTPUT, {"lr": 0.1}, 0.1),
        ([*LAYERS, (2, 24), (2,)], {}, 0.25),
        ([(1, 24), *LAYERS], {}, 0.25),
        ([*[KERNEL] * 4, (1, 24)], {}, 0.25),
    ],
    ids=["one output", "fused", "slowed a little", "slowed enough", "two outputs", "not last", "convolutional"],
)
def test_the_last_layer_tells_which_networks_slow_further(shapes, options, used):
    opt = StochasticGMP(network(shapes), **options)
    drift(opt, 0.9, 300)
    opt.param_groups[0]["updates"] = 1999
    drift(opt, 0.9, 1)
    assert lr_used(opt) == pytest.approx(used)


@pytest.mark.parametrize(("lr", "used"), [(0.1, 0.1), (0.4, 0.25), (1.0, 0.25), (2.0, 0.5)])
def test_a_player_is_not_slowed_twice(lr, used):
    opt = StochasticGMP(network(), lr=lr)
    drift(opt, 0.9, 300)
    assert lr_used(opt) == pytest.approx(used)


@pytest.mark.parametrize(
    ("shapes", "options"),
    [(LAYERS, {}), (LAYERS, {"fused": True}), (LAYERS, {"maximize": True}), ([KERNEL] * 4, {})],
    ids=["plain", "fused", "max player", "deep convolutional"],
)
def test_the_limit_starts_after_the_warm_up_and_lifts_when_the_slope_stops_holding(shapes, options):
    opt = StochasticGMP(network(shapes), **options)
    drift(opt, 0.9, 120)
    assert lr_used(opt) == pytest.approx(1)
    drift(opt, 0.9, 180)
    assert lr_used(opt) == pytest.approx(0.25)
    for step in range(600):
        push(opt, opt.param_groups[0]["params"], (1, 1, -1, -1)[(step + 3) % 4], 1)
    assert lr_used(opt) == pytest.approx(1)


def test_a_slope_that_holds_weakly_halves_the_step_in_the_end():
    opt = StochasticGMP(network())
    drift(opt, 0.2, 300)
    assert lr_used(opt) > 0.8
    drift(opt, 0.2, 1700)
    assert lr_used(opt) == pytest.approx(0.5)


@pytest.mark.parametrize("held", [0.0, 1.0], ids=["noise alone", "a straight run"])
def test_other_slopes_keep_the_whole_step(held):
    opt = StochasticGMP(network())
    drift(opt, held, 400)
    assert lr_used(opt) == pytest.approx(1)


def test_a_calmed_bounce_keeps_the_whole_step():
    opt = StochasticGMP(network())
    drift(opt, 0.9, 100)
    for _ in range(20):
        set_bounces(opt, 300.0)
        drift(opt, 0.9, 4)
    assert lr_used(opt) == pytest.approx(1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: StochasticGMP(network(LAYERS[:2])),
        lambda: StochasticGMP(network([KERNEL] * 3)),
        lambda: StochasticGMP(network(TRANSFORMER)),
        lambda: StochasticGMP(network(), prox=prox.Box(-1e6, 1e6)),
        lambda: Fresh(network(), check_closure=False),
    ],
    ids=["two layers", "shallow convolutional", "transformer", "constrained", "fresh"],
)
def test_other_groups_keep_the_whole_step(build):
    opt = build()
    drift(opt, 0.9, 200)
    assert lr_used(opt) == pytest.approx(1)


@pytest.mark.parametrize(("shapes", "updates"), [(LAYERS, 200), (ONE_OUTPUT, 2000)], ids=["early", "late"])
def test_a_slowed_run_resumes_exactly(shapes, updates):
    def build(original):
        params = network(shapes)
        opt = StochasticGMP(params)
        if original:
            drift(opt, 0.9, 200)
            assert lr_used(opt) < 0.5
            opt.param_groups[0]["updates"] = updates
        return opt, lambda: sum(param.square().sum() for param in params)

    assert_resumes_exactly(build, 0)


def test_a_network_from_format_11_takes_up_the_rule():
    opt = StochasticGMP(network())
    train(opt, lambda: sum(param.sum() for param in opt.param_groups[0]["params"]), 100)
    saved, unbroken = opt.state_dict(), copy.deepcopy(opt)
    (group,) = saved["param_groups"]
    group.update(format_version=11, next_M=group["next_M"][: Pace._fields.index("mean_hold")])
    opt.load_state_dict(saved)
    for run in (opt, unbroken):
        torch.manual_seed(0)
        drift(run, 0.9, 100)
    assert lr_used(opt) == lr_used(unbroken) < 0.5
