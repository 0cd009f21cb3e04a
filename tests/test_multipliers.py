"""A multiplier's radius waits while a noisy violation is falling anyway."""

import math

import cooper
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


def radius_after(violation, noise, setup=ORTHANT, start=0.0, shape=(8,), steps=STEPS, maximize=True):
    torch.manual_seed(0)
    multiplier = leaf(torch.full(shape, start))
    opt = StochasticGMP([multiplier], maximize=maximize, prox=setup)
    for k in range(steps):
        multiplier.grad = (1 if maximize else -1) * violation(k) * (1 + noise * torch.randn(shape))
        opt.step()
        if setup is None:
            multiplier.detach().clamp_(min=0)
    return opt.state[multiplier]["radius"]


@pytest.mark.parametrize(
    "setup",
    [ORTHANT, prox.Box(0, 100), prox.Box(torch.zeros(8), math.inf), prox.NonNegativeBall(100), None],
    ids=["orthant", "box", "box of arrays", "ball", "clamped by the loop"],
)
def test_the_radius_waits_while_a_noisy_violation_falls(setup):
    assert radius_after(falling, 1.0, setup) < 0.05


@pytest.mark.parametrize(("violation", "noise"), [(level, 0.0), (level, 1.0), (falling, 0.0)])
def test_it_grows_in_full_if_the_violation_is_level_or_has_no_noise(violation, noise):
    assert radius_after(violation, noise) == pytest.approx(FULL_RADIUS)


@pytest.mark.parametrize(
    "other",
    [{"setup": None, "maximize": False}, {"setup": prox.Box(-100, 100)}, {"start": 0.01}, {"shape": (2, 4)}],
    ids=["free min player", "either sign", "given a scale", "matrix"],
)
def test_other_variables_do_not_wait(other):
    assert radius_after(falling, 1.0, **other) > FULL_RADIUS / 2


@pytest.mark.parametrize(("turn", "waits"), [(0, False), (50, False), (STEPS, True)])
def test_a_max_player_without_a_set_waits_until_an_entry_is_negative(turn, waits):
    multiplier, other = leaf(torch.zeros(8)), leaf(torch.zeros(1))
    opt = StochasticGMP([multiplier, other], maximize=True)

    def loss():
        k = opt.diagnostics().steps
        noise = torch.randn(8, generator=torch.Generator().manual_seed(k)).clamp(min=-0.9)
        return falling(k) * multiplier @ (1 + noise) - 1e-3 * (k >= turn) * other.sum()

    train(opt, loss, STEPS)
    assert (opt.state[multiplier]["radius"] < FULL_RADIUS / 2) == waits


def test_coopers_multipliers_wait():
    torch.manual_seed(0)
    weight, multiplier = leaf(torch.zeros(())), cooper.multipliers.DenseMultiplier(num_constraints=8)

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            self.limit = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self, k):
            violation = cooper.ConstraintState(violation=falling(k) * (1 + torch.randn(8)))
            return cooper.CMPState(loss=(weight - 1).square(), observed_constraints={self.limit: violation})

    dual = StochasticGMP(multiplier.parameters(), maximize=True)
    both = cooper.optim.SimultaneousOptimizer(Problem(), StochasticGMP([weight]), dual)
    for k in range(STEPS):
        both.roll(compute_cmp_state_kwargs={"k": k})
    assert multiplier.weight.min() > 0
    assert dual.state[multiplier.weight]["radius"] < 0.05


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


def shrinking_violation(make, setup=ORTHANT):
    """A violation that falls with the optimizer's steps, and whose noise is the same after a resume."""
    multiplier = leaf(torch.zeros(8))
    opt = make([multiplier], maximize=True, prox=setup)

    def loss():
        k = opt.diagnostics().steps
        return falling(k) * multiplier @ (1 + torch.randn(8, generator=torch.Generator().manual_seed(k)))

    return opt, loss


@stochastic
@pytest.mark.parametrize("steps_before", [120, 122])
def test_resume_is_exact(make, steps_before):
    assert_resumes_exactly(lambda _: shrinking_violation(make), steps_before)


@stochastic
@pytest.mark.parametrize("steps_before", [3, 4, 5, 120])
def test_resume_is_exact_as_a_group_turns_out_to_be_free(make, steps_before):
    assert_resumes_exactly(lambda _: shrinking_violation(make, None), steps_before)


def test_a_run_from_format_13_goes_on_as_it_began():
    opt, loss = shrinking_violation(StochasticGMP)
    train(opt, loss, 8)
    saved = opt.state_dict()
    (group,) = saved["param_groups"]
    group.update(format_version=13, next_M=group["next_M"][: Pace._fields.index("multipliers")])
    opt.load_state_dict(saved)
    train(opt, loss, STEPS - 8)
    assert opt.state_dict()["state"][0]["radius"] > FULL_RADIUS / 2
