"""The C++ kernels give what the plain path gives, and are never handed memory that does not fit."""

import copy
import pickle

import pytest
import torch
from torch import nn

from tests.helpers import assert_identical, closure_of, for_optimizers, leaf, snapshot, through_a_file, train
from torch_gmp import GMP, StochasticGMP, _native, prox
from torch_gmp._exact.free import FreePart
from torch_gmp._exact.native import NativePart
from torch_gmp._stochastic.rule import Pace

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")]
fusable = for_optimizers("GMP", "past")
# Ends within a vector, rows that are damped, tensors of several pieces, and rows longer than a piece.
SHAPES = [(5, 6, 4, 3), (7,), (33,), (), (0,), (8, 8), (0, 70), (1, 70), (7, 67), (300, 131), (40_003,), (2, 17_001)]


def parameters(dtype=torch.float64):
    params = [torch.randn(shape, dtype=dtype) * 10 ** (-i % 3 - 2) for i, shape in enumerate(SHAPES)]
    params[0] = params[0].contiguous(memory_format=torch.channels_last)
    return [leaf(param) for param in params]


def run(opt, steps):
    """Some gradients have zeros, one is sometimes missing, and the targets jump, which shortens the lead."""
    (group,) = opt.param_groups
    sign = -1 if group["maximize"] else 1
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        used = [param for index, param in enumerate(group["params"]) if index != 2 or step % 3]
        draws = [torch.randn(param.shape, dtype=param.dtype, generator=generator) for param in used]
        terms = [
            (param, draw * (-1) ** step + (-1) ** step, draw > -1) for param, draw in zip(used, draws, strict=True)
        ]
        train(opt, lambda terms=terms: sign * sum(((x - target) * on).square().sum() for x, target, on in terms), 1)
    return opt


def assert_same_run(fused, plain, **tolerances):
    first, second = snapshot(fused), snapshot(plain)
    torch.testing.assert_close(first["weights"], second["weights"], **tolerances)
    for index, state in first["state"].items():
        torch.testing.assert_close(state, {key: second["state"][index][key] for key in state}, **tolerances)
    for key in {"M", "next_M", "grad_norm"} & first["param_groups"][0].keys():
        torch.testing.assert_close(first["param_groups"][0][key], second["param_groups"][0][key], **tolerances)


@fusable
@pytest.mark.parametrize("options", [{}, {"maximize": True, "weight_decay": 0.3, "average": False, "lr": 0.5}])
def test_the_kernels_equal_the_plain_path(make, options):
    params = parameters()
    plain = make(copy.deepcopy(params), prox=prox.Unconstrained(), **options)
    assert_same_run(run(make(params, fused=True, **options), range(13)), run(plain, range(13)), rtol=1e-7, atol=1e-12)


def test_the_kernels_equal_the_plain_path_in_a_convolutional_group():
    params = [*parameters(), leaf(torch.randn(2, 3, 3, 3, dtype=torch.float64))]
    plain = run(StochasticGMP(copy.deepcopy(params), prox=prox.Unconstrained()), range(13))
    assert_same_run(run(StochasticGMP(params, fused=True), range(13)), plain, rtol=1e-7, atol=1e-12)
    assert Pace(*plain.param_groups[0]["next_M"]).shares_weights is True


@fusable
def test_float32_agrees_with_the_plain_path_beside_float64(make):
    params = [*parameters(torch.float32), leaf(torch.randn(9))]
    plain = make(copy.deepcopy(params), prox=prox.Unconstrained())
    assert_same_run(run(make(params, fused=True), range(9)), run(plain, range(9)), rtol=1e-3, atol=1e-5)


