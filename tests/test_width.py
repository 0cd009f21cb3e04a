"""The matrices of a wide network of three or more layers get a share of their radius."""

import pytest
import torch
from torch import nn

from tests.helpers import assert_resumes_exactly, leaf, radii, released_run, stochastic, train
from torch_gmp import StochasticGMP, prox

WIDE, NARROW = (256, 256), (2, 2)


def ones(*shapes):
    return [leaf(torch.ones(shape)) for shape in shapes]


def pull(opt, params, steps, target=1.0):
    train(opt, lambda: sum((param - target).square().sum() for param in params), steps)


@stochastic
@pytest.mark.parametrize(
    ("shape", "radius"),
    [
        (WIDE, 0.5),
        ((100, 400), 0.8),
        ((400, 100), 0.8),
        ((64, 400), 1),
        ((400, 64), 1),
        ((400,), 1),
        ((100, 100, 1), 1),
    ],
)
def test_a_radius_falls_with_the_root_of_the_shorter_side_and_stays_there(make, shape, radius):
    params = ones(shape, NARROW, NARROW, NARROW)
    opt = make(params)
    pull(opt, params, 40)
    assert opt.state[params[0]]["radius"] == pytest.approx(radius)


@pytest.mark.parametrize(
    ("others", "own_options", "other_options", "radius"),
    [(2, {}, {}, 0.5), (1, {}, {}, 1), (2, {}, {"maximize": True}, 1), (2, {"prox": prox.Box(-9, 9)}, {}, 1)],
)
def test_only_a_free_matrix_with_two_more_layers_on_its_side_gets_a_share(others, own_options, other_options, radius):
    wide, *rest = params = ones(WIDE, *[NARROW] * others)
    opt = StochasticGMP([{"params": [wide], **own_options}, {"params": rest, **other_options}])
    pull(opt, params, 1)
    assert opt.state[wide]["radius"] == pytest.approx(radius)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("rms", "radius"), [(0.1, 0.05), (0.02, 0.5 / (3 * 256) ** 0.5), (0.01, 0.01)])
def test_a_small_start_gets_a_share_of_the_usual_scale_but_no_more_than_its_own(rms, radius):
    params = [leaf(torch.full(shape, rms)) for shape in (WIDE, NARROW, NARROW)]
    opt = StochasticGMP(params)
    pull(opt, params, 40, target=rms)
    assert opt.state[params[0]]["radius"] == pytest.approx(radius)


def test_early_steps_change_a_hidden_layer_alike_at_any_width():
    def change(width):
        model = nn.Sequential(nn.Linear(8, width), nn.Linear(width, width, bias=False), nn.Linear(width, 1))
        inputs, before = torch.randn(8), model[1].weight.detach().clone()
        features = model[0](inputs).detach()
        train(StochasticGMP(model.parameters()), lambda: model(inputs).sum(), 3)
        return float(((model[1].weight.detach() - before) @ features).abs().mean() / features.abs().mean())

    assert change(1024) == pytest.approx(change(64), rel=0.2)  # with whole radii it is four times as large


def test_a_wide_matrix_still_travels_far():
    params = [leaf(0.05 * torch.randn(shape)) for shape in (WIDE, NARROW, NARROW)]
    opt = StochasticGMP(params)
    pull(opt, params, 1000, target=3.0)
    with opt.averaged():
        torch.testing.assert_close(params[0].detach(), torch.full(WIDE, 3.0), atol=0.05, rtol=0)


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 9])
def test_a_run_resumes_exactly(make, saved_after):
    def build(_original):
        params = [leaf(torch.randn(shape)) for shape in (WIDE, NARROW, NARROW)]
        return make(params), lambda: sum((param - 1).square().sum() for param in params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_from_format_5_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the radii that format 5's release reached after 210."""
    opt, params, later = released_run("format_5_wide")
    pull(opt, params, 200)
    assert radii(opt, params) == pytest.approx(later, rel=1e-3)
