"""Every evaluation in a step sees one function, and a failed step leaves no trace."""

import copy
import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import (
    assert_identical,
    closure_of,
    every_optimizer,
    leaf,
    players,
    reevaluating,
    regression,
    snapshot,
    train,
)
from torch_gmp import StochasticGMP, prox


@reevaluating
def test_random_draws_are_replayed_in_a_step_and_fresh_in_the_next(make):
    x, generator, draws = leaf([1.0]), torch.Generator(), []
    opt = make([x])
    opt.track(generator)

    def loss():
        draws[-1].append(
            (torch.rand(()).item(), random.random(), np.random.rand(), torch.rand((), generator=generator).item())
        )
        return x.square().sum()

    for _ in range(3):
        draws.append([])
        train(opt, loss, 1)
    assert all(len(step) > 1 and len(set(step)) == 1 for step in draws)
    assert len({value for step in draws for value in step[0]}) == 12


@reevaluating
@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("spectral_norm", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_buffers_advance_once(make, tracked, spectral_norm):
    frozen = spectral_norm(nn.Linear(30, 30)).requires_grad_(False)
    model, inputs = nn.Sequential(frozen, nn.BatchNorm1d(30), nn.Linear(30, 1)), torch.randn(8, 30)
    twin, opt = copy.deepcopy(model), make(model.parameters())
    if tracked:
        opt.track(model)
    train(opt, lambda: model(inputs).square().mean(), 3)
    for _ in range(3):
        twin(inputs)
    assert_identical(dict(model.named_buffers()), dict(twin.named_buffers()))
    assert not nn.modules.module._global_forward_pre_hooks


@reevaluating
def test_stale_gradients_are_cleared(make):
    (model, loss), (twin, twin_loss) = regression(), regression()
    opt = make(model.parameters())
    for _ in range(3):
        loss().backward()
        opt.step(lambda: loss().backward())
    train(make(twin.parameters()), twin_loss, 3)
    assert_identical(model.state_dict(), twin.state_dict())


@reevaluating
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize(("steps_before", "failing_call"), [(0, 1), (0, 2), (4, 1), (4, 2)])
def test_an_exception_leaves_everything_as_it_was(make, error, steps_before, failing_call):
    def run(interrupted):
        torch.manual_seed(0)
        model, calls = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout()), itertools.count(1)
        opt = make([{"params": model[0].parameters()}, {"params": model[1].parameters(), "prox": prox.Ball(1.0)}])

        def loss():
            return (model(torch.randn(8, 3)) - 1).square().mean()

        def failing():
            value = loss()
            if next(calls) == failing_call:
                raise error
            return value

        train(opt, loss, steps_before)
        if interrupted:
            before = copy.deepcopy([snapshot(opt), model.state_dict()])
            with pytest.raises(error):
                train(opt, failing, 1)
            assert_identical(before, [snapshot(opt), model.state_dict()])
        train(opt, loss, 2)
        return snapshot(opt)

    assert_identical(run(True), run(False))


@every_optimizer
@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_closure_without_backward_is_refused(make, steps_before):
    model, loss = regression()
    opt = make(model.parameters())
    train(opt, loss, steps_before)
    with pytest.raises(RuntimeError, match=r"Call loss\.backward"):
        opt.step(loss)


@reevaluating
@pytest.mark.parametrize("retain", [False, True])
def test_a_graph_from_outside_is_refused(make, retain):
    model, loss = regression()
    opt = make(model.parameters())
    train(opt, loss, 2)
    outside, before = loss(), snapshot(opt)
    with pytest.raises(RuntimeError, match="Move the whole forward pass"):
        opt.step(lambda: (2 * outside).backward(retain_graph=retain))
    assert_identical(before, snapshot(opt))


@reevaluating
def test_a_closure_that_fetches_batches_is_refused(make):
    model, batches = nn.Linear(3, 1), iter(torch.randn(100, 4, 3))
    with pytest.raises(RuntimeError, match="Fetch the batch outside"):
        train(make(model.parameters()), lambda: model(next(batches)).square().mean(), 1)
    opt = make(model.parameters(), check_closure=False)
    train(opt, lambda: model(next(batches)).square().mean(), 1)
    assert opt.diagnostics().steps == 1


@reevaluating
def test_a_missing_closure_is_refused(make):
    model, loss = regression()
    loss().backward()
    with pytest.raises(RuntimeError, match=r"step\(closure\)"):
        make(model.parameters()).step()


@every_optimizer
def test_each_player_descends_its_own_loss(make):
    u, v = leaf([0.5]), leaf([0.5])
    opt = make(players(u, v))

    def closure():
        opt.zero_grad()
        shared = u * v
        opt.backward(min_player=((u - 1) ** 2 + shared).sum(), max_player=((v - 2) ** 2 - shared).sum())

    for _ in range(400):
        opt.step(closure)
    with opt.averaged():  # 2 (u - 1) + v = 0 and 2 (v - 2) - u = 0
        assert [u.item(), v.item()] == pytest.approx([0.0, 2.0], abs=0.03)


def test_two_losses_need_two_players():
    x = leaf(1.0)
    with pytest.raises(RuntimeError, match="maximize=True"):
        StochasticGMP([x]).backward(x, x)


@every_optimizer
def test_step_hooks_run_once_a_step(make):
    (model, loss), events = regression(), []
    opt = make(model.named_parameters())
    opt.register_step_pre_hook(lambda *_: events.append("before"))
    opt.register_step_post_hook(lambda *_: events.append("after"))
    opt.step(closure_of(opt, loss))
    assert events == ["before", "after"]
    assert opt.state_dict()["param_groups"][0]["param_names"][0] == "0.weight"
