"""In a shallow convolutional network, a layer's radius does not follow growth that a shrinking gain undoes."""

import pytest

from tests.helpers import (
    TRANSFORMER,
    all_but_still,
    assert_resumes_exactly,
    filled,
    push,
    radii,
    skip_to,
    stochastic,
    tensors,
)
from torch_gmp import StochasticGMP, prox

KERNEL = (4, 4, 3, 3)
START = 0.125
INFLATED = 4.0


def block(gain=1.0, shape=KERNEL):
    """A normalisation's gain and bias, and the layer that they feed."""
    return [filled((4,), gain), filled((4,), 0.0), filled(shape, START)]


def kernels(count=2):
    return [filled(KERNEL, START) for _ in range(count)]


def radius_after(new_gain, params, make=StochasticGMP, step=400, **options):
    """Of the third tensor, once it has inflated and the first has become `new_gain`."""
    opt = all_but_still(params, make, **options)
    push(opt, params, 1, 2)
    skip_to(opt, step)
    params[0].detach().fill_(new_gain)
    params[2].detach().fill_(INFLATED)
    push(opt, params, 1, 1)
    return radii(opt, params)[2]


@stochastic
@pytest.mark.parametrize(("gain", "radius"), [(3.0, 2.0), (1.0, 2.0), (0.5, 0.5), (-0.5, 0.5), (0.0, START)])
def test_the_growth_that_counts_falls_with_the_square_of_the_gain(make, gain, radius):
    assert radius_after(gain, [*block(), *kernels()], make) == pytest.approx(radius)


def test_it_holds_for_a_head():
    assert radius_after(0.5, [*block(shape=(1, 64)), *kernels()]) == pytest.approx(0.5)


def test_a_gain_is_compared_with_its_own_start():
    assert radius_after(1.0, [*block(gain=2.0), *kernels()]) == pytest.approx(0.5)


def test_it_multiplies_the_share_for_drift():
    assert radius_after(0.5, [*block(), *kernels()], step=8000) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: [*block(gain=0.4), *kernels()], {}),
        (lambda: [*block(gain=0.0), *kernels()], {}),
        (lambda: [filled((4,), 1.0), filled((5,), 0.0), *kernels(3)], {}),
        (lambda: [filled((4,), 1.0), *kernels(3)], {}),
        (lambda: [*block(), *(filled(KERNEL, INFLATED) for _ in range(3))], {}),
        (lambda: [*block(shape=(16, 16)), *tensors(*TRANSFORMER)], {}),
        (lambda: [*block(shape=(16, 16)), *tensors((16, 16))], {}),
        (lambda: [*block(), *kernels()], {"prox": prox.Box(-99, 99)}),
    ],
    ids=["bias", "zeroed", "other length", "no bias", "deep", "transformer", "fully connected", "constrained"],
)
def test_other_layers_follow_their_rms(build, options):
    assert radius_after(0.1, build(), **options) == pytest.approx(INFLATED / 2)


def test_a_shrinking_gain_does_not_cut_a_radius_that_has_grown():
    params = [*block(), *kernels()]
    opt = all_but_still(params)
    push(opt, params, 1, 2)
    params[2].detach().fill_(1.0)
    push(opt, params, 1, 60)
    params[0].detach().fill_(0.1)
    push(opt, params, 1, 8)
    assert radii(opt, params)[2] == pytest.approx(0.5)


@stochastic
def test_a_gain_may_join_late_and_miss_steps(make):
    params = [*block(), *kernels()]
    opt = all_but_still(params, make)
    push(opt, params[1:], 1, 9)
    push(opt, params, 1, 4)
    push(opt, params[1:], 1, 9)
    params[0].detach().fill_(0.5)
    params[2].detach().fill_(INFLATED)
    push(opt, params, 1, 60)
    assert radii(opt, params)[2] == pytest.approx(0.5)


def test_a_run_resumes_exactly():
    def build(_original):
        gain, *others = params = [*block(), *kernels()]
        return StochasticGMP(params), lambda: (gain - 0.5).square().sum() + sum((w - 9).square().sum() for w in others)

    assert_resumes_exactly(build, 127)
