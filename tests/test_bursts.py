"""In a network with the long memory, a gradient far above the usual ones is cut."""

import copy

import pytest
import torch

from tests.helpers import Fresh, assert_resumes_exactly, leaf, push, released_run, tensors, train
from torch_gmp import StochasticGMP, prox

LAYERS = [(3, 4)] * 3


def filled(shapes):
    return [leaf(torch.full(shape, 0.1)) for shape in shapes]


def shares_taken_in(opt, lengths):
    """Give every entry the gradients `lengths`, and read from the momentum how much of each was taken in."""
    params = [param for group in opt.param_groups for param in group["params"]]
    shares, momentum = [], 0.0
    for length in lengths:
        push(opt, params, length, 1)
        before, momentum = momentum, opt.state[params[0]]["momentum"].flatten()[0].item()
        shares.append((2 * momentum - before) / length if length else 1)
    return shares


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("length", "share"), [(4.9, 1), (10, 1 / 4), (-50, 1 / 100)])
def test_a_gradient_past_five_usual_lengths_is_cut_at_any_scale_of_the_loss(scale, length, share):
    shares = shares_taken_in(StochasticGMP(filled(LAYERS)), [scale] * 20 + [scale * length, scale])
    assert shares == pytest.approx([1] * 20 + [share, 1], rel=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: StochasticGMP(filled(LAYERS[:2])),
        lambda: StochasticGMP(filled([(2, 2, 3, 3)] * 4)),
        lambda: StochasticGMP(filled(LAYERS), prox=prox.Box(-9, 9)),
        lambda: StochasticGMP([{"params": filled([(), (1,)])}, {"params": filled(LAYERS)}]),
        lambda: Fresh(filled(LAYERS)),
    ],
    ids=["two layers", "convolutional", "constrained", "single numbers", "fresh"],
)
def test_other_groups_take_a_burst_in_full(build):
    assert shares_taken_in(build(), [1] * 20 + [100])[-1] >= 0.999


def test_a_burst_neither_throws_the_weights_nor_slows_the_steps_after_it():
    def moves(burst):
        opt = StochasticGMP(params := filled(LAYERS))
        shares_taken_in(opt, [1] * 200)
        for lengths in (burst, [1] * 20):
            before = params[0].detach().clone()
            shares_taken_in(opt, lengths)
            yield (params[0] - before).abs().max().item()

    (during, after), (calm_during, calm_after) = moves([30, 1e4, 1e3]), moves([1] * 3)
    assert during < calm_during
    assert after == pytest.approx(calm_after, rel=0.2)


def test_a_lasting_rise_by_a_thousand_counts_in_full_after_16_steps():
    shares = shares_taken_in(StochasticGMP(filled(LAYERS)), [1] * 500 + [1000] * 20)
    assert shares[-5] < 0.9
    assert shares[-4:] == pytest.approx([1] * 4)


@pytest.mark.parametrize(("period", "least"), [(16, 0.999), (100, 0.8)])
def test_large_gradients_that_keep_coming_back_come_to_count(period, least):
    """As a penalty's do, if it is applied at every 16th step."""
    shares = shares_taken_in(StochasticGMP(filled(LAYERS)), ([1] * (period - 1) + [40]) * 20)[period - 1 :: period]
    assert shares[0] < 0.1
    assert sum(shares[-10:]) / 10 > least


def test_steps_with_a_zero_gradient_do_not_make_the_next_one_a_burst():
    shares = shares_taken_in(StochasticGMP(filled(LAYERS)), [0, 0, 1, 1] + [0] * 200 + [1])
    assert shares == pytest.approx([1] * len(shares))


@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("fused", [False, True])
def test_each_path_steps_as_on_the_cut_gradient_and_leaves_the_users_alone(fused):
    params = tensors((3, 4), (5, 40), (300, 301), (7,))
    fast, plain, by_hand = (
        StochasticGMP(copy.deepcopy(params), weight_decay=0.3, **options)
        for options in ({"fused": fused}, {"prox": prox.Unconstrained()}, {})
    )
    for step in range(1, 14):
        signs = [torch.randn_like(param).sign() for param in params]
        length, cut_length = (20, 25 / 20) if step == 12 else (1, 1)  # a tested step
        for opt, given in ((fast, length), (plain, length), (by_hand, cut_length)):
            for param, sign in zip(own := opt.param_groups[0]["params"], signs, strict=True):
                param.grad = given * sign
            opt.step()
            assert all((param.grad.abs() == given).all() for param in own)
    for opt in (fast, plain):
        for key in ("params", "M"):
            torch.testing.assert_close(opt.param_groups[0][key], by_hand.param_groups[0][key], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("saved_after", [0, 7, 9])
def test_a_run_resumes_exactly_around_a_burst(saved_after):
    def build(_original):
        opt = StochasticGMP(params := tensors(*LAYERS))
        return opt, lambda: (100 if opt.diagnostics().steps >= 8 else 1) * sum(x.square().sum() for x in params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_from_format_7_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the weights that format 7's release reached after 20."""
    opt, params, later = released_run("format_7_multilayer")
    for scale in (1, 1000):
        train(opt, lambda scale=scale: scale * sum(param.square().sum() for param in params), 5)
    torch.testing.assert_close([param.detach() for param in params], later)