@fusable
def test_a_model_large_enough_for_longer_pieces_equals_the_plain_path(make):
    params = [leaf(torch.randn(shape) / 100) for shape in ((2300, 1001), (7,))]
    plain = make(copy.deepcopy(params), prox=prox.Unconstrained())
    assert_same_run(run(make(params, fused=True), range(4)), run(plain, range(4)), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("slope", ["holds", "reverses"])
@pytest.mark.parametrize("fused", [True, False])
def test_M_and_the_lead_follow_the_plain_path_past_the_warm_up(slope, fused):
    start, pulls = torch.randn(3, 70), torch.randn(150, 3, 70)
    opts = []
    for options in ({"fused": fused}, {"prox": prox.Unconstrained()}):
        x = leaf(start)
        opts.append(StochasticGMP([x], **options))
        for step, pull in enumerate(pulls):
            # So small that lanes past a row's end would show in the sums, through the metric's floor.
            x.grad = 1e-14 * (pull + (2 if slope == "holds" or step % 2 else -2))
            opts[-1].step()
    assert_same_run(*opts, rtol=1e-7, atol=1e-40)
    M, lead, *_ = opts[0].param_groups[0]["next_M"]
    assert lead == 2 if slope == "holds" else lead < 2 < 10 < M


@fusable
def test_a_resumed_run_is_exact_on_any_number_of_threads(make):
    params = parameters()
    opt = run(make(params, fused=True), range(4))
    resumed, pickled = make(copy.deepcopy(params), fused=True), pickle.loads(pickle.dumps(opt))
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    expected = snapshot(run(opt, range(4, 9)))
    assert_identical(snapshot(run(pickled, range(4, 9))), expected)
    torch.set_num_threads(3)
    try:
        assert_identical(snapshot(run(resumed, range(4, 9))), expected)
    finally:
        torch.set_num_threads(1)


def test_GMP_keeps_fused_out_of_its_state_dict():
    x = leaf([1.0])
    assert_identical(GMP([x], fused=True).state_dict(), GMP([x]).state_dict())
    with pytest.raises(ValueError, match="Give it as a keyword"):
        GMP([{"params": [x], "fused": True}])
    with pytest.raises(TypeError, match="fused"):
        GMP([x], fused="yes")


@fusable
@pytest.mark.parametrize(
    "arrange",
    [
        lambda g: g.T.contiguous().T,
        lambda g: g.repeat_interleave(2, 1)[:, ::2],
        lambda g: g[:1].expand_as(g),
        lambda g: g[0, 0].expand_as(g),
        lambda g: g.to_sparse(),
        lambda g: g.float(),
        lambda g: torch._neg_view(-g),
    ],
    ids=["transposed", "strided", "expanded", "one number", "sparse", "another dtype", "lazily negated"],
)
@pytest.mark.parametrize("uses_kernels", [True, False])
def test_unusual_gradients(make, arrange, uses_kernels):
    start, pull, results = torch.randn(1000, 70), torch.randn(1000, 70), []  # too large to be gathered
    for fused, gradient in ((uses_kernels, arrange(pull)), (False, arrange(pull).to_dense().double().clone())):
        x = leaf(start)
        x.grad_dtype = None
        opt = make([x], fused=fused)
        for _ in range(5):
            opt.step(lambda x=x, gradient=gradient: setattr(x, "grad", gradient.detach()))
        results.append(x.detach())
    torch.testing.assert_close(*results)


@fusable
def test_weights_may_be_replaced_or_laid_out_anew_between_steps(make):
    start, results = torch.randn(4, 5, 6), []
    for fused in (True, False):
        x = leaf(start)
        opt = make([x], fused=fused)
        for change in (torch.clone, lambda x: x.mT.contiguous().mT, torch.Tensor.float, torch.clone):
            train(opt, lambda x=x: (x - 1).pow(4).sum(), 2)
            x.grad, x.data = None, change(x.data)
        results.append(x.detach())
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


@fusable
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda x: setattr(x, "data", x.data[:2].clone()), r"resized to \(2, 4\), but its \w+ has shape \(50, 4\)"),
        (lambda x: x.untyped_storage().resize_(0), "resized, freed or laid out anew"),
    ],
)
@pytest.mark.parametrize("steps", [2, 4])  # the step after a tested one reads the weights first
def test_weights_that_no_longer_fit_are_refused(make, damage, message, steps):
    x, other = leaf(torch.ones(50, 4)), leaf(torch.ones(3))
    opt = make([x, other], fused=True)
    train(opt, lambda: x.pow(4).sum() + other.pow(4).sum(), steps)
    before = other.detach().clone()
    damage(x)
    with pytest.raises(RuntimeError, match=message):
        train(opt, lambda: other.pow(4).sum(), 1)
    assert torch.equal(other, before)


