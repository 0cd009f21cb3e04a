import copy
import pickle

import numpy as np
import pytest
import torch
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict

from tests.helpers import (
    OPTIMIZERS,
    ROOT,
    assert_identical,
    assert_resumes_exactly,
    every_optimizer,
    leaf,
    regression,
    snapshot,
    through_a_file,
    train,
)
from tests.test_prox import SETUPS
from torch_gmp import GMP, StochasticGMP, prox


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("steps_before", [0, 4, 5])
def test_resume_is_exact_in_every_dtype(make, dtype, steps_before):
    def build(_original):
        model, loss = regression(dtype)
        return make([{"params": model[0].parameters()}, {"params": model[2].parameters(), "prox": prox.Ball(2)}]), loss

    assert_resumes_exactly(build, steps_before)


@every_optimizer
@pytest.mark.parametrize(("setup", "shape"), SETUPS.values(), ids=SETUPS)
def test_resume_is_exact_and_restores_every_prox(make, setup, shape):
    start, target = torch.rand(shape), torch.randn(shape)

    def build(original):
        x = leaf(start)
        return make([x], prox=setup if original else None), lambda: (x - target).pow(4).sum()

    assert_resumes_exactly(build, 4)


@every_optimizer
@pytest.mark.parametrize("number", [np.float64, np.float32])
def test_options_that_numpy_computed_load_with_weights_only(make, number):
    x = leaf([1.0])
    opt = make([{"params": [x], "name": np.str_("G")}])
    torch.optim.lr_scheduler.LambdaLR(opt, lambda _: number(0.5))
    opt.param_groups[0].update(weight_decay=number(0.25), maximize=np.False_)
    train(opt, lambda: x.square().sum(), 5)
    twin_x = leaf(x.tolist())
    twin = make([twin_x])
    twin.load_state_dict(through_a_file(opt.state_dict()))
    assert [twin.param_groups[0][key] for key in ("name", "lr", "weight_decay", "maximize")] == ["G", 0.5, 0.25, False]
    train(opt, lambda: x.square().sum(), 5)
    train(twin, lambda: twin_x.square().sum(), 5)
    assert torch.equal(x, twin_x)


@every_optimizer
def test_a_saved_lr_does_not_follow_the_schedule(make):
    x = leaf([1.0])
    opt = make([x])
    opt.param_groups[0]["lr"] = torch.tensor(1.0)
    schedule = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
    train(opt, lambda: x.square().sum(), 1)
    saved = opt.state_dict()
    schedule.step()
    assert (saved["param_groups"][0]["lr"], opt.param_groups[0]["lr"]) == (1, 0.5)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
@pytest.mark.parametrize("shapes", [[2, 3], [(1, 2), (3, 1)]])
def test_a_product_whose_shapes_are_arrays_is_saved(array, shapes):
    def build(original):
        x, setup = leaf(torch.ones(5)), prox.Product([prox.Ball(), prox.NonNegative()], array(shapes))
        return GMP([x], prox=setup if original else None), lambda: (x + 1).square().sum()

    assert_resumes_exactly(build, 2)


class Halfspace(prox.Euclidean):
    def project(self, x, metric=None):
        return x.clamp(max=0.5)


@every_optimizer
def test_a_custom_prox_is_kept_and_required(make):
    def build(_original):
        x = leaf(torch.zeros(3))
        return make([x], prox=Halfspace()), lambda: (x - 1).square().sum()

    assert_resumes_exactly(build, 3)
    with pytest.raises(ValueError, match="custom prox setup Halfspace"):
        make([leaf(torch.zeros(3))]).load_state_dict(build(True)[0].state_dict())


@every_optimizer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_goes_on_exactly(make, clone):
    model, loss = regression()
    opt = make(model.parameters(), prox=prox.Ball(2.0))
    opt.track(model)
    train(opt, loss, 4)
    twin_model, twin = clone((model, opt))
    train(opt, loss, 5)
    train(twin, lambda: loss(twin_model), 5)
    assert_identical(snapshot(opt), snapshot(twin))


@every_optimizer
def test_state_that_is_offloaded_and_brought_back_stays_live(make):
    def run(offload):
        model, loss = regression()
        opt = make(model.parameters())
        train(opt, loss, 4)
        for state in opt.state.values() if offload else ():
            state.update({key: value.clone() for key, value in state.items() if torch.is_tensor(value)})
        train(opt, loss, 4)
        return snapshot(opt)

    assert_identical(run(True), run(False))


def _spoil(edit):
    def saved(make):
        model, loss = regression(seed=1)
        opt = make(model.parameters())
        train(opt, loss, 2)
        edit(state := opt.state_dict())
        return state

    return saved


