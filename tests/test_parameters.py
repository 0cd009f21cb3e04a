"""Unusual parameters and gradients give what their ordinary equivalents give."""

import itertools
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch import nn

from tests.helpers import assert_identical, every_optimizer, leaf, reevaluating, regression, snapshot, stochastic, train
from torch_gmp import GMP, prox

pytestmark = pytest.mark.usefixtures("float64")
both_paths = pytest.mark.parametrize("setup", [None, prox.Ball(50.0)], ids=["fast", "plain"])
# For long runs, in which projections onto a ball would take most of the time.
both_free_paths = pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])


def fitted(make, start, loss, steps=9, others=(), **options):
    x = start.requires_grad_()
    train(make([x, *others], **options), lambda: loss(x), steps)
    return x.detach()


def quartic(x):
    return (x - torch.linspace(-1, 2, x.numel()).view(x.shape)).pow(4).sum()


@every_optimizer
@both_paths
def test_unused_frozen_and_empty_parameters_stay_put(make, setup):
    start, unused, frozen, empty = torch.randn(4), leaf(torch.ones(2)), torch.ones(2), leaf(torch.zeros(0, 3))
    options = {"weight_decay": 0.1, "prox": setup}
    among = fitted(make, start.clone(), lambda x: quartic(x) + empty.sum(), others=(unused, frozen, empty), **options)
    torch.testing.assert_close(among, fitted(make, start, quartic, **options))
    assert unused.tolist() == frozen.tolist() == [1, 1]


@every_optimizer
@both_paths
def test_zero_gradients_move_nothing(make, setup):
    assert fitted(make, torch.ones(3), lambda x: 0 * x.sum(), steps=60, prox=setup).tolist() == [1, 1, 1]


@every_optimizer
@both_free_paths
def test_a_gradient_that_is_sometimes_missing(make, setup):
    x, sometimes = leaf([1.0]), leaf([1.0])
    opt = make([x, sometimes], prox=setup)
    for step in range(150):
        before = sometimes.item()
        train(opt, lambda step=step: (x - 2).square().sum() + (sometimes.square().sum() if step % 2 else 0), 1)
        assert step % 2 or sometimes.item() == before
    assert [x.item(), sometimes.item()] == pytest.approx([2, 0], abs=0.01)


@reevaluating
@both_paths
@pytest.mark.parametrize("present_at_z", [False, True])
def test_a_gradient_at_only_one_of_the_two_points(make, setup, present_at_z):
    x, gated = leaf([1.0]), leaf([1.0])
    opt = make([x, gated], prox=setup)
    train(opt, lambda: (x.pow(4) + gated.pow(4)).sum(), 2)
    before, calls = gated.item(), itertools.count()
    train(opt, lambda: x.pow(4).sum() + (1e-3 * gated.sum() if (next(calls) == 0) == present_at_z else 0), 1)
    assert gated.item() == before if present_at_z else gated.item() < before  # only the gradient at w moves z


@every_optimizer
@both_paths
def test_sparse_gradients(make, setup):
    start, rows = torch.randn(6, 2), torch.tensor([1, 1, 4])
    sparse, dense = (
        fitted(make, start.clone(), lambda x, s=s: quartic(nn.functional.embedding(rows, x, sparse=s)), prox=setup)
        for s in (True, False)
    )
    torch.testing.assert_close(sparse, dense)


@every_optimizer
@both_paths
def test_complex_parameters(make, setup):
    start = torch.randn(3, 2)
    found = fitted(make, torch.view_as_complex(start.clone()), lambda x: quartic(torch.view_as_real(x)), prox=setup)
    torch.testing.assert_close(torch.view_as_real(found), fitted(make, start, quartic, prox=setup))


