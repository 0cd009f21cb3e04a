"""A network whose inputs lie far to one side of zero takes shorter steps, and has its first layer damped."""

import copy

import pytest
import torch
from torch import nn

from examples.common.networks import mlp
from tests.helpers import TRANSFORMER, Fresh, assert_resumes_exactly, leaf, snapshot, train
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic import offsets
from torch_gmp._stochastic.rule import Pace

LAYERS = [(16, 3), (16,), (16, 16), (1, 16)]


def loss_of(model, offset, spread=1.0):
    first = next(layer for layer in model if isinstance(layer, nn.Linear)).weight
    centred = torch.randn(256, first.shape[1], generator=torch.Generator().manual_seed(0)).to(first.dtype)
    return lambda: (model(offset + spread * centred) - 3 - centred[:, :1].abs()).square().mean()


def found(model, offset, spread=1.0, params=None, make=StochasticGMP, **options):
    """Each group's M, and the width of its side's first layer if that was noticed."""
    opt = make(params or model.parameters(), **options)
    train(opt, loss_of(model, offset, spread), 2)
    return [(group["M"], Pace(*group["next_M"]).offset_width) for group in opt.param_groups]


@pytest.mark.parametrize(
    ("columns", "offset", "spread", "noticed"),
    [
        *((columns, 20, 1, True) for columns in (2, 5, 31, 100)),
        *((columns, 0, spread, False) for columns in (2, 5, 31, 100) for spread in (1, 20)),
        *((columns, 0.5, 0.2, False) for columns in (2, 8, 100)),
        (8, -20, 1, True),
        (100, 4.5, 1, False),
        (100, 5.5, 1, True),
        (8, torch.tensor([20, -20] * 4), 1, False),
        (5, torch.tensor([20, 1, 20, 1, 20]), 1, True),
        (5, torch.tensor([1, 200, 1, 200, 1]), 1, False),
    ],
)
def test_which_inputs_count(columns, offset, spread, noticed):
    assert found(mlp(columns, 16, 16, 1), offset, spread) == [(30, columns) if noticed else (10, 0)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("make", [StochasticGMP, Fresh])
def test_in_any_dtype_and_with_either_extrapolation(make, dtype):
    assert found(mlp(3, 16, 16, 1).to(dtype), 20, make=make) == [(30, 3)]


def test_a_zeroed_head_delays_it_by_a_step():
    model = mlp(6, 16, 16, 1)
    nn.init.zeros_(model[5].weight)
    assert found(model, 20) == [(30, 6)]


@pytest.mark.parametrize(("hidden_for", "noticed_at"), [(2, 4), (100, 128), (255, 256), (256, None)])
def test_it_looks_again_at_doubling_steps(hidden_for, noticed_at):
    params = [leaf(torch.randn(shape)) for shape in LAYERS]
    opt, first = StochasticGMP(params), None
    for step in range(1, 520):
        for param in params:
            param.grad = torch.full_like(param, 20 if param is params[0] and step > hidden_for else 1)
        opt.step()
        first = first or (step if opt.diagnostics().groups[0].M >= 30 else None)
    assert first == noticed_at


def test_a_higher_first_M_stays():
    assert found(mlp(6, *[16] * 15, 1), 20) == [(40, 6)]


def test_only_a_sides_first_layer_is_judged_and_all_its_groups_follow():
    for offset, expected in ((20, (30, 6)), (0, (10, 0))):
        model = mlp(6, 16, 16, 1)
        assert found(model, offset, params=[{"params": layer.parameters()} for layer in model[1::2]]) == [expected] * 3


def test_the_other_player_is_left_alone():
    first, second = mlp(6, 16, 16, 1), mlp(6, 16, 16, 1)
    opt = StochasticGMP([{"params": first.parameters()}, {"params": second.parameters(), "maximize": True}])
    train(opt, lambda: loss_of(first, 0)() - loss_of(second, 20)(), 2)
    assert [group.M for group in opt.diagnostics().groups] == [10, 30]


@pytest.mark.parametrize(
    ("sizes", "options"),
    [((6, 16, 1), {}), ((6, 7, 16, 1), {}), ((6, 16, 16, 1), {"prox": prox.Box(-9, 9)})],
    ids=["two layers", "few rows", "constrained"],
)
def test_other_networks_are_left_alone(sizes, options):
    assert found(mlp(*sizes), 20, **options) == [(10, 0)]


@pytest.mark.parametrize(
    ("shapes", "width"),
    [
        (LAYERS, 3),
        ([(16, 3), (16, 16), (1, 16)], 0),
        ([(16, 3), (16,), (16,), (16,), (16, 16), (1, 16)], 0),
        ([(16, 6), (16,), (8, 8, 3, 3), (8, 8, 3, 3)], 0),
        ([(16, 6), (16,), *TRANSFORMER], 0),
    ],
    ids=["bias", "no bias", "normalised", "convolutional", "transformer"],
)
def test_the_same_gradients_in_other_layouts(shapes, width):
    params = [leaf(torch.randn(shape) / 10) for shape in shapes]
    opt = StochasticGMP(params)
    train(opt, lambda: 20 * params[0].sum() + sum(param.sum() for param in params[1:]), 1)
    assert Pace(*opt.param_groups[0]["next_M"]).offset_width == width


@pytest.mark.usefixtures("float64")
def test_the_second_stride_keeps_an_eighth_of_each_rows_mean():
    params = [leaf(torch.full(shape, 0.1)) for shape in LAYERS]
    opt = StochasticGMP(params)
    train(opt, lambda: 20 * params[0].sum() + sum(param.sum() for param in params), 2)
    first, second = (opt.state[param]["stride"] / opt.state[param]["radius"] for param in params[::2])
    torch.testing.assert_close(8 * first, second[:, :3])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("columns", [2, 6, 19])
@pytest.mark.parametrize("fused", [False, True])
def test_the_fast_paths_equal_the_plain_one(fused, columns):
    model = mlp(columns, 40, 19, 1)
    weights = []
    for twin, options in ((copy.deepcopy(model), {"prox": prox.Unconstrained()}), (model, {"fused": fused})):
        opt = StochasticGMP(twin.parameters(), **options)
        train(opt, loss_of(twin, 20), 30)
        assert Pace(*opt.param_groups[0]["next_M"]).offset_width == columns
        weights.append(snapshot(opt)["weights"])
    torch.testing.assert_close(*weights, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("steps_before", [0, 1, 2, 5])
def test_resume_is_exact(steps_before):
    start = mlp(6, 16, 16, 1)

    def build(_original):
        model = copy.deepcopy(start)
        return StochasticGMP(model.parameters()), loss_of(model, 20)

    assert_resumes_exactly(build, steps_before)


def test_it_fits_a_raw_table_better(monkeypatch):
    start, errors = mlp(10, 32, 32, 1), []
    for share in (offsets.ONE_SIDED, 2):
        monkeypatch.setattr(offsets, "ONE_SIDED", share)
        model = copy.deepcopy(start)
        opt, rows = StochasticGMP(model.parameters()), torch.randn(256, 10, generator=torch.Generator().manual_seed(0))

        def loss(model=model, rows=rows):
            return (model(rows + 20) - rows[:, :1] + rows[:, 1:2]).square().mean()

        train(opt, loss, 300)
        with opt.averaged():
            errors.append(loss().item())
    assert errors[0] < errors[1] / 2