@every_optimizer
@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda _: torch.optim.Adam(regression()[0].parameters()).state_dict(), "another optimizer"),
        (lambda make: (StochasticGMP if make is GMP else GMP)(regression()[0].parameters()).state_dict(), "saved by"),
        (lambda _: regression()[0].state_dict(), "its keys are"),
        (_spoil(lambda s: s["param_groups"][0].update(format_version=99)), "Upgrade"),
        (_spoil(lambda s: s["param_groups"][0].pop("M")), "lacks M"),
        (_spoil(lambda s: s["param_groups"][0]["params"].pop()), "3 parameters there"),
        (_spoil(lambda s: s["param_groups"].append({})), "2 parameter groups"),
        (_spoil(lambda s: s["state"][3].update(average=torch.zeros(9))), r"shape \(9,\)"),
        (_spoil(lambda s: s["state"][3].pop("average")), "lacks average"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(make, saved, message):
    model, loss = regression()
    opt = make(model.parameters())
    train(opt, loss, 3)
    before = snapshot(opt)
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(saved(make))
    assert_identical(before, snapshot(opt))


@every_optimizer
def test_user_hooks_see_the_whole_state(make):
    (model, loss), seen = regression(), []
    opt = make(model.parameters())
    train(opt, loss, 1)
    opt.register_state_dict_post_hook(lambda _, state: seen.append(len(state["state"])))
    opt.register_load_state_dict_pre_hook(lambda _, state: seen.append(len(state["state"])))
    opt.register_load_state_dict_post_hook(lambda optimizer: seen.append(len(optimizer.state)))
    opt.load_state_dict(opt.state_dict())
    assert seen == [4, 4, 4]


@every_optimizer
@pytest.mark.parametrize("steps_before", [0, 4])
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled", "ignore:TypedStorage")
def test_distributed_checkpoint(make, steps_before, flatten, tmp_path):
    (model, loss), (resumed_model, resumed_loss), (plain_model, plain_loss) = (regression() for _ in range(3))
    opt, resumed, never_saved = (make(m.parameters(), prox=prox.Ball(1.0)) for m in (model, resumed_model, plain_model))
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    train(opt, loss, steps_before)
    dcp.save({"model": model, "opt": get_optimizer_state_dict(model, opt, options=options)}, checkpoint_id=tmp_path)
    loaded = {"model": resumed_model, "opt": get_optimizer_state_dict(resumed_model, resumed, options=options)}
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_optimizer_state_dict(resumed_model, resumed, loaded["opt"], options=options)
    train(opt, loss, 5)
    train(resumed, resumed_loss, 5)
    train(never_saved, plain_loss, steps_before + 5)
    assert_identical(snapshot(opt), snapshot(never_saved))
    assert_identical(snapshot(resumed), snapshot(never_saved))


def released_problem(name):
    """What tests/checkpoints/format_<n>.pt were saved from, after 6 steps. Later formats must keep opening them."""
    u, v = leaf(torch.tensor([1.0, -2.0], dtype=torch.bfloat16)), leaf([0.2, 0.8])
    opt = OPTIMIZERS[name]([{"params": [u]}, {"params": [v], "maximize": True, "prox": prox.Entropy()}])
    return opt, lambda: u.float() @ v + u.float().square().sum(), (u, v)


def released(version, name):
    return torch.load(ROOT / f"tests/checkpoints/format_{version}.pt", weights_only=True)[name]


def upgraded(saved):
    """What must be held after loading: the same M, lead and bias-corrected metric."""
    saved = copy.deepcopy(saved)
    for group in saved["param_groups"]:
        version, group["format_version"] = group["format_version"], 16
        if "next_M" in group and version == 1:
            group["next_M"] = (group["next_M"], 2.0, 2.0, 0.0)
            n = group["operator_calls"]
            for key in group["params"]:
                saved["state"][key]["second_moment"] *= (1 - 0.995**n) / (1 - 0.99**n)
        if "next_M" in group and version == 2:
            group["next_M"] += (0.0,)
        if "next_M" in group:
            group["next_M"] += (False,) * sum(version < with_flag for with_flag in (5, 6, 7))
            group["next_M"] += (False, 0.0) if version < 8 else ()
            group["next_M"] += (False,) if version < 9 else ()
            group["next_M"] += (0.0,) if version < 10 else ()
            group["next_M"] += (False,) if version < 11 else ()
            group["next_M"] += (0.0, 0.0) if version < 12 else ()
            group["next_M"] += (0,) if version < 13 else ()
            group["next_M"] += (False, 0.0, 0.0, 1.0) if version < 14 else ()
            group["next_M"] += (0.0, 0) if version < 15 else ()
            group["next_M"] += (False,) if version < 16 else ()
    return saved


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("version", range(1, 17))
def test_every_released_format_opens_whole(name, version):
    saved, (opt, loss, params) = released(version, name), released_problem(name)
    for param, weights in zip(params, saved.pop("weights"), strict=True):
        param.data.copy_(weights)
    expected = upgraded(saved)
    opt.load_state_dict(saved)
    assert_identical(opt.state_dict(), expected)
    train(opt, loss, 1)
    assert opt.diagnostics().steps == 7


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("version", range(1, 17))
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled", "ignore:TypedStorage")
def test_every_released_format_opens_through_distributed_checkpoint(name, version, tmp_path):
    """It fails on any key that the file lacks."""
    saved, (opt, loss, _) = released(version, name), released_problem(name)
    del saved["weights"]
    dcp.save(saved, checkpoint_id=tmp_path)
    train(opt, loss, 1)
    loaded = opt.state_dict()
    loaded["state"] = {str(key): state for key, state in loaded["state"].items()}
    dcp.load(loaded, checkpoint_id=tmp_path)
    opt.load_state_dict(loaded | {"state": {int(key): state for key, state in loaded["state"].items()}})
    assert_identical(opt.state_dict(), upgraded(saved))


@pytest.mark.parametrize(
    ("version", "steps", "leads"), [(1, 4, (2, 2)), (2, 12, (1.7105853095060346, 1.4755282616012837))]
)
def test_an_optimizer_pickled_in_an_earlier_format_goes_on(version, steps, leads):
    """Saved from a run on the loss below."""
    model, opt = torch.load(ROOT / f"tests/checkpoints/format_{version}_pickled.pt", weights_only=False)
    assert opt.param_groups[0]["next_M"][1:] == (*leads, *[0] * 15, 1, 0, 0, 0)
    before = model.weight.detach().clone()
    train(opt, lambda: model.weight.square().sum(), 1)
    assert opt.diagnostics().steps == steps + 1
    assert (model.weight != before).all()
