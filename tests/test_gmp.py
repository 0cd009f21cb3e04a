import math

import numpy as np
import pytest
import torch

from tests import transcriptions
from tests.helpers import closure_of, leaf, monotone_matrix, players, train
from torch_gmp import GMP, prox, solve_vi
from torch_gmp._exact import iterate

pytestmark = pytest.mark.usefixtures("float64")


def test_one_step_by_hand():
    # g(u, v) = (v, -u) at (1, 0). M = 1/2 fails (13); M = 1 gives w = (1, 1) and z = (0, 1).
    u, v = leaf([1.0]), leaf([0.0])
    opt = GMP(players(u, v), initial_M=1.0, check_closure=False)
    train(opt, lambda: u @ v, 1)
    report = opt.diagnostics()
    assert (u.item(), v.item(), report.groups[0].M, report.backtracks, report.operator_calls) == (0, 1, 1, 1, 3)
    with opt.averaged():
        assert (u.item(), v.item()) == (1, 1)


@pytest.mark.parametrize("setup", [None, prox.Unconstrained(), prox.Box(-0.5, 0.5)], ids=["fast", "plain", "box"])
@pytest.mark.parametrize("factor", [2.0, 16.0])
@pytest.mark.parametrize("small", [1, 100], ids=["in place", "gathered"])
def test_steps_match_the_transcription(monkeypatch, setup, factor, small):
    monkeypatch.setattr(iterate, "SMALL", small)
    A, b, decay = torch.randn(3, 4), torch.randn(3), 0.1
    u, v = leaf(0.1 * torch.randn(3)), leaf(0.1 * torch.randn(4))
    opt = GMP(players(u, v, setup, setup), eps=1e-3, factor=factor, weight_decay=decay)

    def g(x):
        return np.concatenate([A.numpy() @ x[3:] + b.numpy() + x[:3] ** 3, -x[:3] @ A.numpy()]) + decay * x

    bound = 0.5 if isinstance(setup, prox.Box) else np.inf
    start = torch.cat([u, v]).detach().numpy()
    for z, mean, M in transcriptions.algorithm1(g, lambda x: x.clip(-bound, bound), start, 0.7, 1e-3, factor, 8):
        train(opt, lambda: u @ A @ v + b @ u + u.pow(4).sum() / 4, 1)
        np.testing.assert_allclose(torch.cat([u, v]).detach(), z, atol=1e-10)
        assert opt.diagnostics().groups[1].M == M
        with opt.averaged():
            np.testing.assert_allclose(torch.cat([u, v]).detach(), mean, atol=1e-10)


@pytest.mark.parametrize("setup", [prox.Ball(1.0), prox.Simplex(), prox.Entropy(), prox.L1L2(1.0)], ids=repr)
@pytest.mark.parametrize(("seed", "lr"), [(0, 1.0), (1, 1.0), (2, 0.3)])
def test_theorem_1(setup, seed, lr):
    torch.manual_seed(seed)
    A, b, eps = monotone_matrix(6), torch.randn(6), 0.05
    x = leaf(setup.project(torch.rand(6)))
    start, opt, seen, history = x.detach().clone(), GMP([x], lr, prox=setup, eps=eps), [], []

    def closure():
        x.grad = A @ x.detach() + b + 0.3 * (x.detach() - 0.1).sign()
        seen.append((x.detach().clone(), x.grad.clone()))

    for _ in range(25):
        opt.step(closure)
        history.append((opt.diagnostics().groups[0].step_size, *seen[-1]))
        total = sum(weight for weight, _, _ in history)
        assert opt.diagnostics().certificate <= setup.max_divergence(start) / total + eps / 2
        for u in (setup.project(3 * torch.randn(6)) for _ in range(3)):
            left = sum(weight * g @ (w - u) for weight, w, g in history) / total
            assert left <= (setup.divergence(start, u) - setup.divergence(x.detach(), u)) / total + eps / 2 + 1e-9
            assert left <= opt.diagnostics().certificate