@every_optimizer
@pytest.mark.parametrize("shape", [(2, 3, 4, 5), (20, 30, 11, 10)], ids=["small", "large"])
@pytest.mark.parametrize(
    "arrange",
    [
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.transpose(0, 2).contiguous().transpose(0, 2),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
    ],
    ids=["channels_last", "transposed", "strided"],
)
def test_memory_layouts(make, shape, arrange):
    start = torch.randn(shape)
    found = fitted(make, arrange(start), quartic, steps=5)
    assert found.stride() == arrange(start).stride()
    torch.testing.assert_close(found, fitted(make, start, quartic, steps=5))


@every_optimizer
def test_a_non_contiguous_gradient(make):
    x, twin = leaf(torch.ones(300, 300)), leaf(torch.ones(300, 300))
    pull = torch.randn(300, 300)
    for param, arrange in ((x, lambda g: g.T.contiguous().T), (twin, lambda g: g)):
        opt = make([param])
        for _ in range(5):
            opt.step(lambda p=param, arrange=arrange: setattr(p, "grad", arrange(p.detach() + pull)))
    torch.testing.assert_close(x, twin)


@every_optimizer
def test_a_tied_parameter_is_stepped_once(make):
    start = torch.randn(3)
    x = leaf(start)
    with pytest.warns(UserWarning, match="duplicate parameters"):
        opt = make([x, x])
    train(opt, lambda: quartic(x), 9)
    assert_identical(x.detach(), fitted(make, start, quartic))


@every_optimizer
def test_mixed_dtypes_and_scalars(make):
    params = [leaf(torch.tensor(1.0, dtype=dtype)) for dtype in (torch.float32, torch.float64, torch.bfloat16)]
    opt = make(params, lr=0.5)
    train(opt, lambda: sum((param.double() - 0.5) ** 2 for param in params), 200)
    with nullcontext() if make is GMP else opt.averaged():  # GMP's average does not forget the start
        assert [param.item() for param in params] == pytest.approx([0.5] * 3, abs=0.02)


@every_optimizer
@pytest.mark.parametrize("how", ["added", "unfrozen"])
def test_a_parameter_that_joins_mid_run(make, how):
    x, late = leaf([1.0]), torch.ones(1)
    opt = make([x] if how == "added" else [x, late])
    train(opt, lambda: (x - 2).pow(4).sum(), 10)
    late.requires_grad_()
    if how == "added":
        opt.add_param_group({"params": late, "prox": prox.Box(0.8, 3)})
    train(opt, lambda: ((x - 2) ** 2 + (late - 0.9) ** 2).sum(), 300)
    assert opt.diagnostics().steps == 310
    with opt.averaged():
        assert [x.item(), late.item()] == pytest.approx([2, 0.9], abs=0.05)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("edit", [lambda x: x.data.fill_(50), lambda x: setattr(x, "data", torch.full_like(x, 50))])
def test_weights_set_between_steps_are_respected(make, dtype, edit):
    x = leaf(torch.ones(3, dtype=dtype))
    opt = make([x], lr=0.1)
    train(opt, lambda: x.float().square().sum(), 5)
    edit(x)
    train(opt, lambda: x.float().square().sum(), 1)
    assert 35 < x[0] <= 50


@every_optimizer
def test_the_model_may_change_dtype_mid_run(make):
    (model, loss), inputs = regression(torch.float32), torch.randn(4, 3)
    opt = make(model.parameters())
    train(opt, loss, 3)
    first = model.double()(inputs).square().sum()
    train(opt, lambda: model(inputs).square().sum(), 30)
    assert model(inputs).square().sum() < first / 2
    assert opt.state[model[0].weight]["average"].dtype == torch.float64


@every_optimizer
@pytest.mark.parametrize("shape", [(128, 64, 3, 3), (300, 300), (3, 100)], ids=str)
def test_the_memory_layout_may_change_mid_run(make, shape):
    start, results = torch.randn(shape), []
    for change in (False, True):
        x = leaf(start.clone())
        opt = make([x])
        train(opt, lambda x=x: quartic(x), 2)
        if change:
            x.data = x.data.transpose(0, -1).contiguous().transpose(0, -1)
        train(opt, lambda x=x: quartic(x), 3)
        results.append(x.detach())
    torch.testing.assert_close(*results)


