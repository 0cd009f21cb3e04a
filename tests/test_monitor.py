import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import leaf, players, train
from torch_gmp import GMP, StochasticGMP, TensorBoardMonitor, prox, solve_matrix_game


def read_back(folder):
    events = EventAccumulator(str(folder)).Reload()
    scalars = {tag: {event.step: event.value for event in events.Scalars(tag)} for tag in events.Tags()["scalars"]}
    return scalars, events.Tags()


@pytest.mark.parametrize("make", [GMP, StochasticGMP])
def test_events_hold_the_diagnostics(make, tmp_path):
    u, v = leaf([0.5]), leaf([0.5])
    opt = make(players(u, v, prox.Ball(1.0), prox.Ball(1.0)))
    with SummaryWriter(tmp_path) as writer:
        monitor = TensorBoardMonitor(opt, writer, every=4)
        train(opt, lambda: u @ v, 8)
        report = opt.diagnostics()
        monitor.close()
        train(opt, lambda: u @ v, 4)
    scalars, tags = read_back(tmp_path)
    expected = {"operator_calls": report.operator_calls}
    for group in report.groups:
        expected |= {f"step_size/{group.name}": group.step_size, f"grad_norm/{group.name}": group.grad_norm}
    if make is GMP:
        expected |= {"M_k": report.groups[0].M, "backtracks": report.backtracks, "certificate": report.certificate}
    else:
        expected |= {"M_k/min": report.groups[0].M, "M_k/max": report.groups[1].M, "skipped_steps": 0}
    assert {tag: values[8] for tag, values in scalars.items()} == pytest.approx(
        {f"gmp/{k}": v for k, v in expected.items()}
    )
    assert all(list(values) == [1, 4, 8] for values in scalars.values())
    assert tags["tensors"] == ["custom_scalars__config__"]


def test_two_optimizers_share_a_writer(tmp_path):
    x = leaf([1.0])
    with SummaryWriter(tmp_path) as writer:
        for opt in (StochasticGMP([x]), StochasticGMP([x])):
            TensorBoardMonitor(opt, writer)
            train(opt, lambda: 3 * x.sum(), 1)
        with pytest.raises(ValueError, match="already logs"):
            TensorBoardMonitor(opt, writer, name="gmp")
    scalars, _ = read_back(tmp_path)
    assert scalars["gmp/grad_norm"] == scalars["gmp_2/grad_norm"] == {1: 3}


@pytest.mark.parametrize("make", [GMP, StochasticGMP])
@pytest.mark.parametrize(
    ("names", "tags"), [(["G", "G", "G"], ["G", "G_2", "G_3"]), (["G", "G", "G_2"], ["G", "G_3", "G_2"])]
)
def test_groups_of_one_name_each_get_their_curves(make, names, tags, tmp_path):
    x, y, z = params = [leaf([1.0]) for _ in names]
    opt = make([{"params": [param], "name": name} for param, name in zip(params, names, strict=True)])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(opt, writer)
        train(opt, lambda: (x + 2 * y + 3 * z).sum(), 1)
    scalars, _ = read_back(tmp_path)
    assert [scalars[f"gmp/grad_norm/{tag}"] for tag in tags] == [{1: 1}, {1: 2}, {1: 3}]


def test_closing_twice_leaves_a_later_monitor_its_name(tmp_path):
    opt = GMP([leaf(1.0)])
    with SummaryWriter(tmp_path) as writer:
        first = TensorBoardMonitor(opt, writer)
        first.close()
        TensorBoardMonitor(opt, writer)
        first.close()
        with pytest.raises(ValueError, match="already logs"):
            TensorBoardMonitor(opt, writer, name="gmp")


def test_wrong_arguments_are_refused():
    with pytest.raises(TypeError, match="not Adam"):
        TensorBoardMonitor(torch.optim.Adam([leaf(1.0)]), None)
    with pytest.raises(TypeError, match="SummaryWriter"):
        TensorBoardMonitor(GMP([leaf(1.0)]), "runs")


def test_a_solver_logs_too(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        result = solve_matrix_game(torch.randn(5, 5), writer=writer)
    scalars, _ = read_back(tmp_path)
    assert scalars["solver/M_k"][result.iterations] == pytest.approx(result.M)
    assert scalars["solver/error"][result.iterations] == pytest.approx(result.gap)
