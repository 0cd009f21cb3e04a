"""Groups under NonNegative or a Box of two numbers, which have a fast path."""

import copy
import math

import pytest
import torch

from scripts.speed.scaling import memory_of
from tests.helpers import assert_resumes_exactly, leaf, oddly_laid_out, regression, snapshot, step_towards
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic import kernels, packed

SHAPES = [(5, 6, 4, 3), (7,), (33,), (), (0,), (25, 20), (3, 70), (3, 5)]


class PlainBox(prox.Box):
    """A subclass may project in its own way, so it takes the plain path."""


def assert_matches_plain_path(setups, steps, before_step=lambda _: None, **options):
    fast = oddly_laid_out(0.03 * torch.randn(shape, dtype=torch.float64) for shape in SHAPES)
    both = fast, copy.deepcopy(fast)
    opts = [StochasticGMP(params, prox=setup, **options) for params, setup in zip(both, setups, strict=True)]
    pulls = [torch.randn_like(param) for param in fast]
    for step in range(steps):
        before_step(step)
        step_towards(opts, [pull + torch.randn_like(pull) for pull in pulls], with_third=step % 3 == 2)
    results = [snapshot(opt) for opt in opts]
    for key in ("weights", "state"):
        torch.testing.assert_close(results[0][key], results[1][key], rtol=1e-9, atol=1e-12)
    paces = [result["param_groups"][0]["next_M"] for result in results]
    assert paces[0] == pytest.approx(paces[1], rel=1e-9)


@pytest.mark.parametrize(
    ("setup", "bounds"),
    [
        (prox.NonNegative(), (0, math.inf)),
        (prox.Box(-0.02, 0.05), (-0.02, 0.05)),
        (prox.Box(-math.inf, 0.1), (-math.inf, 0.1)),
        (prox.Box(0.01, 0.05), (0.01, 0.05)),
    ],
    ids=["orthant", "box", "a box that is barely left", "a box without 0"],
)
@pytest.mark.parametrize("options", [{}, {"maximize": True, "weight_decay": 0.3, "average": False, "fused": True}])
@pytest.mark.parametrize("amsgrad_devices", [("cpu",), ()], ids=["a CPU", "other devices"])
def test_the_fast_path_equals_the_plain_one(monkeypatch, setup, bounds, options, amsgrad_devices):
    monkeypatch.setattr(kernels, "AMSGRAD_DEVICES", amsgrad_devices)
    monkeypatch.setattr(packed, "SMALL", 100)
    monkeypatch.setattr(packed, "CPU_CHUNK", 160)
    assert_matches_plain_path([setup, PlainBox(*bounds)], 18, lr=10.0, **options)


def test_bounds_that_are_edited_in_a_run_take_effect():
    boxes = prox.Box(-0.05, 0.05), PlainBox(-0.05, 0.05)

    def narrow(step):
        for box in boxes:
            box.low.data.fill_(-0.05 + 0.01 * (step // 2))  # which passes 0

    assert_matches_plain_path(boxes, 16, narrow, lr=10.0)


@pytest.mark.parametrize("bounds", [(-0.1, 0.3), (-1e300, 0.3)], ids=str)
def test_rounding_takes_no_weight_past_a_bound(bounds):
    x, box = leaf(0.2 * torch.rand(5000)), prox.Box(*bounds)
    opt = StochasticGMP([x], prox=box)
    for _ in range(150):
        x.grad = torch.randn_like(x) - 0.5
        opt.step()
        assert torch.equal(x, box.project(x))
    assert (x == 0.3).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_run_resumes_exactly(dtype):
    def build(_):
        model, loss = regression(dtype)
        return StochasticGMP(model.parameters(), prox=prox.Box(-0.5, 0.5)), loss

    assert_resumes_exactly(build, 5)


@pytest.mark.parametrize(("count", "side"), [(100, 64), (2, 700)])
def test_a_steady_step_allocates_next_to_nothing(count, side):
    params = [leaf(torch.rand(side, side)) for _ in range(count)]
    opt = StochasticGMP(params, prox=prox.NonNegative())
    for param in params:
        param.grad = torch.randn_like(param)

    def steps():
        for _ in range(4):
            opt.step()

    steps()
    assert memory_of(steps).peak < 0.02 * count * params[0].nbytes / 1e6
