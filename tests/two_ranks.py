"""The checks that test_distributed.py runs on two ranks. Each prints its name once it has passed on every rank."""

import math
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Shard, distribute_tensor
from torch.multiprocessing import start_processes

from tests.helpers import OPTIMIZERS, all_but_still, push, radii, train
from torch_gmp import GMP, prox
from torch_gmp._stochastic.rule import Pace

BATCHES = torch.randn(12, 2, 8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def build(make, stack):
    torch.manual_seed(0)
    # 67 rows shard unevenly, and 1 row, wide enough to be damped, leaves a rank with nothing.
    inner = model = nn.Sequential(nn.Linear(3, 67), nn.Tanh(), nn.Linear(67, 1)).double()
    if stack == "ddp":
        model = nn.parallel.DistributedDataParallel(inner, gradient_as_bucket_view=True)
    elif stack == "fsdp":
        mesh = init_device_mesh("cpu", (2,))
        fully_shard(inner[0], mesh=mesh)
        fully_shard(inner, mesh=mesh)
    groups = [{"params": inner[0].parameters(), "prox": prox.Box(-0.6, 0.6)}, {"params": inner[2].parameters()}]
    return model, make(groups, weight_decay=0.01)


def loss_on(model, batch):
    return (model(batch) - batch[:, :1].sin()).square().mean()


def run(model, opt, batches, joined=False):
    for batch in batches:
        train(opt, lambda batch=batch: loss_on(model, batch.flatten(0, 1) if joined else batch[dist.get_rank()]), 1)


def outcome(model, opt):
    report = opt.diagnostics()
    with opt.averaged(model), torch.no_grad():
        averaged_loss = loss_on(model, BATCHES[0, 0]).item()
    weights = [p.full_tensor() if isinstance(p, DTensor) else p for p in model.parameters()]
    numbers = [report.operator_calls, report.steps, averaged_loss, *(group.M for group in report.groups)]
    return numbers + torch.cat([w.detach().flatten() for w in weights]).tolist()


def same_on_every_rank(values):
    gathered = [None, None]
    dist.all_gather_object(gathered, values)
    assert gathered[0] == gathered[1]
    return values


def equals_one_process(make, stack):
    spread, single = build(make, stack), build(make, None)
    for half in BATCHES.chunk(2):  # so that training goes on after averaged()
        run(*spread, half)
        run(*single, half, joined=True)
        assert same_on_every_rank(outcome(*spread)) == pytest.approx(outcome(*single), rel=1e-7)


def survives_a_nan_on_one_rank(make, stack):
    (model, opt), clean = build(make, stack), build(make, stack)
    poisoned = BATCHES[4:5].clone()
    poisoned[:, 1] = math.nan
    run(model, opt, BATCHES[:4])
    with pytest.raises(RuntimeError, match="not finite") if make is GMP else pytest.warns(RuntimeWarning):
        run(model, opt, poisoned)
    run(model, opt, BATCHES[4:])
    run(*clean, BATCHES)
    assert same_on_every_rank(outcome(model, opt)) == outcome(*clean)


def resumes(make, stack):
    first, second, folder = build(make, stack), build(make, stack), f"{sys.argv[1]}/{stack}"
    run(*first, BATCHES[:4])
    dcp.save(dict(zip("mo", get_state_dict(*first), strict=True)), checkpoint_id=folder)
    loaded = dict(zip("mo", get_state_dict(*second), strict=True))
    dcp.load(loaded, checkpoint_id=folder)
    set_state_dict(*second, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    run(*first, BATCHES[4:])
    run(*second, BATCHES[4:])
    assert outcome(*first) == outcome(*second)


def refuses_what_sharding_breaks(make, _stack):
    model, opt = build(make, "fsdp")
    with pytest.raises(ValueError, match="needs the whole tensor"):
        make(model.parameters(), prox=prox.Ball(1.0))
    with pytest.raises(RuntimeError, match=r"averaged\(model\)"), opt.averaged():
        pass


def leaves_split_rows_undamped(make, _stack):
    start = torch.randn(2, 131, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 100
    split = nn.Parameter(distribute_tensor(start, init_device_mesh("cpu", (2,)), [Shard(1)]))
    flat = nn.Parameter(start.flatten().clone())
    for param in (split, flat):
        opt = make([param])
        for _ in range(9):
            param.grad = param.detach() + 1
            opt.step()
    torch.testing.assert_close(split.full_tensor().flatten(), flat)


def notices_clipped_weights(make, stack):
    spread, single = build(make, stack), build(make, None)
    for (model, opt), joined in ((spread, False), (single, True)):
        for batch in BATCHES.split(1):
            run(model, opt, batch, joined)
            for param in model.parameters():
                param.detach().clamp_(-0.03, 0.03)
        assert all(Pace(*group["next_M"]).clipped for group in opt.param_groups)
    assert same_on_every_rank(outcome(*spread)) == pytest.approx(outcome(*single), rel=1e-7)


def notices_trained_weights(make, _stack):
    """The smallest layer leaves one rank with nothing, and only the second rank's rows are correlated."""
    mesh, generator = init_device_mesh("cpu", (2,)), torch.Generator().manual_seed(0)
    for shared, M in ((0, 10), (1, 25)):
        starts = [torch.randn(rows, 64, generator=generator) for rows in (64, 64, 1)]
        for start in starts:
            start[32:] += shared * start[0]
        params = [nn.Parameter(distribute_tensor(start, mesh, [Shard(0)])) for start in starts]
        for param in params:
            param.grad = param.detach().clone()
        opt = make(params)
        opt.step()
        assert same_on_every_rank(opt.diagnostics().groups[0].M) == M


def notices_offset_inputs(make, _stack):
    """The first rank's rows change sign, and count for little or for much. A split row cannot be judged."""
    mesh = init_device_mesh("cpu", (2,))
    for mixed, dim, M in ((0.1, 0, 30), (20, 0, 10), (0.1, 1, 10)):
        grads = [torch.full((9, 4), 20.0), torch.ones(9), torch.ones(9, 9), torch.ones(1, 9)]
        grads[0][:5] = mixed * torch.tensor([1.0, -1.0, 1.0, -1.0])
        placed = [distribute_tensor(grad, mesh, [Shard(0 if index else dim)]) for index, grad in enumerate(grads)]
        params = [nn.Parameter(torch.full_like(grad, 0.1)) for grad in placed]
        opt = make(params)
        for _ in range(3):
            for param, grad in zip(params, placed, strict=True):
                param.grad = grad
            opt.step()
        assert same_on_every_rank(opt.diagnostics().groups[0].M) == M


def weighs_outliers(make, _stack):
    """The large weights all lie on one rank, and the second layer leaves the other with nothing."""
    mesh = init_device_mesh("cpu", (2,))
    shapes = (16, 16), (1, 16), (16, 16)
    params = [nn.Parameter(distribute_tensor(torch.full(shape, 0.2), mesh, [Shard(0)])) for shape in shapes]
    opt = all_but_still(params, make)
    push(opt, params, 1, 2)
    for param, shape in zip(params, shapes, strict=True):
        grown = torch.zeros(shape)
        grown.view(-1)[: grown.numel() // 4] = 4.0
        param.detach().copy_(distribute_tensor(grown, mesh, [Shard(0)]))
    push(opt, params, 1, 64)
    assert same_on_every_rank(radii(opt, params[:2])) == pytest.approx([math.sqrt(math.pi / 2) / 2] * 2)


CHECKS = [
    (check, name, stack)
    for check in (equals_one_process, survives_a_nan_on_one_rank, resumes)
    for name in OPTIMIZERS
    for stack in ("ddp", "fsdp")
]
CHECKS += [
    (check, "past", "fsdp")
    for check in (
        refuses_what_sharding_breaks,
        leaves_split_rows_undamped,
        notices_clipped_weights,
        notices_trained_weights,
        notices_offset_inputs,
        weighs_outliers,
    )
]


def run_checks(rank):
    warnings.filterwarnings("ignore", "Detected an existing checkpoint")
    meeting = Path(sys.argv[1], "meeting").as_uri()
    dist.init_process_group("gloo", meeting, timedelta(seconds=60), world_size=2, rank=rank)
    for check, name, stack in CHECKS:
        check(OPTIMIZERS[name], stack)
        dist.barrier()
        if rank == 0:
            print(check.__name__, name, stack)
    dist.destroy_process_group()


if __name__ == "__main__":
    # Forked ranks share this process's imports, which take longer than the checks.
    start_processes(run_checks, nprocs=2, start_method="fork" if sys.platform == "linux" else "spawn")
