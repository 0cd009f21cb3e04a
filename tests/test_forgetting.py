"""A deep convolutional discriminator forgets a burst of gradients sooner."""

import pytest
import torch

from tests.helpers import Fresh, assert_resumes_exactly, leaf, train
from torch_gmp import StochasticGMP
from torch_gmp._stochastic.rule import Pace

KERNELS = [(4, 4, 3, 3)] * 3
DISCRIMINATOR = [*KERNELS, (1, 4), (1,)]
BURST_AT = 120
USUAL_FALL, FAST_FALL = 0.9, 0.66


def burst(size, at=BURST_AT, usual=1.0):
    return lambda k: size if k == at else usual


def build(length, shapes=DISCRIMINATOR, make=StochasticGMP, **options):
    """At step k, each entry of the gradient is `length(k)`."""
    torch.manual_seed(0)
    params = [leaf(0.1 * torch.randn(shape)) for shape in shapes]
    opt = make(params, **options)
    return opt, lambda: length(opt.diagnostics().steps + 1) * sum(param.sum() for param in params)


def next_fall(opt, loss):
    """The share of the second moment that four steps keep, if it is above their gradients."""

    def second_moment():
        return float(opt.state_dict()["state"][0]["second_moment"].mean())

    before = second_moment()
    train(opt, loss, 4)
    return second_moment() / before


def fall_after(length, steps=BURST_AT + 8, **arguments):
    opt, loss = build(length, **arguments)
    train(opt, loss, steps)
    return next_fall(opt, loss)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("size", "fall"), [(60, USUAL_FALL), (70, FAST_FALL)])
def test_a_metric_that_dwarfs_the_gradient_falls_faster(size, fall, scale):
    """The metric takes in a tenth of a burst's square, so it holds 20 lengths after one of 63."""
    assert fall_after(burst(scale * size, usual=scale)) == pytest.approx(fall, rel=1e-4)


@pytest.mark.parametrize("options", [{"maximize": True}, {"fused": True}], ids=str)
def test_it_does_so_with_other_options(options):
    assert fall_after(burst(100), **options) == pytest.approx(FAST_FALL, rel=1e-4)


def test_a_class_embedding_may_follow_the_head():
    assert fall_after(burst(100), shapes=[*DISCRIMINATOR, (10, 4)]) == pytest.approx(FAST_FALL, rel=1e-4)


@pytest.mark.parametrize(
    "shapes",
    [[(4, 4), *KERNELS, (1, 4, 3, 3), (1,)], [*KERNELS, (10, 4)], DISCRIMINATOR[1:]],
    ids=["generator of grey images", "classifier", "shallow"],
)
def test_other_convolutional_networks_keep_their_memory(shapes):
    assert fall_after(burst(1000), shapes=shapes) == pytest.approx(USUAL_FALL, rel=1e-4)


def test_a_fresh_step_keeps_its_memory():
    assert fall_after(burst(1000), make=Fresh) == pytest.approx(USUAL_FALL, rel=1e-4)


@pytest.mark.parametrize("length", [burst(100, at=20), burst(100, usual=0.0)], ids=["warm-up", "zero gradients"])
def test_these_falls_do_not_count(length):
    assert fall_after(length) == pytest.approx(USUAL_FALL, rel=1e-4)


@pytest.mark.parametrize(("later", "fall"), [(380, FAST_FALL), (420, USUAL_FALL)])
def test_the_usual_memory_comes_back(later, fall):
    def then_a_small_burst(k):
        return {BURST_AT: 100, BURST_AT + later: 30}.get(k, 1.0)

    assert fall_after(then_a_small_burst, BURST_AT + later) == pytest.approx(fall, rel=1e-4)


@pytest.mark.parametrize("steps_before", [BURST_AT, BURST_AT + 22])
def test_resume_is_exact(steps_before):
    assert_resumes_exactly(lambda _: build(burst(100)), steps_before)


def test_a_run_from_format_14_forgets_its_next_burst():
    opt, loss = build(burst(100))
    train(opt, loss, BURST_AT - 10)
    saved = opt.state_dict()
    (group,) = saved["param_groups"]
    group.update(format_version=14, next_M=group["next_M"][: Pace._fields.index("held_square")])
    opt.load_state_dict(saved)
    train(opt, loss, 18)
    assert next_fall(opt, loss) == pytest.approx(FAST_FALL, rel=1e-4)
