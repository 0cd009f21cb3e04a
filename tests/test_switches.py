"""Options and dtypes that a loop changes between steps."""

import math

import pytest
import torch

from tests.helpers import Fresh, assert_identical, every_optimizer, leaf, snapshot, through_a_file, train
from torch_gmp import GMP, StochasticGMP, prox

TARGET = torch.tensor([0.5, -0.3])
BOX = prox.Box(-1, 1)
free_or_bounded = pytest.mark.parametrize("setup", [None, prox.Ball(2.0)], ids=["free", "ball"])


def switch(opt, **options):
    for group in opt.param_groups:
        group.update(options)


def approach(opt, x, steps):
    train(opt, lambda: (x - TARGET).square().sum(), steps)


def average_of(opt, x):
    with opt.averaged():
        return x.detach().clone()


@every_optimizer
@free_or_bounded
@pytest.mark.parametrize("averaged_at_first", [False, True])
def test_a_late_average_holds_only_late_points(make, setup, averaged_at_first):
    x = leaf([0.9, 0.9])
    opt = make([x], prox=setup, average=averaged_at_first)
    approach(opt, x, 2)
    switch(opt, average=False)
    approach(opt, x, 150)
    switch(opt, average=True)
    assert_identical(average_of(opt, x), x.detach())
    approach(opt, x, 3)
    torch.testing.assert_close(average_of(opt, x), TARGET, atol=0.01, rtol=0)


@free_or_bounded
@pytest.mark.parametrize(
    ("make", "options"),
    [(GMP, {}), (StochasticGMP, {}), (Fresh, {"extrapolation": "past"})],
    ids=["GMP", "past", "fresh"],
)
def test_a_checkpoint_from_just_after_a_switch_resumes_exactly(make, options, setup):
    x = leaf([0.9, 0.9])
    opt = make([x], prox=setup, average=False)
    approach(opt, x, 5)
    switch(opt, average=True, **options)
    twin = leaf(x.detach())
    resumed = make([twin])
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    approach(opt, x, 5)
    approach(resumed, twin, 5)
    assert_identical(snapshot(opt), snapshot(resumed))


def set_dtype(x, dtype):
    x.data, x.grad = x.data.to(dtype), None


WITHOUT_EVIDENCE = {
    "free": lambda opt, x: switch(opt, prox=None),
    "unbounded": lambda opt, x: switch(opt, prox=prox.Unconstrained()),
    "no average": lambda opt, x: switch(opt, average=False),
    "half precision": lambda opt, x: set_dtype(x, torch.bfloat16),
}


@pytest.mark.parametrize("steps_before", [0, 3])
@pytest.mark.parametrize("lose_evidence", WITHOUT_EVIDENCE.values(), ids=WITHOUT_EVIDENCE)
def test_the_certificate_stays_true_after_steps_without_one(lose_evidence, steps_before):
    x = leaf([0.9, 0.9])
    opt = GMP([x], prox=BOX, initial_M=1e3, factor=1.001)  # so slow that the gap stays large
    approach(opt, x, steps_before)
    lose_evidence(opt, x)
    approach(opt, x, 100)
    assert opt.diagnostics().certificate is None
    switch(opt, prox=BOX, average=True)
    set_dtype(x, torch.float32)
    approach(opt, x, 2)
    gap = (average_of(opt, x) - TARGET).square().sum()
    assert 0.1 < gap <= opt.diagnostics().certificate


def test_another_bounded_set_keeps_the_average():
    x, twin = leaf([0.9, 0.9]), leaf([0.9, 0.9])
    opt, unchanged = GMP([x], prox=BOX), GMP([twin], prox=BOX)
    for _ in range(10):
        switch(opt, prox=prox.Box(-1, 1))
        approach(opt, x, 1)
    approach(unchanged, twin, 10)
    assert_identical(snapshot(opt), snapshot(unchanged))


@every_optimizer
def test_a_class_in_place_of_a_setup_is_named(make):
    x = leaf([0.9, 0.9])
    opt = make([x])
    approach(opt, x, 2)
    before = snapshot(opt)
    switch(opt, prox=prox.Simplex)
    with pytest.raises(TypeError, match="instance, not a class"):
        approach(opt, x, 1)
    switch(opt, prox=None)
    assert_identical(snapshot(opt), before)


def test_a_parameter_that_was_frozen_for_a_while_has_no_finite_certificate():
    x, other = leaf([0.9, 0.9]), leaf([0.9, 0.9])
    opt = GMP([x, other], prox=BOX, initial_M=1e3, factor=1.001)
    for trainable, steps in ((True, 1), (False, 100), (True, 1)):
        x.requires_grad_(trainable)
        train(opt, lambda: (x - TARGET).square().sum() + 0 * other.sum(), steps)
    opt.load_state_dict(through_a_file(opt.state_dict()))
    assert opt.diagnostics().certificate == math.inf

    opt.add_param_group({"params": [leaf([0.0])]})  # which starts the average again
    approach(opt, x, 2)
    assert (average_of(opt, x) - TARGET).square().sum() <= opt.diagnostics().certificate < math.inf
