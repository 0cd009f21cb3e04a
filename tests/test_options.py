import pytest
import torch

from tests.helpers import assert_identical, every_optimizer, leaf, regression, train
from torch_gmp import GMP, StochasticGMP, prox


@every_optimizer
@pytest.mark.parametrize("in_group", [False, True])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"maximise": True}, ValueError, "Did you mean 'maximize'"),
        ({"betas": (0.5, 0.9)}, ValueError, "another optimizer"),
        ({"lr": -1}, ValueError, "lr must be at least 0"),
        ({"lr": float("nan")}, ValueError, "lr must be finite"),
        ({"weight_decay": "0.1"}, TypeError, "must be a number"),
        ({"maximize": "False"}, TypeError, "True or False"),
        ({"prox": prox.Simplex}, TypeError, r"prox\.Simplex\(\.\.\.\)"),
        ({"prox": "ball"}, TypeError, "must be a setup"),
        ({"prox": prox.NuclearBall()}, ValueError, "needs a matrix"),
    ],
)
def test_bad_options_are_refused(make, in_group, options, error, message):
    x = leaf([1.0])
    with pytest.raises(error, match=message):
        make([{"params": [x], **options}]) if in_group else make([x], **options)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (GMP, {"eps": -1}),
        (GMP, {"factor": 1}),
        (GMP, {"initial_M": 0}),
        (GMP, {"max_backtracks": 0}),
        (StochasticGMP, {"extrapolation": "new"}),
        (StochasticGMP, {"eps": 1e-8}),
    ],
)
def test_out_of_range_arguments_are_named(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make([leaf(1.0)], **options)


@every_optimizer
def test_a_refused_group_changes_nothing(make):
    opt = make([leaf([1.0])])
    with pytest.raises(ValueError, match="whole optimizer"):
        opt.add_param_group({"params": [leaf([1.0])], "average": False})
    with pytest.raises(ValueError, match="real tensors"):
        opt.add_param_group({"params": [leaf([1j])], "prox": prox.Simplex()})
    assert len(opt.param_groups) == 1


@every_optimizer
def test_a_learning_rate_from_adam_is_flagged(make):
    with pytest.warns(UserWarning, match="left over from Adam"):
        make([leaf(1.0)], 2e-4)


@every_optimizer
def test_a_scheduler_scales_the_step(make):
    def first_moves(factor):
        x = leaf([1.0])
        opt = make([x])
        scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: factor * (step == 0))
        for _ in range(3):
            train(opt, x.sum, 1)
            scheduler.step()
        return 1 - x.item()

    assert first_moves(0.25) == pytest.approx(first_moves(1.0) / 4, rel=1e-4)
    assert first_moves(0.0) == 0


@every_optimizer
@pytest.mark.parametrize("setup", [None, prox.Ball(9.0)])
def test_a_group_with_lr_zero_stands_still(make, setup):
    model, loss = regression()
    before = [param.detach().clone() for param in model.parameters()]
    train(make([{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}], prox=setup), loss, 5)
    assert_identical(model[0].weight.detach(), before[0])
    assert not torch.equal(model[2].weight, before[2])
