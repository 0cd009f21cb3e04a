"""A network that comes already trained starts from a higher M."""

from functools import partial

import pytest
import torch
from torch import nn

from examples.common.networks import mlp
from tests.helpers import assert_resumes_exactly, leaf, push, stochastic, tensors, through_a_file, train
from torch_gmp import StochasticGMP


def correlated(*shapes, dtype=torch.float32):
    """Layers whose rows share one direction, as training leaves them."""
    shared = [torch.randn(shape[0], *[1] * (len(shape) - 1)) * torch.randn(shape[1:]) for shape in shapes]
    return [leaf((part + torch.randn_like(part)).to(dtype)) for part in shared]


def first_M(groups, make=StochasticGMP):
    opt = make(groups)
    params = [param for group in opt.param_groups for param in group["params"]]
    train(opt, lambda: sum(param.real.float().sum() for param in params), 1)
    return [group.M for group in opt.diagnostics().groups]


@stochastic
@pytest.mark.parametrize(
    "shape", [(16, 64), (64, 16), (32, 16, 3, 3), (3000, 40), (40, 3000), (200, 200)], ids=lambda shape: str(shape)
)
def test_correlated_layers_start_at_25(make, shape):
    assert first_M(correlated(shape, shape, shape), make) == [25]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_weights_scale_does_not_matter(scale):
    assert first_M([leaf(scale * layer.detach()) for layer in correlated(*[(32, 32)] * 3)]) == [25]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.complex64])
def test_other_dtypes_and_autocast(dtype):
    with torch.autocast("cpu", torch.float16):
        assert first_M(correlated(*[(128, 512)] * 3, dtype=dtype)) == [25]
        assert first_M([leaf(torch.randn(128, 512, dtype=dtype)) for _ in range(3)]) == [10]


STARTS = {
    "normal": nn.init.kaiming_normal_,
    "uniform": nn.init.xavier_uniform_,
    "positive": nn.init.uniform_,
    "shifted": partial(nn.init.normal_, mean=1, std=0.02),
    "heavy tails": lambda weights: weights.normal_().pow_(3),
    "orthogonal": nn.init.orthogonal_,
    "sparse": partial(nn.init.sparse_, sparsity=0.7),
    "identity": nn.init.eye_,
    "zero": nn.init.zeros_,
    "constant": partial(nn.init.constant_, val=0.1),
}


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_no_usual_start_passes_for_trained(start):
    for _ in range(20):
        # One layer is large enough to be judged, so chance has only to mark that one.
        shape = torch.randint(8, 100, (2,)).tolist()
        assert first_M([leaf(start(torch.empty(shape))), *tensors((2, 5), (2, 5))]) == [10], shape


@pytest.mark.parametrize(("old", "new", "M"), [(3, 1, 25), (2, 2, 25), (1, 2, 10), (2, 0, 10), (20, 0, 50)])
def test_it_takes_half_of_three_or_more_layers_and_never_lowers_M(old, new, M):
    assert first_M(correlated(*[(32, 32)] * old) + tensors(*[(32, 32)] * new)) == [M]


def test_a_side_counts_as_one_network_and_its_rival_as_another():
    groups = [{"params": correlated(*[(32, 32)] * 3)}, {"params": tensors((32,))}]
    assert first_M([*groups, {"params": tensors(*[(32, 32)] * 3), "maximize": True}]) == [25, 25, 10]


def test_frozen_layers_do_not_count():
    frozen, new = correlated(*[(32, 32)] * 5), tensors(*[(32, 32)] * 3)
    opt = StochasticGMP(frozen + new)
    push(opt, new, 1, 1)
    assert opt.diagnostics().groups[0].M == 10


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 9])
def test_a_run_resumes_exactly(make, saved_after):
    def build(_original):
        params = correlated(*[(16, 32)] * 3)
        return make(params), lambda: sum(param.square().sum() for param in params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_that_loads_its_state_keeps_its_M():
    params, later = tensors(*[(32, 32)] * 3), correlated(*[(32, 32)] * 3)
    opt, resumed = StochasticGMP(params), StochasticGMP(later)
    push(opt, params, 1, 1)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    push(resumed, later, 1, 2)
    assert resumed.diagnostics().groups[0].M == 10


def test_a_network_that_adam_trained_is_recognised():
    model, teacher = mlp(16, 32, 32, 1), torch.randn(16) / 4

    def loss():
        inputs = torch.randn(32, 16)
        return (model(inputs).squeeze(1) - (inputs @ teacher).sin()).square().mean()

    assert first_M(model.parameters()) == [10]
    train(torch.optim.Adam(model.parameters(), 1e-2), loss, 300)
    assert first_M(model.parameters()) == [25]