@every_optimizer
def test_a_frozen_lazy_parameter_may_still_have_no_shape(make):
    start, lazy = torch.randn(4), nn.UninitializedParameter(requires_grad=False)
    torch.testing.assert_close(fitted(make, start.clone(), quartic, others=[lazy]), fitted(make, start, quartic))


@stochastic
@both_free_paths
def test_a_lazy_layer_joins_once_it_has_run(make, setup):
    x, layer, inputs = leaf(torch.randn(4)), nn.LazyLinear(1), torch.randn(8, 3)
    opt = make([x, *layer.parameters()], prox=setup)
    train(opt, lambda: quartic(x), 5)
    opt.load_state_dict(opt.state_dict())
    train(opt, lambda: quartic(x), 1)
    train(opt, lambda: quartic(x) + (layer(inputs) - inputs[:, :1]).square().mean(), 200)
    with opt.averaged():
        torch.testing.assert_close(layer.weight, torch.tensor([[1.0, 0, 0]]), rtol=0, atol=0.05)


def test_gmp_asks_for_a_lazy_layer_to_run_first():
    layer, inputs = nn.LazyLinear(1), torch.randn(8, 3)
    opt = GMP(layer.parameters())
    with pytest.raises(RuntimeError, match="Run the model on one batch first"):
        train(opt, lambda: layer(inputs).square().mean(), 1)
    before = layer(inputs).square().mean()
    train(opt, lambda: layer(inputs).square().mean(), 20)
    assert layer(inputs).square().mean() < before / 10


def test_gmp_goes_on_unharmed_after_refusing_a_lazy_parameter_unfrozen_midway():
    start, ends = torch.randn(4), []
    for interrupted in (False, True):
        x, lazy = start.clone().requires_grad_(), nn.UninitializedParameter(requires_grad=False)
        opt, loss = GMP([{"params": [x]}, {"params": [lazy]}]), partial(quartic, x)
        train(opt, loss, 3)
        if interrupted:
            lazy.requires_grad = True
            with pytest.raises(RuntimeError, match="Run the model on one batch first"):
                train(opt, loss, 1)
            lazy.requires_grad = False
        train(opt, loss, 3)
        ends.append((x, opt.state[x]["average"]))
    torch.testing.assert_close(*ends, rtol=0, atol=0)


@every_optimizer
def test_weight_decay_shrinks_both_players(make):
    u, v = leaf([1.0]), leaf([1.0])
    opt = make([{"params": [u]}, {"params": [v], "maximize": True}], weight_decay=2.0)
    train(opt, lambda: (u + v).sum(), 30 if make is GMP else 300)
    assert [u.item(), v.item()] == pytest.approx([-0.5, 0.5], abs=0.05)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("setup", [None, prox.Ball(9.0)], ids=["free", "ball"])
@pytest.mark.parametrize("shape", [(5, 3), (3, 4), (1, 3)])
def test_a_resized_parameter_is_named_and_can_start_again(make, dtype, setup, shape):
    other, x = leaf(torch.zeros(2)), leaf(torch.zeros(4, 3, dtype=dtype))
    opt = make([other, x], prox=setup)

    def loss():
        return (other - 1).pow(4).sum() + (x.float() - 1).pow(4).sum()

    train(opt, loss, 4)
    x.data, x.grad = torch.zeros(shape, dtype=dtype), None
    before = snapshot(opt)
    with pytest.raises(RuntimeError, match=r"resized to \(\d, \d\).*\(4, 3\).*del optimizer.state"):
        train(opt, loss, 1)
    with pytest.raises(RuntimeError, match="was resized"), opt.averaged():
        pass
    assert_identical(snapshot(opt), before)
    del opt.state[x]
    train(opt, loss, 4)
    assert (opt.state[other]["step"], opt.state[x]["step"]) == (8, 4)
    assert (x > 0).all()
