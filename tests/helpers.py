import copy
import io
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

from torch_gmp import GMP, StochasticGMP
from torch_gmp._stochastic.rule import Pace

ROOT = Path(__file__).parent.parent
PEERS_REQUIRED = sys.version_info < (3, 15)  # where setup.cfg installs cvxpy and ortools
Fresh = partial(StochasticGMP, extrapolation="fresh")
OPTIMIZERS = {"GMP": GMP, "past": StochasticGMP, "fresh": Fresh}
TRANSFORMER = [(12, 4), (4, 4), (16, 4), (4, 16)]  # the shapes of one block's matrices


def for_optimizers(*names):
    return pytest.mark.parametrize("make", [OPTIMIZERS[name] for name in names], ids=names)


every_optimizer = for_optimizers(*OPTIMIZERS)
reevaluating = for_optimizers("GMP", "fresh")
stochastic = for_optimizers("past", "fresh")


def leaf(values):
    return torch.as_tensor(values).clone().requires_grad_()


def tensors(*shapes):
    return [leaf(torch.randn(shape)) for shape in shapes]


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def train(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.step(closure_of(optimizer, loss))


def oddly_laid_out(values):
    """Leaves of which the first is channels_last, and the last transposed."""
    first, *middle, last = values
    return [*map(leaf, (first.contiguous(memory_format=torch.channels_last), *middle, last.t().contiguous().t()))]


def step_towards(opts, targets, with_third):
    """One step of each optimizer. Its third tensor may go without a gradient."""
    for opt in opts:
        pairs = enumerate(zip(opt.param_groups[0]["params"], targets, strict=True))
        used = [pair for index, pair in pairs if index != 2 or with_third]
        train(opt, lambda used=used: sum((param - target).square().sum() for param, target in used), 1)


def push(opt, params, size, steps):
    """Steps along a constant gradient. Autograd would take as long as they do."""

    def closure():
        opt.zero_grad()
        for param in params:
            param.grad = torch.full_like(param, size)

    for _ in range(steps):
        opt.step(closure)


def all_but_still(params, make=StochasticGMP, **options):
    """Its steps count, but are too short to move the weights."""
    opt = make(params, **options)
    opt.param_groups[0]["lr"] = 1e-9
    return opt


def skip_to(opt, steps):
    saved = opt.state_dict()
    saved["param_groups"][0]["updates"] = steps
    for state in saved["state"].values():
        state["step"] = steps
    opt.load_state_dict(saved)


def set_bounces(opt, count):
    saved = opt.state_dict()
    saved["param_groups"][0]["next_M"] = tuple(Pace(*saved["param_groups"][0]["next_M"])._replace(bounces=count))
    opt.load_state_dict(saved)


def lr_used(opt):
    group, largest = opt.diagnostics().groups[0], max(opt.param_groups[0]["params"], key=torch.numel)
    return group.step_size * group.M / opt.state[largest]["radius"]


def radii(opt, params):
    return [opt.state[param]["radius"] for param in params]


def players(u, v, prox_u=None, prox_v=None):
    return [{"params": [u], "prox": prox_u}, {"params": [v], "maximize": True, "prox": prox_v}]


def regression(dtype=torch.float32, seed=0):
    """A small network and a fixed loss on it."""
    generator = torch.Generator().manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2))
    with torch.no_grad():
        for param in model.parameters():
            param.copy_(0.5 * torch.randn(param.shape, generator=generator))
    inputs = torch.randn(16, 3, generator=generator).to(dtype)
    return model.to(dtype), lambda net=model: (net(inputs) - inputs[:, :2]).float().square().mean()


def through_a_file(content):
    file = io.BytesIO()
    torch.save(content, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def snapshot(optimizer):
    weights = [param.detach().clone() for group in optimizer.param_groups for param in group["params"]]
    return {"weights": weights, **copy.deepcopy(optimizer.state_dict())}


def assert_identical(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_identical(first[key], second[key])
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    else:
        assert first == second


def assert_resumes_exactly(build, steps_before):
    """`build(original)` returns an optimizer and its loss."""
    opt, loss = build(True)
    train(opt, loss, steps_before)
    saved = through_a_file(snapshot(opt))
    train(opt, loss, 6)
    resumed, resumed_loss = build(False)
    for param, weights in zip(
        [p for g in resumed.param_groups for p in g["params"]], saved.pop("weights"), strict=True
    ):
        param.data.copy_(weights)
    untouched = copy.deepcopy(saved)
    resumed.load_state_dict(saved)
    train(resumed, resumed_loss, 6)
    assert_identical(snapshot(opt), snapshot(resumed))
    assert opt.diagnostics() == resumed.diagnostics()
    assert_identical(saved, untouched)


def filled(shape, rms):
    return leaf(torch.full(shape, rms))


def radius_after(opt, param, loss, steps=1):
    train(opt, loss, steps)
    return opt.state[param]["radius"]


def standing(params):
    return lambda: 0 * sum(param.sum() for param in params)


def released_run(name):
    """A run that an earlier release saved: its optimizer, its parameters, and what that release reached later."""
    saved = torch.load(ROOT / f"tests/checkpoints/{name}.pt", weights_only=True)
    params = [leaf(weights) for weights in saved["weights"]]
    opt = StochasticGMP(params)
    opt.load_state_dict(saved["optimizer"])
    return opt, params, saved["later"]


def monotone_matrix(n, strong=0.0):
    root, skew = torch.randn(n, n // 2) / n**0.5, torch.randn(n, n) / n**0.5
    return root @ root.T + skew - skew.T + strong * torch.eye(n)


def run_python(*arguments, cwd=ROOT):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
