"""A network whose weights the loop clips is stepped as if it had started inside the bounds."""

import copy

import pytest
import torch

from tests.helpers import assert_resumes_exactly, leaf, push, radii, released_run, stochastic, tensors, train
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic.rule import Pace

BOUND = 0.05
DENSE = [(6, 5), (6,), (8, 6), (4, 8)]
CONVOLUTIONAL = [(4, 1, 3, 3), (4,), (6, 4, 3, 3), (1, 54)]


def clip(params, bound=BOUND):
    for param in params:
        param.detach().clamp_(-bound, bound)


def clipping_after_each_step(opt):
    opt.register_step_post_hook(lambda *_: clip(param for group in opt.param_groups for param in group["params"]))
    return opt


def cubic(params):
    return lambda: sum((param - 0.01).abs().pow(3).sum() for param in params)


def paces(opt):
    return [Pace(*group["next_M"]) for group in opt.param_groups]


@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("shapes", [DENSE, CONVOLUTIONAL, [(300, 301), (5, 40), (7,)]], ids=str)
@pytest.mark.parametrize("options", [{}, {"fused": True}, {"prox": prox.Unconstrained()}, {"average": False}], ids=str)
def test_a_run_goes_on_as_from_the_clipped_start(shapes, options):
    late = clipping_after_each_step(StochasticGMP(found := tensors(*shapes), **options))
    train(late, cubic(found), 1)
    early = clipping_after_each_step(StochasticGMP(expected := copy.deepcopy(found), **options))
    train(late, cubic(found), 20)
    train(early, cubic(expected), 20)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(late.state_dict()["state"], early.state_dict()["state"])
    assert late.diagnostics().steps == 21


@stochastic
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("clips_first", [False, True])
def test_each_radius_is_the_clipped_weights_scale_and_no_convolutional_rule_applies(make, dtype, clips_first):
    params = [leaf(torch.randn(shape).to(dtype)) for shape in CONVOLUTIONAL]
    clip(params if clips_first else [])
    train(opt := clipping_after_each_step(make(params)), cubic(params), 2)
    assert radii(opt, params) == pytest.approx([BOUND] * 4, rel=0.15)
    assert paces(opt) == [Pace(M=10, multilayer=True, clipped=True)]


@pytest.mark.parametrize("setup", [None, prox.Box(-0.001, 0.001)], ids=["by hand", "box"])
def test_a_wide_layer_gets_its_share_of_the_clipped_scale_for_good(setup):
    params = [leaf(0.001 * torch.randn(shape).sign()) for shape in [(256, 256), (1024, 1024), (1, 1024)]]
    push(opt := StochasticGMP(params, prox=setup), params, 0, 9)
    assert radii(opt, params) == pytest.approx([0.001 / 2, 0.001 / 4, 0.001], rel=0.01)


def test_the_mark_counts_for_every_group_of_its_side_alone():
    layers, biases, rival, added = tensors((6, 5), (8, 6)), tensors((6,)), tensors(*DENSE), tensors((4, 8))
    opt = StochasticGMP([{"params": layers}, {"params": biases}, {"params": rival, "maximize": True}])
    for step in range(6):
        if step == 4:
            opt.add_param_group({"params": added})
        train(opt, cubic(layers + biases + rival + added), 1)
        clip(layers + biases + added)
    assert [pace.clipped for pace in paces(opt)] == [True, True, False, True]
    assert radii(opt, biases) == pytest.approx([BOUND], rel=0.15)


STARTS = {
    "normal": torch.randn,
    "uniform in half precision": lambda *shape: (2 * torch.rand(shape) - 1).bfloat16(),
    "clamped at two deviations": lambda *shape: torch.randn(shape).clamp(-2, 2),
    "not negative": lambda *shape: torch.randn(shape).clamp(0, 0.1),
    "zero": torch.zeros,
    "identity": torch.eye,
    "constant": torch.ones,
}


@stochastic
@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
@pytest.mark.parametrize("lr", [0.1, 1, 100])
def test_no_usual_start_passes_for_a_clipped_one(make, start, lr):
    params = [leaf(start(30, 20)) for _ in range(3)]
    signs = [torch.randn_like(param).sign() for param in params]
    train(opt := make(params, lr), lambda: sum((x * sign).sum() for x, sign in zip(params, signs, strict=True)), 3)
    assert not paces(opt)[0].clipped
    assert opt.param_groups[0]["updates"] == 3


@pytest.mark.parametrize(
    ("others", "clipped"), [([], False), ([0.5], True), ([0.1, 0.5, 1.005], True), ([0.5, 1.1], False)]
)
def test_one_marked_layer_is_enough_if_the_others_lie_within_its_bound(others, clipped):
    clip(params := tensors((6, 5)))
    params += [leaf(torch.linspace(-share * BOUND, share * BOUND, 30).view(6, 5)) for share in others]
    train(opt := StochasticGMP(params), cubic(params), 2)
    assert paces(opt)[0].clipped == clipped


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 2, 5])
def test_a_run_resumes_exactly_around_the_second_start(make, saved_after):
    def build(_original):
        return clipping_after_each_step(make(params := tensors(*DENSE))), cubic(params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_from_format_8_goes_on_as_it_would_have():
    """The file holds a run of this loop after 3 steps, and the weights that format 8's release reached after 20."""
    opt, params, later = released_run("format_8_clipped")
    for _ in range(17):
        train(opt, lambda: sum((20 * param).sin().sum() for param in params), 1)
        clip(params, 0.1)
    torch.testing.assert_close([param.detach() for param in params], later)
