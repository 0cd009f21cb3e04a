import copy
import math

import numpy as np
import pytest
import torch
from torch._dynamo.utils import counters
from torch.utils._python_dispatch import TorchDispatchMode

from examples.common.classes import ByClass, class_losses
from examples.common.images import load_named
from examples.common.networks import mlp
from scripts.speed.scaling import memory_of
from tests import transcriptions
from tests.helpers import (
    ROOT,
    Fresh,
    assert_identical,
    closure_of,
    every_optimizer,
    filled,
    leaf,
    oddly_laid_out,
    players,
    push,
    radius_after,
    regression,
    set_bounces,
    snapshot,
    standing,
    step_towards,
    stochastic,
    train,
)
from torch_gmp import GMP, StochasticGMP, _native, prox
from torch_gmp._stochastic import kernels, packed
from torch_gmp.prox import _host


@pytest.mark.usefixtures("float64")
@stochastic
@pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])
def test_steps_match_the_transcription(make, setup):
    A, noise, u, v = torch.randn(3, 4), torch.randn(161, 3) + 9, leaf(0.005 * torch.randn(3)), leaf(torch.randn(4))
    shake = torch.randn(161, 4)
    opt, starts = make(players(u, v, setup, setup)), [u.detach().numpy().copy(), v.detach().numpy().copy()]

    def g(points, k):
        return [A.numpy() @ points[1] + noise[k].numpy() + points[0], shake[k].numpy() - points[0] @ A.numpy()]

    for k, (w, mean, M) in enumerate(transcriptions.minibatch_rule(g, starts, 160, make is Fresh), start=1):
        train(opt, lambda k=k: u @ A @ v + noise[k] @ u - shake[k] @ v + u @ u / 2, 1)
        np.testing.assert_allclose(torch.cat([u, v]).detach(), np.concatenate(w), atol=1e-9)
        np.testing.assert_allclose([group.M for group in opt.diagnostics().groups], M)
        with opt.averaged():
            np.testing.assert_allclose(torch.cat([u, v]).detach(), np.concatenate(mean), atol=1e-9)
    assert max(M) > transcriptions.FIRST_M
    assert opt.state[u]["radius"] > transcriptions.rms(starts[0])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])
@pytest.mark.parametrize("width", [31, 32, 100, 600])
def test_a_wide_matrix_matches_the_transcription(setup, width):
    inputs, targets, weights = torch.randn(161, 5, width) + 1, torch.randn(161, 5, 3), leaf(torch.randn(3, width) / 10)
    inputs[::3, :, :20] = 0
    opt = StochasticGMP([weights], prox=setup)

    def g(points, k):
        return [(inputs[k].numpy() @ points[0].T - targets[k].numpy()).T @ inputs[k].numpy()]

    for k, (w, _, M) in enumerate(transcriptions.minibatch_rule(g, [weights.detach().numpy()], 160, False), start=1):
        train(opt, lambda k=k: (inputs[k] @ weights.T - targets[k]).square().sum() / 2, 1)
        np.testing.assert_allclose(weights.detach(), w[0], atol=1e-9)
        np.testing.assert_allclose(opt.diagnostics().groups[0].M, M[0])
    assert opt.param_groups[0]["next_M"][1] < 2


def assert_matches_plain_path(shapes, steps, bounces=0.0, **options):
    fast = oddly_laid_out(
        torch.randn(shape, dtype=torch.float64) * 10 ** (-i % 3 - 2) for i, shape in enumerate(shapes)
    )
    plain = copy.deepcopy(fast)
    opts = StochasticGMP(fast, **options), StochasticGMP(plain, prox=prox.Unconstrained(), **options | {"fused": False})
    for step in range(steps):
        step_towards(opts, [torch.randn_like(param) for param in fast], with_third=step % 3 != 0)
        if bounces and step == 2:
            for opt in opts:
                set_bounces(opt, bounces)
    results = [snapshot(opt) for opt in opts]
    for key in ("weights", "state"):
        torch.testing.assert_close(results[0][key], results[1][key])
    assert pytest.approx(opts[1].diagnostics().groups[0].M) == opts[0].diagnostics().groups[0].M


