"""Mixed precision, half-precision weights and compiled models."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn

from tests.helpers import assert_identical, closure_of, every_optimizer, leaf, reevaluating, regression, train
from tests.test_prox import every_setup
from torch_gmp import GMP, StochasticGMP, prox, solve_constrained, solve_saddle, solve_vi


def test_grad_scaler_matches_unscaled_training_and_skips_overflow():
    (model, loss), (twin, twin_loss) = regression(), regression()
    opt, scaler = StochasticGMP(model.parameters()), torch.amp.GradScaler("cpu")
    for factor in (1, 1, float("inf"), 1, 1, 1):
        opt.zero_grad()
        scaler.scale(factor * loss()).backward()
        scaler.step(opt)
        scaler.update()
    train(StochasticGMP(twin.parameters()), twin_loss, 5)
    assert_identical(model.state_dict(), twin.state_dict())


@every_optimizer
def test_a_closure_through_grad_scaler_is_refused(make):
    model, loss = regression()
    opt, scaler = make(model.parameters()), torch.amp.GradScaler("cpu")
    scaler.scale(loss()).backward()
    with pytest.raises(RuntimeError, match="leaves its gradients scaled"):
        scaler.step(opt, closure_of(opt, lambda: scaler.scale(loss())))


@every_optimizer
def test_autocast_around_the_step_equals_autocast_in_the_closure(make):
    def run(around):
        model, loss = regression()
        opt = make(model.parameters())
        with torch.autocast("cpu") if around else nullcontext():
            train(opt, loss if around else torch.autocast("cpu")(loss), 6)
            with opt.averaged(), torch.autocast("cpu"):
                return model.state_dict()["0.weight"].clone(), loss()

    assert_identical(run(True), run(False))


@every_optimizer
@every_setup
def test_autocast_leaves_every_prox_alone(make, setup, shape):
    start, target = torch.rand(shape), torch.randn(shape)

    def run(enabled):
        x = leaf(start)
        opt = make([x], prox=setup)
        with torch.autocast("cpu", enabled=enabled):
            train(opt, lambda: (x - target).square().sum(), 4)
            return x.detach(), opt.diagnostics().certificate

    assert_identical(run(True), run(False))


@pytest.mark.parametrize("solver", [solve_vi, solve_saddle, solve_constrained])
def test_autocast_reaches_the_users_functions_but_not_the_solver(solver):
    A, b, start, seen = torch.randn(30, 30), torch.randn(30), torch.zeros(30), set()

    def spied(function):
        def call(*args):
            seen.add((A @ A).dtype)
            return function(*args)

        return call

    problem = {  # with no operation that autocast lowers
        solve_vi: (spied(lambda x: ((A - A.T) * x).sum(1) + 0.1 * x + b), start, prox.Ball(3)),
        solve_saddle: (spied(lambda u, v: (u[:, None] * A * v).sum() + ((u - b) ** 2 - v**2).sum()), start, start),
        solve_constrained: (spied(lambda x: (x - b - 2).square().sum()), spied(lambda x: x - 1), start),
    }[solver]
    expected = solver(*problem, eps=1e-3)
    seen.clear()
    with torch.autocast("cpu", torch.float16):
        result = solver(*problem, eps=1e-3, callback=spied(lambda _: False))
    assert seen == {torch.float16}
    assert_identical((result.x, result.gap, result.residual), (expected.x, expected.gap, expected.residual))


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("size", [3, 70_000])
def test_half_precision_keeps_small_updates(make, dtype, size):
    half, full = leaf(torch.ones(size, dtype=dtype)), leaf(torch.ones(size))
    for x in (half, full):
        opt = make([x], **({"factor": 1.001} if make is GMP else {}))
        opt.param_groups[0]["lr"] = 1e-4 if make is GMP else 1e-3  # each update is below half's resolution
        train(opt, x.sum, 100)
        assert all(value.dtype == torch.float32 for value in opt.state[x].values() if torch.is_tensor(value))
    assert half[0] < 1
    assert_identical(half.detach(), full.detach().to(dtype))


@every_optimizer
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # inside torch's compiler
def test_a_compiled_model_trains_alike_and_compiles_once(make):
    torch.compiler.reset()
    graphs, (model, loss), (twin, twin_loss) = [], regression(), regression()
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    opt = make(compiled.parameters())
    opt.track(compiled)
    train(opt, lambda: loss(compiled), 6)
    train(make(twin.parameters()), twin_loss, 6)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    assert len(graphs) == 1


@reevaluating
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Using `torch.compile", "ignore:The .grad attribute")
def test_compiled_buffers_advance_once_or_there_is_a_warning(make):
    torch.compiler.reset()
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), torch.randn(8, 3)
    module, function = (torch.compile(target, backend="eager") for target in (model, lambda x: model(x)))
    opt = make(model.parameters())
    function(inputs)
    train(opt, lambda: module(inputs).pow(4).mean(), 12)
    assert model[1].num_batches_tracked == 13
    with pytest.warns(UserWarning, match=r"track\(model\)"):
        train(opt, lambda: function(inputs).pow(4).mean(), 1)
    opt.track(model)
    model[1].reset_running_stats()
    train(opt, lambda: function(inputs).pow(4).mean(), 3)
    assert model[1].num_batches_tracked == 3