def test_weights_that_a_closure_resizes_never_reach_the_kernels():
    x = leaf(torch.ones(50, 4))
    opt = GMP([x], fused=True)
    train(opt, lambda: x.pow(4).sum(), 2)

    def resizing_loss():
        x.data = x.data[:2].clone()
        return x.pow(4).sum()

    with pytest.raises(RuntimeError, match="resized, freed or laid out anew"):
        train(opt, resizing_loss, 1)


@fusable
def test_autograd_refuses_a_graph_of_the_old_weights(make):
    x = leaf(torch.ones(3))
    stale = x.square().sum()
    train(make([x], fused=True), lambda: x.pow(4).sum(), 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_gradient_that_is_not_finite_changes_nothing(value):
    x = leaf(torch.ones(40_003))
    opt = StochasticGMP([x], fused=True)
    train(opt, lambda: x.square().sum(), 3)
    before = snapshot(opt)
    x.grad[-1] = value
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        opt.step()
    for key in ("weights", "state"):
        assert_identical(snapshot(opt)[key], before[key])


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("kernel", ["first_trial", "measure_trial", "step_back", "next_trial"])
def test_an_interrupt_around_a_kernel_restores_the_weights(monkeypatch, kernel, when):
    x = leaf(torch.ones(9))
    opt, real = GMP([x], fused=True), _native.Kernels.run
    train(opt, lambda: x.pow(4).sum(), 1)
    before = snapshot(opt)

    def interrupted(self, name, *args, **kwargs):
        result = None if (name, when) == (kernel, "before") else real(self, name, *args, **kwargs)
        if name == kernel:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(_native.Kernels, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(opt, lambda: 1e3 * x.pow(4).sum(), 1)
    assert_identical(snapshot(opt), before)


@pytest.mark.parametrize("part", [FreePart, NativePart])
def test_the_step_after_an_interrupted_commit_starts_from_the_present_weights(monkeypatch, part):
    def interrupt(*_):
        raise KeyboardInterrupt

    x = leaf(torch.ones(3))
    opt = GMP([x], initial_M=1e3, fused=part is NativePart)
    train(opt, lambda: x.square().sum(), 1)
    with monkeypatch.context() as patch:
        patch.setattr(part, "commit", interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(opt, lambda: x.square().sum(), 1)
    x.detach().fill_(5)
    train(opt, lambda: x.square().sum(), 1)
    shrink = 2 * opt.param_groups[0]["step_size"]
    torch.testing.assert_close(x.detach(), torch.full((3,), 5 * (1 - shrink * (1 - shrink))))


@fusable
def test_without_a_compiler_the_step_warns_and_runs_unfused(monkeypatch, make):
    from torch._inductor.codecache import CppCodeCache

    def fail(*_):
        raise OSError("no compiler")

    monkeypatch.setattr(CppCodeCache, "load", fail)
    monkeypatch.setattr(_native, "library", _native.library.__wrapped__)
    params = parameters()
    unfused = run(make(copy.deepcopy(params)), range(5))
    with pytest.warns(RuntimeWarning, match="fused=True") as caught:
        fused = run(make(params, fused=True), range(5))
    assert "OSError: no compiler" in str(caught[0].message)
    assert_identical(snapshot(fused)["weights"], snapshot(unfused)["weights"])


def test_GMP_says_when_it_has_nothing_to_fuse():
    x = nn.Parameter(torch.ones(2))
    opt = GMP([x], prox=prox.Ball(1.0), fused=True)
    with pytest.warns(RuntimeWarning, match="no effect"):
        opt.step(closure_of(opt, x.sum))
    opt.step(closure_of(opt, x.sum))