@pytest.mark.parametrize("extrapolation", ["past", "fresh"])
@pytest.mark.parametrize("options", [{}, {"maximize": True, "weight_decay": 0.3, "average": False, "lr": 0.5}])
@pytest.mark.parametrize("amsgrad_devices", [("cpu",), ()], ids=["a CPU", "other devices"])
@pytest.mark.parametrize("second", [(7,), (7, 1, 1, 1)], ids=["long memory", "short memory"])
def test_the_fast_path_equals_the_plain_one(monkeypatch, extrapolation, options, amsgrad_devices, second):
    monkeypatch.setattr(kernels, "AMSGRAD_DEVICES", amsgrad_devices)
    monkeypatch.setattr(packed, "SMALL", 100)
    monkeypatch.setattr(packed, "CPU_CHUNK", 160)
    shapes = [(5, 6, 4, 3), second, (33,), (), (8, 8), (90,), (0,), (25, 20), (3,)]
    shapes += [(1, 70), (0, 70), (1, 70), (7, 70), (2, 200), (3, 70)]  # wide
    assert_matches_plain_path(shapes, 14, extrapolation=extrapolation, **options)


@pytest.mark.parametrize("extrapolation", ["past", "fresh"])
@pytest.mark.parametrize(
    "shapes",
    [
        [(5, 6, 4, 3), (3, 5)],  # a tensor that is stepped in place borrows the buffer that holds a bundle's gradients
        [(2, 3, 2, 2), (7,), (3, 5)],  # one bundle has the buffers to itself, though its members change
        [(2, 3, 2, 2), (1, 70), (2, 40), (3, 5)],  # each wide matrix is alone with its width
    ],
    ids=str,
)
def test_blocks_that_share_work_buffers_equal_the_plain_path(monkeypatch, extrapolation, shapes):
    monkeypatch.setattr(packed, "SMALL", 100)
    assert_matches_plain_path(shapes, 14, extrapolation=extrapolation, weight_decay=0.3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_lr_that_decays_to_nothing_leaves_the_weights_at_rest(dtype):
    x = leaf(torch.randn(3, 70, dtype=dtype))
    opt = StochasticGMP([x])
    schedule, path = torch.optim.lr_scheduler.ExponentialLR(opt, 1e-4), []
    while opt.param_groups[0]["lr"]:
        train(opt, lambda: x.square().sum(), 1)
        schedule.step()
        path.append(x.detach().clone())
    assert not torch.equal(path[0], path[1])
    assert torch.equal(path[20], path[-1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # inside torch's compiler
def test_the_path_through_torch_compile_equals_the_plain_one(monkeypatch):
    monkeypatch.setattr(_native, "suits", lambda _: False)  # as on other devices
    monkeypatch.setattr(packed, "SMALL", 100)
    # Bounces raise the momentum, and a second kernel shortens the metric's memory. One test compiles once for all.
    for second, bounces in (((70,), 0.0), ((70,), 500.0), ((70, 1, 1, 1), 0.0)):
        shapes = [(5, 6, 4, 3), second, (33,), (2, 70), (90,)]
        assert_matches_plain_path(shapes, 9, bounces, fused=True, maximize=True)
    assert counters["inductor"]["fxgraph_cache_hit"] == counters["inductor"]["fxgraph_cache_miss"] == 0


@pytest.mark.usefixtures("float64")
@every_optimizer
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_bilinear_game_converges_where_descent_ascent_diverges(make, start):
    A, solution = torch.tensor([[1.0, 0.3], [-0.2, 0.8]]), torch.tensor([0.5, -0.3, 0.2, 0.4])

    def run(build, steps):
        u, v = leaf([start, start]), leaf([start, start])
        opt = build([{"params": [u]}, {"params": [v], "maximize": True}])
        train(opt, lambda: (u - solution[:2]) @ A @ (v - solution[2:]), steps)
        return opt, lambda: (torch.cat([u, v]) - solution).norm()

    assert run(lambda groups: torch.optim.SGD(groups, lr=0.2), 300)[1]() > 10
    opt, distance = run(make, {GMP: 300, Fresh: 750, StochasticGMP: 1250}[make])
    assert distance() < 0.5  # StochasticGMP's last iterate circles at a few strides, also without noise
    with opt.averaged():
        assert distance() < 0.01


@pytest.mark.parametrize(("loss", "lead"), [(lambda u, v: u @ v, 2), (lambda u, v: u.abs().sum() - v.abs().sum(), 1)])
def test_the_lead_is_long_in_a_rotation_and_short_at_a_kink(loss, lead):
    u, v = leaf(torch.randn(8)), leaf(torch.randn(8))
    opt = StochasticGMP(players(u, v))
    train(opt, lambda: loss(u, v), 300)
    assert [group["next_M"][1] for group in opt.param_groups] == pytest.approx([lead, lead], abs=0.1)


@stochastic
@pytest.mark.parametrize(
    ("others", "shape", "radius"),
    [
        ({}, (1, 1600), 0.01),
        ({(3,): 0.5}, (1, 1600), 0.5),
        ({(3, 4): 0.5, (3,): 1.0, (2,): 0.25, (2, 2): 0.0}, (1600,), 0.5),
        ({(3, 4): 0.5}, (1600, 1), 0.5),
        ({(3, 4): 0.5, (0, 4): 1.0, (4, 0): 1.0}, (1, 1600), 0.05),
        ({(3, 4): 500.0}, (1, 1600), 50),
        ({(3, 1, 2, 2): 0.5, (3, 9): 1.0, (3, 1): 0.25}, (2, 100, 4, 4), 0.05),
    ],
)
def test_a_tensor_of_zeros_takes_its_radius_from_its_group(make, others, shape, radius):
    params = [leaf(torch.zeros(shape)), *(leaf(torch.full(size, rms)) for size, rms in others.items())]
    opt = make(params)
    train(opt, lambda: sum(param.sum() for param in params), 1)
    assert opt.state[params[0]]["radius"] == pytest.approx(radius)


@stochastic
@pytest.mark.parametrize(
    ("shape", "others", "setup", "radius"),
    [
        ((3, 16), [(2, 1600)], None, 0.1),
        ((3, 16), [(2, 64)], None, 0.04),
        ((3, 16), [(2, 4), (2, 4), (2, 1600)], None, 0.02),
        ((3, 16), [(2, 1600)], prox.NonNegative(), 0.02),
        ((1600, 16), [(16, 1600)], None, 0.02),  # LoRA's pair
        ((3, 1, 4, 4), [(2, 1600)], None, 0.02),
    ],
)
def test_a_zeroed_head_with_few_inputs_gets_a_larger_radius(make, shape, others, setup, radius):
    params = [leaf(torch.zeros(shape)), *(filled(size, 0.02) for size in others)]
    assert radius_after(make(params, prox=setup), params[0], standing(params)) == pytest.approx(radius, rel=1e-3)


@stochastic
@pytest.mark.parametrize(
    ("shape", "others", "setup", "radius"),
    [
        ((3, 1, 4, 4), [(1, 1600)], None, 0.1),
        ((3, 16), [(1, 1600)], prox.Unconstrained(), 0.1),
        ((3, 16), [(1, 64), (0, 1600)], None, 0.04),
        ((3, 16), [(1, 1600)], prox.Box(-0.05, 0.05), 0.02),
        ((3, 16), [(1600,)], None, 0.02),
        ((3, 900), [(1, 1600)], None, 0.02),
        ((16, 1, 1), [(1, 1600)], None, 0.02),
        ((16,), [(1, 1600)], None, 0.02),
    ],
)
def test_a_layer_that_starts_small_for_its_few_inputs_gets_a_larger_radius(make, shape, others, setup, radius):
    params = [leaf(torch.full(size, 0.02)) for size in (shape, *others)]
    opt = make(params, prox=setup)
    train(opt, lambda: sum(param.sum() for param in params), 5)
    assert opt.state[params[0]]["radius"] == pytest.approx(radius)


@stochastic
@pytest.mark.parametrize("setup", [None, prox.NonNegative()], ids=["equality", "inequality"])
def test_the_multiplier_of_an_unmet_constraint_does_not_overflow(make, setup):
    multiplier = leaf(torch.zeros(2))
    opt = make([multiplier], maximize=True, prox=setup)
    push(opt, [multiplier], 1, 1300)
    assert opt.state[multiplier]["radius"] == pytest.approx(0.01 * (1 + 1296 / 30) ** 2)
    assert 100 < multiplier.min() <= multiplier.max() < 1300 * opt.diagnostics().groups[0].step_size * 2


def test_a_radius_stops_growing_so_that_a_runaway_multiplier_grows_only_linearly():
    multiplier = leaf(torch.zeros(2))
    opt, sizes = StochasticGMP([multiplier], maximize=True), []
    for steps in (3100, 200, 200):
        train(opt, multiplier.sum, steps)
        sizes.append(multiplier[0].item())
    assert opt.state[multiplier]["radius"] == pytest.approx(0.01 * 1e4)
    assert sizes[2] - sizes[1] == pytest.approx(sizes[1] - sizes[0], rel=0.01)

    saved = opt.state_dict()
    saved["state"][0]["radius"] = 1000.0  # as a release without the limit may have saved it
    opt.load_state_dict(saved)
    train(opt, multiplier.sum, 8)
    assert opt.state[multiplier]["radius"] == 1000


@every_optimizer
@pytest.mark.filterwarnings("ignore:StochasticGMP skipped a step.*too large to square")
def test_a_finite_gradient_that_overflows_when_squared_is_named(make):
    x = leaf(torch.ones(4))
    with pytest.raises((FloatingPointError, RuntimeError), match=r"too large to square.*scale .* down"):
        train(make([x]), lambda: 1e21 * x.square().sum(), 10)
    assert torch.equal(x, torch.ones(4))


@stochastic
@pytest.mark.parametrize("setup", [None, prox.NonNegative()], ids=["free", "non-negative"])
def test_a_start_at_zero_reaches_a_far_solution_and_steps_shorten_on_the_way_back(make, setup):
    x = leaf(torch.zeros(8))
    opt = make([x], prox=setup)
    train(opt, lambda: (x - 10).abs().sum(), 500)
    assert (x - 10).abs().max() < 2
    train(opt, lambda: (x - 0.05).abs().sum(), 1000)
    assert (x - 0.05).abs().max() < 0.01
    train(opt, lambda: x.abs().sum(), 500)
    assert opt.state[x]["radius"] == 0.01


def test_entries_of_a_wide_matrix_with_no_gradient_stay_put():
    weights, mask = leaf(torch.randn(4, 200)), torch.rand(4, 200) < 0.5
    opt, start = StochasticGMP([weights]), weights.detach().clone()
    train(opt, lambda: (weights * mask).sum(1).abs().sum(), 200)
    assert opt.param_groups[0]["next_M"][1] < 2
    assert torch.equal(weights[~mask], start[~mask])
    assert (weights != start)[mask].all()


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("width", [32, 1024])
def test_a_wide_matrix_is_not_slow_where_its_rows_means_must_move(noise, width):
    def error(shape):
        torch.manual_seed(0)
        weights = leaf(0.1 * torch.randn(shape))
        opt = StochasticGMP([weights])
        train(opt, lambda: (weights - 1 + noise * torch.randn(shape)).square().sum(), 500)
        with opt.averaged():
            return (weights - 1).square().mean().sqrt()

    assert error((2048 // width, width)) < 1.2 * error((2048,)) + 0.005


@pytest.mark.parametrize(("rows", "width", "peak"), [(4, 32, 2), (4, 128, 2), (4, 512, 2), (1, 2048, 20)])
def test_a_wide_layer_whose_inputs_share_a_mean_settles_without_spikes(rows, width, peak):
    weights, truth, noise = leaf(0.03 * torch.randn(rows, width)), 0.03 * torch.randn(rows, width), 0.3
    opt, losses = StochasticGMP([weights]), []

    def loss():
        errors = (1 + torch.randn(64, width)) @ (weights - truth).T + noise * torch.randn(64, rows)
        losses.append(errors.square().mean())
        return losses[-1]

    train(opt, loss, 800)
    assert max(losses[400:]) < peak * noise**2


def test_the_damping_outlasts_a_bounce_by_400_steps():
    weights = leaf(torch.randn(2, 32))
    opt = StochasticGMP([weights])

    def share_of_the_mean_kept_after(slopes):
        for slope in slopes:
            weights.grad = torch.full_like(weights, slope)
            opt.step()
        before = weights.detach().clone()
        opt.step()
        return (before - weights).mean().item() / opt.diagnostics().groups[0].step_size

    assert share_of_the_mean_kept_after([0] * 8 + [1] * 100) > 0.8
    assert share_of_the_mean_kept_after([1, -1] * 20 + [1] * 40) < 0.2
    assert share_of_the_mean_kept_after([1] * 400) > 0.8


def test_rare_large_gradients_count_in_full():
    """Clipping them would steady a GAN, and halve this estimate."""
    rate, events = leaf([0.5]), (torch.rand(3000) < 0.1).float()
    opt, draws = StochasticGMP([rate]), iter(events)
    train(opt, lambda: (rate - next(draws)).square().sum(), len(events))
    with opt.averaged():
        assert rate.item() == pytest.approx(events[-750:].mean().item(), rel=0.15)


def test_a_narrow_relu_layer_on_raw_pixels_trains():
    digits, model = ByClass(load_named("digits", ROOT / "data")), mlp(784, 8, 10)
    opt = StochasticGMP(model.parameters())
    train(opt, lambda: class_losses(model, digits.batch(12)).mean(), 600)
    with opt.averaged():
        assert class_losses(model, digits.images).mean() < 0.45


@every_optimizer
def test_dirac_gan(make):
    position, slope = leaf(1.0), leaf(1.0)
    opt = make(players(position, slope), lr=0.5 if make is GMP else 1.0)
    steps = {GMP: 300, Fresh: 750, StochasticGMP: 1500}[make]
    train(opt, lambda: -torch.nn.functional.softplus(slope * position), steps)
    assert math.hypot(position.item(), slope.item()) < 0.5
    with opt.averaged():
        assert math.hypot(position.item(), slope.item()) < 0.02


@pytest.mark.usefixtures("float64")
@stochastic
@pytest.mark.parametrize(
    "setup",
    [
        prox.Ball(0.5),
        prox.Box(-0.2, 0.3),
        prox.NonNegative(),
        prox.Simplex(),
        prox.Entropy(),
        prox.L1L2(1.0),
        prox.Product([prox.Ball(0.5), prox.Simplex()], [1, 2]),
    ],
    ids=repr,
)
def test_a_constrained_solution_is_right_despite_the_metric(make, setup):
    scales, target, x = torch.tensor([1.0, 3.0, 10.0]), torch.tensor([1.5, -0.5, 0.6]), leaf(torch.ones(3))
    opt = make([x], prox=setup)
    train(opt, lambda: scales @ (x - target) ** 2, 150)
    torch.testing.assert_close(setup.project(x), x)
    solution = setup.project(torch.zeros(3))
    for _ in range(200):
        solution = (prox.L1Ball(1.0) if isinstance(setup, prox.L1L2) else setup).step(
            solution, 2 * scales * (solution - target), 20.0
        )
    with opt.averaged():
        torch.testing.assert_close(x, solution, atol=0.002, rtol=0)


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_scale_of_the_loss_does_not_matter(scale):
    (model, loss), (twin, twin_loss) = regression(), regression()
    train(StochasticGMP(model.parameters()), loss, 30)
    train(StochasticGMP(twin.parameters()), lambda: scale * twin_loss(), 30)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


@stochastic
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_bad_gradient_is_skipped_counted_and_finally_raised(make, poison):
    model, loss = regression()
    opt = make([{"params": model[0].parameters()}, {"params": model[2].parameters(), "prox": prox.Ball(5.0)}])
    train(opt, loss, 4)
    before = snapshot(opt)
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        train(opt, lambda: loss() + poison * model[2].bias.sum(), 9)
    with pytest.raises(FloatingPointError, match="10 steps in a row"):
        train(opt, lambda: poison * loss(), 1)
    after = snapshot(opt)
    assert_identical([before["weights"], before["state"]], [after["weights"], after["state"]])
    train(opt, loss, 1)
    assert (opt.diagnostics().skipped_steps, opt.diagnostics().steps) == (10, 5)


class HostReads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func is torch.ops.aten._local_scalar_dense.default
        return func(*args, **kwargs or {})


@every_optimizer
@pytest.mark.parametrize("setup", [None, prox.Ball(3.0), prox.Simplex(), prox.Box(-1, 1)], ids=repr)
def test_one_value_is_read_back_for_each_step_or_trial(monkeypatch, make, setup):
    monkeypatch.setattr(_host, "DEVICES", ())  # as on other devices
    model, loss = regression()
    opt = make([{"params": model[0].parameters()}, {"params": model[2].parameters(), "prox": setup}])
    train(opt, loss, 2)
    calls, lists, tolist = opt.diagnostics().operator_calls, [], torch.Tensor.tolist
    with monkeypatch.context() as patch, HostReads() as reads:
        patch.setattr(torch.Tensor, "tolist", lambda tensor: lists.append(1) or tolist(tensor))
        train(opt, loss, 8)
    trials = opt.diagnostics().operator_calls - calls - 8
    assert reads.count + len(lists) == (trials if make is GMP else 8)


@every_optimizer
@pytest.mark.parametrize(("count", "side"), [(100, 64), (6, 700)])
@pytest.mark.parametrize("average", [False, True])
def test_memory_is_bounded_and_steady(make, count, side, average):
    params = [leaf(torch.randn(side, side)) for _ in range(count)]
    grads, opt, size = [torch.randn(side, side) for _ in params], make(params, average=average), count * side**2 * 4e-6

    def closure():
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad.add_(0)

    def steps():
        for _ in range(4):
            opt.step(closure)

    assert memory_of(steps).kept <= (4 + average) * size + max(2.3, 0.26 * size)  # the work buffers
    steady = memory_of(steps)
    assert steady.peak < 0.1 * size
    assert abs(steady.kept) < 0.01


def test_matrices_of_many_widths_share_their_work_buffers():
    params = [leaf(torch.randn(100, width)) for width in range(100, 130)]
    for param in params:
        param.grad = torch.ones_like(param)
    assert memory_of(StochasticGMP(params).step).kept < 5 * sum(param.nbytes for param in params) / 1e6


def test_the_closure_is_called_once_or_twice():
    for make, expected in ((StochasticGMP, 1), (Fresh, 2)):
        (model, loss), calls = regression(), []
        opt = make(model.parameters())
        first = loss().item()
        returned = opt.step(closure_of(opt, lambda calls=calls, loss=loss: calls.append(1) or loss()))
        train(opt, lambda calls=calls, loss=loss: calls.append(1) or loss(), 2)
        assert (len(calls), opt.diagnostics().operator_calls, returned.item()) == (3 * expected, 3 * expected, first)
