"""A convolutional network's metric has a short memory, and its vectors have small radii."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from tests import transcriptions
from tests.helpers import (
    ROOT,
    TRANSFORMER,
    Fresh,
    assert_identical,
    leaf,
    push,
    radii,
    snapshot,
    stochastic,
    tensors,
    through_a_file,
    train,
)
from torch_gmp import StochasticGMP, prox

KERNEL = (3, 2, 3, 3)


@pytest.mark.usefixtures("float64")
@stochastic
@pytest.mark.parametrize("setup", [None, prox.Unconstrained()], ids=["fast", "plain"])
def test_steps_match_the_transcription(make, setup):
    """Two copies of a kernel double every sum of the test, and so step as one does."""
    start, targets = torch.randn(KERNEL), torch.randn(121, *KERNEL) * torch.randn(121, 1, 1, 1, 1).exp()
    twins = [leaf(start), leaf(start)]
    opt = make(twins, prox=setup)

    def g(points, k):
        return [points[0] - targets[k].numpy()]

    expected = transcriptions.minibatch_rule(g, [start.numpy()], 120, make is Fresh, memory=(0.9, 0.9), first_M=4.0)
    for k, (w, _, M) in enumerate(expected, start=1):
        train(opt, lambda k=k: sum((twin - targets[k]).square().sum() for twin in twins) / 2, 1)
        np.testing.assert_allclose(twins[1].detach(), w[0], atol=1e-9)
        np.testing.assert_allclose(opt.diagnostics().groups[0].M, M[0])
    assert M[0] > 4


@pytest.mark.parametrize(
    ("shapes", "setup", "recovers"),
    [
        ([KERNEL, KERNEL], None, True),
        ([KERNEL, (*KERNEL, 3), (4, 5)], None, True),
        ([KERNEL, (4, 5), (1, 4, 5)], None, False),
        ([KERNEL, KERNEL], prox.Box(-1e3, 1e3), False),
        (TRANSFORMER, None, True),
        (TRANSFORMER[1:], None, False),
    ],
)
def test_only_a_free_group_of_shared_weights_soon_forgets_a_burst(shapes, setup, recovers):
    params = tensors(*shapes)
    opt = StochasticGMP(params, lr=0.1, prox=setup)
    for size, steps in ((100, 2), (1, 300)):  # first gradients are never cut, but a lone one is forgotten
        push(opt, params, size, steps)
    before = params[0].detach().clone()
    push(opt, params, 1, 8)
    full = 8 * opt.diagnostics().groups[0].step_size / opt.state[max(params, key=torch.numel)]["radius"]
    share = (before - params[0]).mean() / (full * opt.state[params[0]]["radius"])
    assert share > 0.8 if recovers else share < 0.3


@stochastic
def test_only_the_vectors_in_the_networks_group_keep_a_tenth_of_their_radius(make):
    gain, scalar, apart = leaf(torch.ones(4)), leaf(1.0), leaf(torch.ones(4))
    kernels = [leaf(torch.ones(KERNEL)) for _ in range(2)]
    params = [gain, scalar, apart, *kernels]
    opt = make([{"params": [*kernels, gain, scalar]}, {"params": [apart]}])
    train(opt, lambda: sum((param - 1).square().sum() for param in params), 100)
    assert radii(opt, params) == pytest.approx([0.1, 1, 1, 1, 1])


@pytest.mark.parametrize(
    "split",
    [
        lambda model: [[p for p in model.parameters() if (p.dim() == 1) == vectors] for vectors in (False, True)],
        lambda model: [[p for p in model.parameters() if (p.dim() == 1) == vectors] for vectors in (True, False)],
        lambda model: [list(layer.parameters()) for layer in model],
    ],
    ids=["kernels first", "vectors first", "by layer"],
)
def test_a_network_split_into_groups_forgets_a_burst_as_a_whole_one_does(split):
    whole = nn.Sequential(nn.Conv2d(2, 4, 2), nn.BatchNorm2d(4), nn.ConvTranspose2d(4, 6, 2), nn.BatchNorm2d(6))
    for param in whole.parameters():
        nn.init.normal_(param)  # a start at zero would take its radius from its group
    parts = copy.deepcopy(whole)
    for model, groups in ((whole, [whole.parameters()]), (parts, split(parts))):
        opt = StochasticGMP([{"params": group} for group in groups], lr=0.1)
        for size, steps in ((1, 4), (100, 1), (1, 60)):
            push(opt, list(model.parameters()), size, steps)
    torch.testing.assert_close(parts.state_dict(), whole.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("length", "kernel_options", "radius"),
    [(3, {}, 0.1), (5, {}, 1), (1, {}, 1), (3, {"maximize": True}, 1), (3, {"prox": prox.Box(-9, 9)}, 1)],
)
def test_a_vector_apart_joins_only_a_free_network_on_its_side_whose_channels_it_fits(length, kernel_options, radius):
    vector, kernels = leaf(torch.ones(length)), tensors(KERNEL, (1, 3, 3, 3))
    opt = StochasticGMP([{"params": [vector]}, {"params": kernels, **kernel_options}])
    push(opt, [vector, *kernels], 1, 1)
    assert opt.state[vector]["radius"] == pytest.approx(radius)


def test_a_bias_still_travels_far():
    bias, kernels = leaf(torch.zeros(3)), [leaf(0.05 * torch.randn(KERNEL)) for _ in range(2)]
    opt = StochasticGMP([*kernels, bias])
    train(opt, lambda: (bias - 3).square().sum() + sum(kernel.square().sum() for kernel in kernels), 2500)
    with opt.averaged():
        assert bias.tolist() == pytest.approx([3, 3, 3], abs=0.05)


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 9])
@pytest.mark.parametrize("shapes", [[KERNEL, KERNEL, (3,)], [*TRANSFORMER, (4,)]], ids=["kernels", "transformer"])
def test_a_run_resumes_exactly(make, saved_after, shapes):
    params = tensors(*shapes)
    opt = make(params)
    push(opt, params, 1, saved_after)
    copies = copy.deepcopy(params)
    resumed = make(copies)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    for optimizer, own in ((opt, params), (resumed, copies)):
        push(optimizer, own, 2, 6)
    assert_identical(snapshot(resumed), snapshot(opt))


def test_a_run_from_format_4_goes_on_as_it_would_have():
    """The file holds a run on this loss after 10 steps, and the weights that format 4's release reached after 30."""
    saved = torch.load(ROOT / "tests/checkpoints/format_4_convolutional.pt", weights_only=True)
    model = nn.Sequential(nn.Conv2d(1, 2, 2), nn.Conv2d(2, 1, 2)).double()
    model.load_state_dict(saved["model"])
    opt = StochasticGMP(model.parameters())
    opt.load_state_dict(saved["optimizer"])
    train(opt, lambda: sum((param - 1).square().sum() for param in model.parameters()), 20)
    torch.testing.assert_close(dict(model.state_dict()), saved["later"])


def _radius_over_rms(params, steps):
    opt = StochasticGMP(params)
    push(opt, params, 0, steps)
    return [opt.state[param]["radius"] / param.square().mean().sqrt().item() for param in params]


@pytest.mark.parametrize("steps", [1, 200])
@pytest.mark.parametrize("weight_norm", [nn.utils.parametrizations.weight_norm, nn.utils.weight_norm])
@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
def test_the_gains_of_weight_norm_get_a_tenth_of_their_scale(weight_norm, steps):
    layers = nn.Conv2d(1, 8, 3, bias=False), nn.ConvTranspose2d(8, 8, 3, bias=False), nn.Linear(20, 1, bias=False)
    params = [param for layer in layers for param in weight_norm(layer).parameters()]
    assert _radius_over_rms(params, steps) == pytest.approx([0.1, 1] * 3)


def test_a_layer_with_one_input_is_no_gain():
    params = tensors((8, 1, 1, 1), (8,), (8, 8, 3, 3), (4, 1, 1, 1), (8, 4, 3, 3))
    assert _radius_over_rms(params, 1) == pytest.approx([1, 0.1, 1, 1, 1])
