"""StochasticGMP's first M grows with the number of layers."""

import pytest
import torch
from torch import nn

from tests.helpers import assert_resumes_exactly, leaf, stochastic, through_a_file, train
from torch_gmp import StochasticGMP, prox


def tensors(count, shape=(3, 2)):
    return [leaf(torch.randn(shape)) for _ in range(count)]


def M_after(opt, used, steps=1):
    train(opt, lambda: sum(param.square().sum() for param in used), steps)
    return [group.M for group in opt.diagnostics().groups]


@stochastic
@pytest.mark.parametrize("setup", [None, prox.Box(-9, 9)])
@pytest.mark.parametrize(("layers", "M"), [(0, 10), (4, 10), (5, 12.5), (20, 50), (50, 125), (70, 125)])
def test_matrices_and_kernels_count_but_vectors_do_not(make, setup, layers, M):
    params = tensors(layers // 2) + tensors(layers - layers // 2, (2, 1, 3, 3))
    params += tensors(6, (3,)) + tensors(6, (3, 1, 1))
    assert M_after(make(params, prox=setup), params) == [M]


@stochastic
@pytest.mark.parametrize(
    ("kernels", "matrices", "setup", "M"),
    [(2, 0, None, 4), (2, 1, None, 4), (3, 0, None, 4), (2, 2, None, 10), (1, 2, None, 10), (2, 1, prox.Ball(9.0), 10)],
)
def test_only_a_shallow_convolutional_network_starts_below_10(make, kernels, matrices, setup, M):
    params = tensors(kernels, (2, 1, 3, 3)) + tensors(matrices)
    assert M_after(make(params, prox=setup), params) == [M]


@stochastic
def test_a_deep_network_split_into_shallow_groups_starts_high(make):
    blocks = [tensors(2, (2, 1, 3, 3)) for _ in range(3)]
    opt = make([{"params": block} for block in blocks])
    assert M_after(opt, [kernel for block in blocks for kernel in block]) == [15, 15, 15]


@stochastic
def test_groups_on_one_side_count_together(make):
    first, second, biases, rival = tensors(5), tensors(3), tensors(8, (3,)), tensors(6)
    opt = make([{"params": first}, {"params": second}, {"params": biases}, {"params": rival, "maximize": True}])
    assert M_after(opt, first + second + biases + rival) == [20, 20, 20, 15]


@stochastic
def test_layers_count_at_a_groups_first_step_and_only_with_a_gradient(make):
    used, unused, added = tensors(6), tensors(20), tensors(2)
    opt = make(used + unused)
    assert M_after(opt, used) == [15]
    opt.add_param_group({"params": added})
    assert M_after(opt, used + added) == [15, 20]


@stochastic
@pytest.mark.parametrize("saved_after", [0, 1, 9])
def test_a_deep_run_resumes_exactly(make, saved_after):
    def build(_original):
        params = tensors(8)
        return make(params), lambda: sum(param.square().sum() for param in params)

    assert_resumes_exactly(build, saved_after)


def test_a_run_that_began_with_a_lower_M_keeps_it():
    params = tensors(8)
    opt = StochasticGMP(params)
    assert M_after(opt, params[:2]) == [10]
    resumed = StochasticGMP(params)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    assert M_after(resumed, params) == [10]


def test_a_deep_post_norm_transformer_learns():
    blocks = [nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0, batch_first=True) for _ in range(6)]
    model = nn.Sequential(nn.Linear(4, 16), *blocks, nn.Linear(16, 1))

    def loss(size=16):
        tokens = torch.randn(size, 3, 4)
        return (model(tokens).mean(1).squeeze(1) - tokens[:, :, 0].sum(1) / 3**0.5).square().mean()

    opt = StochasticGMP(model.parameters())
    train(opt, loss, 200)
    with opt.averaged(), torch.no_grad():
        assert loss(1000) < 0.05  # a constant scores 1, and a first M of 10 scores 0.1 to 0.8
