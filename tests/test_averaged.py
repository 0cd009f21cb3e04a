import copy

import pytest
import torch
from torch import nn

from tests.helpers import (
    assert_identical,
    every_optimizer,
    leaf,
    push,
    regression,
    skip_to,
    snapshot,
    stochastic,
    train,
)
from torch_gmp import StochasticGMP, prox
from torch_gmp._stochastic.rule import average_share


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_weights_come_back_exactly_even_on_an_exception(make, dtype):
    model, loss = regression(dtype)
    opt = make(model.parameters())
    train(opt, loss, 6)
    before = snapshot(opt)

    def fail_inside():
        with opt.averaged(), opt.averaged():
            assert not torch.equal(model[0].weight, before["weights"][0])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_inside()
    assert_identical(before, snapshot(opt))


@every_optimizer
def test_before_any_step_the_average_is_the_weights(make):
    model, loss = regression()
    before = loss()
    with make(model.parameters()).averaged():
        assert loss() == before


@every_optimizer
def test_stepping_saving_and_loading_inside_are_refused(make):
    model, loss = regression()
    opt = make(model.parameters())
    train(opt, loss, 2)
    saved = opt.state_dict()
    actions = (
        lambda: train(opt, loss, 1),
        opt.state_dict,
        lambda: opt.load_state_dict(saved),
        lambda: copy.deepcopy(opt),
    )
    with opt.averaged():
        for action in actions:
            with pytest.raises(RuntimeError, match="after the block"):
                action()


@every_optimizer
def test_without_an_average_the_block_is_refused(make):
    with (
        pytest.raises(RuntimeError, match="average=True"),
        make(regression()[0].parameters(), average=False).averaged(),
    ):
        pass


@every_optimizer
def test_batch_norm_can_be_refreshed_inside_and_is_restored(make):
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), torch.randn(32, 3)
    opt = make(model.parameters())
    train(opt, lambda: (model(inputs)[:, :3] - inputs).square().mean(), 5)
    before = copy.deepcopy(model.state_dict())
    with opt.averaged(model):
        torch.optim.swa_utils.update_bn([inputs], model)
        torch.testing.assert_close(model[1].running_mean, model[0](inputs).mean(0))
    assert_identical(before, model.state_dict())


@pytest.mark.parametrize(
    "options",
    [{}, {"fused": True}, {"prox": prox.Unconstrained()}, {"extrapolation": "fresh"}],
    ids=["fast", "fused", "plain", "fresh"],
)
def test_late_in_a_long_run_a_float32_average_still_follows_a_small_move(options):
    start, steps, move = 100_000, 1500, 5e-4
    opt = StochasticGMP([x := leaf(torch.full((3,), 1.5))], **options)
    push(opt, [x], 0, 2)
    skip_to(opt, start)
    with torch.no_grad():
        x += move
    push(opt, [x], 0, steps)
    with opt.averaged():
        assert (x - 1.5).tolist() == pytest.approx([move * (1 - (start / (start + steps)) ** 9)] * 3, rel=0.1)


@stochastic
def test_a_late_step_that_does_not_count_leaves_the_average_unwritten(make):
    opt = make([x := leaf(torch.ones(3))])
    push(opt, [x], 1, 2)
    skip_to(opt, 100_000)
    push(opt, [x], 1, 1)
    for k in range(100_002, 100_050):
        version = opt.state[x]["average"]._version
        push(opt, [x], 1, 1)
        assert (opt.state[x]["average"]._version > version) == (average_share(k) > 0)


@pytest.mark.parametrize("period", [1, 2, 3, 4, 5, 6])
def test_a_late_average_gives_each_phase_of_a_cycle_its_usual_weight(period):
    for phase in range(period):
        steps = range(100_000 + phase, 130_000, period)
        assert sum(map(average_share, steps)) == pytest.approx(sum(9 / (k + 8) for k in steps), rel=0.03)


UNUSUAL_BUFFERS = {
    "COO": lambda: torch.eye(3).to_sparse(),
    "CSR": lambda: torch.eye(3).to_sparse_csr(),
    "BSC": lambda: torch.eye(3).to_sparse_bsc(1),
    "inference": torch.inference_mode()(lambda: torch.eye(3)),
    "nested": lambda: torch.nested.nested_tensor([torch.ones(2), torch.ones(3)]),
}


@every_optimizer
@pytest.mark.filterwarnings("ignore:.*(beta state|prototype stage)")
@pytest.mark.parametrize("kind", UNUSUAL_BUFFERS)
def test_unusual_buffers_change_nothing_and_are_put_back(make, kind):
    (model, loss), (twin, twin_loss) = regression(), regression()
    model.register_buffer("unusual", buffer := UNUSUAL_BUFFERS[kind]())
    opt = make(model.parameters())
    train(opt, loss, 2)
    with opt.averaged(model):
        model.unusual = torch.zeros(3)
    train(opt, loss, 2)
    train(make(twin.parameters()), twin_loss, 4)
    assert model.unusual is buffer
    assert_identical(list(model.parameters()), list(twin.parameters()))


def test_a_buffer_from_inference_mode_gets_its_values_back():
    model, _ = regression()
    with torch.inference_mode():
        model.register_buffer("cache", torch.ones(3))
    with StochasticGMP(model.parameters()).averaged(model), torch.inference_mode():
        model.cache.zero_()
    assert model.cache.tolist() == [1, 1, 1]


def test_a_buffer_that_cannot_be_restored_does_not_lock_the_optimizer():
    model, loss = regression()
    model.register_buffer("cache", torch.ones(3))
    opt = StochasticGMP(model.parameters())
    with pytest.raises(AttributeError, match="cache"), opt.averaged(model):
        del model.cache
    train(opt, loss, 1)
    assert opt.diagnostics().steps == 1