@pytest.mark.parametrize("lr", [1.0, 2.5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_certificate_bounds_the_exact_gap_whatever_the_user_does(lr, dtype):
    A, u, v = torch.randn(4, 5, dtype=dtype), leaf(torch.zeros(4, dtype=dtype)), leaf(torch.ones(5, dtype=dtype))
    opt = GMP(players(u, v, prox.Simplex(), prox.Entropy()), lr)
    assert opt.diagnostics().certificate is None
    for round_ in range(10):
        train(opt, lambda: u @ A @ v, 20)
        if round_ == 3:
            u.data.copy_(torch.eye(4)[0])
        with opt.averaged():
            assert (u @ A).max() - (A @ v).min() <= opt.diagnostics().certificate
    assert lr > 1 or opt.diagnostics().certificate < 0.05


def test_there_is_no_certificate_on_an_unbounded_set():
    u, v = leaf([1.0]), leaf([1.0])
    opt = GMP(players(u, v, prox.Ball(1.0)))
    train(opt, lambda: u @ v, 3)
    assert opt.diagnostics().certificate is None


@pytest.mark.parametrize("initial_M", [1e-8, 1e-3, 1e3, 1e8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_initial_M_recovers_even_through_overflow(initial_M, dtype):
    x = leaf(torch.tensor([2.0, -1.0], dtype=dtype))
    opt = GMP([x], initial_M=initial_M, eps=1e-10)
    train(opt, lambda: x.cosh().sum(), 80)
    with opt.averaged():
        assert x.abs().max() < 0.05
    assert 0.5 < opt.diagnostics().groups[0].M < 4


def test_M_has_a_floor_where_the_test_always_holds():
    x = leaf(torch.zeros(2).float())
    opt = GMP([x], prox=prox.Ball(1.0), factor=16)
    train(opt, lambda: x[0], 300)
    with opt.averaged():
        assert x.tolist() == pytest.approx([-1, 0])
    assert 0 < opt.diagnostics().certificate < 1e-5


@pytest.mark.parametrize(("value", "message"), [(math.nan, "not finite"), (-1e9, "failed test")])
def test_backtracking_is_capped(value, message):
    x, calls = leaf([1.0]), []
    opt = GMP([x], max_backtracks=5, check_closure=False)

    def loss():
        calls.append(1)
        return x.sum() * (1.0 if len(calls) == 1 else value)

    with pytest.raises(RuntimeError, match=message):
        opt.step(closure_of(opt, loss))
    assert (len(calls), x.item()) == (7, 1.0)


def test_the_plain_solver_takes_the_same_steps():
    A, b, x = monotone_matrix(5), torch.randn(5), leaf(torch.zeros(5))
    result = solve_vi(lambda y: A @ y + b, x, prox.Ball(1.0), eps=0.1, method="paper")
    opt = GMP([x], prox=prox.Ball(1.0), eps=0.1, initial_M=1.0, check_closure=False)
    for _ in range(result.iterations):
        opt.step(lambda: setattr(x, "grad", A @ x.detach() + b))
    assert opt.diagnostics().operator_calls == result.operator_calls
    assert opt.diagnostics().certificate == pytest.approx(result.gap)
    with opt.averaged():
        torch.testing.assert_close(x, result.x)


def test_a_stall_on_a_saturating_loss_is_reported():
    position, slope = leaf(2.0), leaf(0.1)
    with pytest.warns(RuntimeWarning, match=r"pass lr=0\.5"):
        train(GMP(players(position, slope)), lambda: -torch.nn.functional.softplus(slope * position), 50)


@pytest.mark.parametrize("lr", [1e-2, 1e-4, 1e-6])
def test_a_small_lr_shortens_the_step_like_its_root(lr):
    x = leaf([1.0])
    opt = GMP([x], eps=1e-15)
    opt.param_groups[0]["lr"] = lr
    train(opt, lambda: x @ x / 2, 30)
    longest = math.sqrt(lr / (2 - lr))  # that passes test (13) at a curvature of 1
    assert longest / 2 < opt.diagnostics().groups[0].step_size <= longest
