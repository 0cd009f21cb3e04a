"""A bounce that lasts raises the momentum, and then shortens the steps."""

import copy

import numpy as np
import pytest
import torch

from tests import transcriptions
from tests.helpers import TRANSFORMER, Fresh, assert_resumes_exactly, leaf, lr_used, push, set_bounces, tensors, train
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic import bounces
from torch_gmp._stochastic.rule import Pace


def count(opt):
    return Pace(*opt.state_dict()["param_groups"][0]["next_M"]).bounces


def reverse(opt, size, steps):
    for _ in range(steps // 2):
        for sign in (1, -1):
            push(opt, opt.param_groups[0]["params"], sign * size, 1)


def momentum_and_step_share(opt):
    """Read from what one more step does."""
    (x,) = opt.param_groups[0]["params"]
    before = opt.state[x]["momentum"][0].item()
    push(opt, [x], 0, 1)
    return opt.state[x]["momentum"][0].item() / before, lr_used(opt)


def badly_conditioned(size, condition):
    rotation = torch.linalg.qr(torch.randn(size, size)).Q
    return rotation * condition ** -torch.linspace(0, 1, size) @ rotation.T


def test_the_momentum_rises_first_then_the_step_falls_to_a_floor_and_both_come_back():
    opt = StochasticGMP(params := tensors(3))
    reverse(opt, 1, 100)
    assert momentum_and_step_share(opt) == pytest.approx((0.5, 1))
    reverse(opt, 1, 400)
    momentum, share = momentum_and_step_share(opt)
    assert (0.8 < momentum < 0.9, share) == (True, pytest.approx(1))
    reverse(opt, 1, 2400)
    assert momentum_and_step_share(opt) == pytest.approx((0.97, 0.1))
    push(opt, params, 1, 60)
    assert momentum_and_step_share(opt) == pytest.approx((0.5, 1))


@pytest.mark.parametrize(("scale", "lr", "maximize"), [(1e-6, 1, False), (1e6, 1, True), (1, 0.001, False)])
def test_the_count_ignores_the_scale_of_the_loss_and_of_the_step(scale, lr, maximize):
    usual, changed = StochasticGMP(tensors(3)), StochasticGMP(tensors(3), maximize=maximize)
    changed.param_groups[0]["lr"] = lr
    reverse(usual, 1, 200)
    reverse(changed, scale, 200)
    assert count(changed) == pytest.approx(count(usual), rel=1e-3)
    assert count(usual) > bounces.IGNORED


def test_a_bounce_far_smaller_than_the_metric_does_not_count():
    opt = StochasticGMP(tensors(3))
    reverse(opt, 1, 40)
    assert count(opt) > 0
    reverse(opt, 1e-3, 200)
    assert count(opt) == 0


@pytest.mark.parametrize("size", [1, 100])
def test_noise_leaves_the_momentum_alone(size):
    opt = StochasticGMP([x := leaf(torch.randn(size))])
    for _ in range(100):
        train(opt, lambda: (x - 1 - torch.randn(size)).square().sum(), 12)
        assert count(opt) < bounces.IGNORED / 2


@pytest.mark.parametrize("begun", [False, True])
def test_a_partial_reversal_as_in_a_gan_with_a_large_batch_keeps_a_count_going_but_starts_none(begun):
    opt = StochasticGMP([x := leaf(torch.randn(100))])
    reverse(opt, 1, 8)
    set_bounces(opt, 50.0 if begun else 0.0)
    for step in range(800):
        x.grad = (-1) ** step + 0.45 * torch.randn(100)  # `Test.held` is about -1.9
        opt.step()
    assert count(opt) > 50 if begun else count(opt) < 1


def test_a_partial_reversal_starts_a_count_once_the_gradient_has_faded():
    opt = StochasticGMP([x := leaf(torch.randn(100))])
    reverse(opt, 6, 200)
    set_bounces(opt, 0.0)
    for step in range(200):
        x.grad = (-1) ** step + 0.3 * torch.randn(100)  # `Test.held` is about -2.35
        opt.step()
    assert count(opt) > 10


def test_a_fresh_step_counts_no_bounce():
    opt = Fresh([x := leaf([1.0, 2.0])])
    train(opt, lambda: (x - 1.5).abs().sum(), 300)
    assert count(opt) == 0


@pytest.mark.parametrize("shapes", [[(2, 2, 3, 3)] * 2, TRANSFORMER], ids=["convolutional", "transformer"])
def test_a_group_with_the_short_memory_counts_no_bounce(shapes):
    opt = StochasticGMP(tensors(*shapes))
    reverse(opt, 1, 40)
    assert count(opt) == 0


def test_a_group_whose_rate_drops_to_zero_in_a_bounce_waits():
    opt = StochasticGMP([{"params": tensors(3)}, {"params": tensors(3)}])
    reverse(opt, 1, 202)
    push(opt, opt.param_groups[0]["params"], 1, 1)
    before, opt.param_groups[0]["lr"] = count(opt), 0.0
    reverse(opt, -1, 40)
    assert count(opt) == pytest.approx(before + 1.5)  # from the test of the last stride


@pytest.mark.parametrize("calmed", [True, False])
def test_a_badly_conditioned_kink_is_solved_only_if_its_bounce_is_calmed(calmed, monkeypatch):
    if not calmed:
        monkeypatch.setattr(bounces, "next_count", lambda *_: 0.0)
    design, solution = torch.randn(100, 20) @ badly_conditioned(20, 100), torch.randn(20)
    opt = StochasticGMP([x := leaf(torch.randn(20))])
    train(opt, lambda: (design @ (x - solution)).abs().mean(), 2500)
    error = (x - solution).norm() / solution.norm()
    assert error < 0.005 if calmed else error > 0.05


@pytest.mark.parametrize(("size", "after"), [(1e-2, 500 - 5 * 2.5), (1, 40 + 460 / 2**5)])
def test_a_slope_that_holds_lowers_the_count_slowly_if_it_is_gentle_and_by_halves_if_it_is_steep(size, after):
    opt = StochasticGMP(params := tensors(3))
    reverse(opt, 1, 100)
    push(opt, params, size, 40)
    set_bounces(opt, 500.0)
    push(opt, params, size, 20)
    assert count(opt) == pytest.approx(after, abs=0.1)


def test_a_solved_lagrangian_is_not_thrown_off_its_solution():
    curvature, constraints = badly_conditioned(30, 100), torch.randn(15, 30) / 30**0.5
    solution, multipliers = torch.randn(30), torch.randn(15)
    slope, slack = -multipliers.relu() @ constraints, (-multipliers).relu()
    x, y = leaf(torch.randn(30)), leaf(torch.zeros(15))
    opts = StochasticGMP([y], maximize=True, prox=prox.NonNegative()), StochasticGMP([x])

    def lagrangian():
        off = x - solution
        return off @ curvature @ off / 2 + slope @ off + y @ (constraints @ off - slack)

    counts = []
    for step in range(4000):
        for opt in opts:
            train(opt, lagrangian, 1)
        if step >= 2000 and step % 20 == 0:
            counts.append(count(opts[1]))
            with opts[1].averaged():
                assert (x - solution).norm() < 0.002 * solution.norm()
    assert max(counts) > bounces.IGNORED


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("shape", [(3,), (2, 40)])
def test_a_whole_rise_and_fall_matches_the_transcription(shape):
    steps = np.arange(1601)
    sizes = np.select([steps < 1200, steps < 1300], [1.0, 0.1], 0.0) * (-1) ** steps + (steps >= 1300)
    pull = torch.randn(shape)
    grads = [size * pull + 0.01 * torch.randn(shape) for size in sizes]
    opt, counts = StochasticGMP([x := leaf(torch.randn(shape))]), []
    rule = transcriptions.minibatch_rule(lambda _, k: [grads[k].numpy()], [x.detach().numpy().copy()], 1600, False)
    for grad, (w, _, M) in zip(grads[1:], rule, strict=True):
        x.grad = grad
        opt.step()
        np.testing.assert_allclose([*x.detach().flatten(), opt.param_groups[0]["M"]], [*w[0].flat, *M], atol=1e-8)
        counts.append(Pace(*opt.param_groups[0]["next_M"]).bounces)
    assert counts[-1] < bounces.MOMENTUM_RISEN < max(counts)


@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("path", ["fast", "C++"])
def test_each_path_equals_the_plain_one_at_a_high_momentum(path):
    """The last tensor joins late, so that its momentum's bias shows."""
    params = tensors((3, 4), (5, 40), (300, 301), (5,))
    opts = StochasticGMP(params, fused=path != "fast"), StochasticGMP(copy.deepcopy(params), prox=prox.Unconstrained())
    for step in range(14):
        grads = [torch.randn_like(param) + (-1) ** step for param in params[: -1 if step < 5 else None]]
        for opt in opts:
            for param, grad in zip(opt.param_groups[0]["params"], grads, strict=False):
                param.grad = grad.clone()
            opt.step()
            if step == 2:
                set_bounces(opt, 500.0)
    for key in ("params", "next_M"):
        torch.testing.assert_close(*(opt.param_groups[0][key] for opt in opts), rtol=1e-8, atol=1e-12)
    assert count(opts[0]) > bounces.MOMENTUM_RISEN


@pytest.mark.parametrize("saved_after", [200, 202])
def test_a_run_resumes_exactly_while_its_momentum_rises(saved_after):
    built = []

    def build(_original):
        built.append(opt := StochasticGMP([x := leaf(torch.randn(3))]))
        return opt, lambda: (-1) ** opt.diagnostics().steps * x.sum()

    assert_resumes_exactly(build, saved_after)
    assert count(built[-1]) > bounces.IGNORED
