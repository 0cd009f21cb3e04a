"""A gradient that was taken outside a tensor's set leaves no trace."""

import copy

import pytest
import torch

from tests.helpers import assert_resumes_exactly, leaf, players, push, stochastic, tensors, train
from torch_gmp import StochasticGMP, prox

START = [30.0, -20.0, 5.0]
SETUPS = [prox.Box(-0.1, 0.1), prox.Ball(0.5), prox.NonNegative(), prox.Simplex(), prox.Entropy()]


def game(make, start, setup):
    u, v = leaf([1.0, 2.0, 3.0]), leaf(start)
    return make(players(u, v, prox_v=setup)), lambda: u @ v - v.pow(4).sum(), (u, v)


@stochastic
@pytest.mark.parametrize("setup", SETUPS, ids=repr)
def test_both_players_go_on_as_from_the_projected_start(make, setup):
    outside, loss, found = game(make, START, setup)
    inside, its_loss, expected = game(make, setup.project(torch.tensor(START)), setup)
    train(outside, loss, 41)
    train(inside, its_loss, 40)
    torch.testing.assert_close(found, expected)
    assert (outside.diagnostics().steps, outside.diagnostics().skipped_steps) == (41, 0)


@stochastic
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_first_step_projects_the_weights_and_their_average(make, dtype):
    x = leaf(torch.tensor(START, dtype=dtype))
    opt = make([x], prox=prox.Box(-1, 1))
    train(opt, x.sum, 1)
    assert x.tolist() == [1, -1, 1]
    with opt.averaged():
        assert x.tolist() == [1, -1, 1]


@stochastic
def test_a_loss_that_is_not_finite_outside_the_set_is_minimised(make):
    x = leaf([0.0, 0.0])
    opt = make([x], prox=prox.Entropy())
    train(opt, lambda: -x.log() @ torch.tensor([1.0, 3.0]), 400)
    with opt.averaged():
        assert x.tolist() == pytest.approx([0.25, 0.75], abs=0.02)


@stochastic
def test_a_start_that_is_outside_by_rounding_loses_no_step(make):
    x = leaf([0.333, 0.333, 0.333])
    train(make([x], prox=prox.Simplex()), lambda: x[0], 1)
    assert x[0] < x[1]


@stochastic
def test_a_loop_that_keeps_putting_a_tensor_outside_loses_one_step(make):
    x = leaf([0.0])
    opt = make([x], prox=prox.Box(-1, 1))
    free = leaf([1.0])
    opt.add_param_group({"params": [free], "prox": None})
    for moved in (False, True):
        x.data.fill_(5)
        train(opt, lambda: (x + free).sum(), 1)
        assert (free.item() < 1) == moved


@stochastic
def test_a_tensor_that_joins_later_is_projected_at_its_first_gradient(make):
    early, late = leaf([0.5]), leaf(START)
    opt = make([early, late], prox=prox.Box(-1, 1))
    train(opt, early.sum, 3)
    assert late.tolist() == START
    train(opt, lambda: early.sum() + late.pow(4).sum(), 1)
    assert late.tolist() == [1, -1, 1]
    assert not opt.state[late]["second_moment"].any()


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 2])
def test_a_run_resumes_exactly_around_the_projection(make, saved_after):
    assert_resumes_exactly(lambda _original: game(make, START, SETUPS[0])[:2], saved_after)


@pytest.mark.parametrize("shapes", [[(3,)], [(3, 4)] * 3], ids=["vector", "guarded"])
def test_a_first_gradient_that_another_optimizers_stray_spoiled_is_forgotten(shapes):
    found, stray = tensors(*shapes), leaf([1000.0])
    opt, other = StochasticGMP(found), StochasticGMP([stray], prox=prox.Box(-1, 1))

    def loss(params):
        return lambda: (stray * sum(param.square().sum() for param in params)).sum()

    train(opt, loss(found), 1)
    train(other, stray.sum, 1)
    unspoiled = StochasticGMP(expected := copy.deepcopy(found))
    train(opt, loss(found), 40)
    train(unspoiled, loss(expected), 40)
    torch.testing.assert_close(found, expected)
    assert opt.param_groups[0]["next_M"] == pytest.approx(unspoiled.param_groups[0]["next_M"])


@stochastic
@pytest.mark.parametrize(
    ("lengths", "counted"), [([11, 1, 1], 2), ([9, 1, 1], 3), ([1, 0, 1], 3), ([1, 100, 1], 3), ([1, 1, 0.01], 3)]
)
def test_only_a_first_gradient_over_ten_times_the_second_is_forgotten(make, lengths, counted):
    opt = make(params := tensors((3,)))
    for length in lengths:
        push(opt, params, length, 1)
    assert opt.state[params[0]]["step"] == counted
