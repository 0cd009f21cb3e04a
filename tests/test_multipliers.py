"""A multiplier's radius waits while a noisy violation is falling anyway."""

import math

import pytest
import torch

from tests.helpers import assert_resumes_exactly, leaf, stochastic, train
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic import multipliers
from torch_gmp._stochastic.rule import Pace

ORTHANT = prox.NonNegative()
STEPS = 400
FULL_RADIUS = 0.01 * (1 + (STEPS - 4) / 30) ** 2


def falling(k):
    return 1 / (1 + k / 100)


def level(k):
    return 1.0


def radius_after(violation, noise, setup=ORTHANT, start=0.0, shape=(8,), steps=STEPS):
    torch.manual_seed(0)
    multiplier = leaf(torch.full(shape, start))
    opt = StochasticGMP([multiplier], maximize=True, prox=setup)
    for k in range(steps):
        multiplier.grad = violation(k) * (1 + noise * torch.randn(shape))
        opt.step()
    return opt.state[multiplier]["radius"]


@pytest.mark.parametrize(
    "setup",
    [ORTHANT, prox.Box(0, 100), prox.Box(torch.zeros(8), math.inf), prox.NonNegativeBall(100)],
    ids=["orthant", "box", "box of arrays", "ball"],
)
def test_the_radius_waits_while_a_noisy_violation_falls(setup):
    assert radius_after(falling, 1.0, setup) < 0.05


@pytest.mark.parametrize(("violation", "noise"), [(level, 0.0), (level, 1.0), (falling, 0.0)])
def test_it_grows_in_full_if_the_violation_is_level_or_has_no_noise(violation, noise):
    assert radius_after(violation, noise) == pytest.approx(FULL_RADIUS)


@pytest.mark.parametrize(
    "other",
    [{"setup": None}, {"setup": prox.Box(-100, 100)}, {"start": 0.01}, {"shape": (2, 4)}],
    ids=["free", "either sign", "given a scale", "matrix"],
)
def test_other_variables_do_not_wait(other):
    assert radius_after(falling, 1.0, **other) > FULL_RADIUS / 2


def test_a_radius_that_waited_grows_once_the_violation_stops_falling():
    assert radius_after(lambda k: falling(min(k, STEPS)), 1.0, steps=2000) > 10


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_has_no_effect(scale):
    assert radius_after(lambda k: scale * falling(k), 0.7) == pytest.approx(radius_after(falling, 0.7), rel=1e-3)


def test_a_constraint_without_a_gradient_leaves_the_radius_alone():
    assert radius_after(lambda k: 0.0, 0.0, steps=12) == 0.01


@pytest.mark.parametrize(
    ("recent_push", "steadiness", "growth"),
    [(0.85, 0.85, 1), (0, -1, 1), (1, 0, 1.2), (5, 0, 1.2), (0, 0.95, 1.2), (0.925, 0, 1.2**0.25), (0, 0.9, 1.2**0.25)],
)
def test_either_sign_lets_the_radius_grow(recent_push, steadiness, growth):
    pace = Pace(multipliers=True, recent_push=recent_push, past_push=1.0, steadiness=steadiness)
    assert multipliers.most_growth(pace) == pytest.approx(growth)


def shrinking_violation(make):
    """A violation that falls with the optimizer's steps, and whose noise is the same after a resume."""
    multiplier = leaf(torch.zeros(8))
    opt = make([multiplier], maximize=True, prox=ORTHANT)

    def loss():
        k = opt.diagnostics().steps
        return falling(k) * multiplier @ (1 + torch.randn(8, generator=torch.Generator().manual_seed(k)))

    return opt, loss


@stochastic
@pytest.mark.parametrize("steps_before", [120, 122])
def test_resume_is_exact(make, steps_before):
    assert_resumes_exactly(lambda _: shrinking_violation(make), steps_before)


def test_a_run_from_format_13_goes_on_as_it_began():
    opt, loss = shrinking_violation(StochasticGMP)
    train(opt, loss, 8)
    saved = opt.state_dict()
    (group,) = saved["param_groups"]
    group.update(format_version=13, next_M=group["next_M"][: Pace._fields.index("multipliers")])
    opt.load_state_dict(saved)
    train(opt, loss, STEPS - 8)
    assert opt.state_dict()["state"][0]["radius"] > FULL_RADIUS / 2
