import pytest
import torch

from torch_gmp import _long, prox, solve_vi


def treat_as_long(monkeypatch, entries):
    monkeypatch.setattr(_long, "CHUNK", entries)
    monkeypatch.setattr(_long, "ALWAYS_MAPPED", entries)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["plain", "restarted"])
@pytest.mark.parametrize(
    "setup", [prox.Ball(1.0), prox.NonNegativeBall(1.0), prox.Box(-1, 1), prox.Entropy()], ids=repr
)
def test_chunks_change_no_result(monkeypatch, method, setup):
    target, scales = torch.randn(5, 6), 1 + torch.rand(5, 6)

    def solve():
        return solve_vi(lambda x: x.sub_(target).mul_(scales), torch.ones(5, 6), setup, 0.3, method=method)

    whole = solve()
    treat_as_long(monkeypatch, 7)
    chunked = solve()
    torch.testing.assert_close(chunked.x, whole.x)
    assert (chunked.operator_calls, chunked.gap) == (whole.operator_calls, pytest.approx(whole.gap))


def test_an_iteration_takes_no_long_temporary_from_torch(monkeypatch):
    treat_as_long(monkeypatch, 1000)
    target, sizes = torch.randn(20_000, dtype=torch.float64), []
    setup, start = prox.Ball(1.0), torch.zeros_like(target)
    for eps in (1.0, 0.1):
        with torch.profiler.profile(profile_memory=True) as recording:
            result = solve_vi(lambda x: x.sub_(target), start, setup, eps, method="paper")
        events = recording.profiler.kineto_results.events()
        sizes.append((result.iterations, sum(event.nbytes() >= target.nbytes for event in events)))
    assert sizes[0][0] < sizes[1][0]
    assert sizes[0][1] == sizes[1][1]


@pytest.mark.parametrize("setup", [prox.Ball(1.0), prox.Unconstrained()], ids=repr)
def test_a_long_step_still_differentiates_broadcasts_and_promotes(monkeypatch, setup):
    treat_as_long(monkeypatch, 1)
    z = torch.randn(4)
    for g in (torch.randn(4, requires_grad=True), torch.randn(2, 4), torch.randn(4, dtype=torch.float64)):
        moved = setup.step(z, g, 2.0)
        torch.testing.assert_close(moved, setup.project(z - g / 2))
        assert moved.requires_grad == g.requires_grad
