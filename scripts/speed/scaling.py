"""Memory, and how time and memory grow at ten times the size."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from torch.profiler import ProfilerActivity, profile

from scripts.paper.problems import Exponential
from scripts.speed.rows import Row, take_turns
from scripts.speed.steps import SHAPES, parameters
from torch_gmp import StochasticGMP, solve_vi


class Memory(NamedTuple):
    """In megabytes."""

    kept: float
    peak: float
    largest_allocation: float


def memory_of(action: Callable[[], object]) -> Memory:
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        action()
    events = (event for event in recording.profiler.kineto_results.events() if event.name() == "[memory]")
    sizes = [event.nbytes() / 1e6 for event in sorted(events, key=lambda event: event.start_ns())]
    return Memory(sum(sizes), max(accumulate(sizes), default=0.0), max(sizes, default=0.0))


def _peak_with_numpy(action: Callable[[], object]) -> float:
    """torch's peak plus NumPy's, from which the solvers take their longest vectors. They may not coincide."""
    tracemalloc.start()
    action()
    _, numpy_peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return memory_of(action).peak + numpy_peak / 1e6


def _steps(optimizer: StochasticGMP, count: int = 4) -> None:
    for _ in range(count):
        optimizer.step()


def measure(quick: bool) -> Iterator[Row]:
    for name, (count, side) in SHAPES.items():
        size = count * side**2 * 4 / 1e6
        for average in (False, True):
            optimizer = StochasticGMP(parameters(count, side), average=average)
            kept = memory_of(partial(_steps, optimizer)).kept
            yield Row(f"Memory kept, average={average}, {name}", "the parameters", kept, size, "MB")
        yield Row(
            f"Peak in steady steps, {name}", "the parameters", memory_of(partial(_steps, optimizer)).peak, size, "MB"
        )

    counts, sizes = ((20, 2), (10**5, 10**4)) if quick else ((204, 20), (10**7, 10**6))
    optimizers = [StochasticGMP(parameters(count, 700)) for count in counts]
    large, small = (f"{count * 0.49:.0f}M parameters" for count in counts)
    kept, kept_small = (memory_of(partial(_steps, optimizer)).kept for optimizer in optimizers)
    yield Row(f"`StochasticGMP` memory, {large}", small, kept, kept_small, "MB")
    mine, peer = take_turns(*(optimizer.step for optimizer in optimizers), rounds=5, repeats=4)
    yield Row(f"`StochasticGMP` step, {large}", small, mine, peer, "ms")
    del optimizers

    problems = [*map(Exponential, sizes)]
    solves = [partial(solve_vi, p.g, p.start, p.setup, 5e-5, method="paper") for p in problems]
    large, small = (f"n = {n:,}" for n in sizes)
    yield Row(f"B.1 peak memory, {large}", small, _peak_with_numpy(solves[0]), _peak_with_numpy(solves[1]), "MB")
    mine, peer = take_turns(*solves, rounds=1 if quick else 3, repeats=1)
    yield Row(f"B.1 solve, {large}", small, mine, peer, "ms")
    mine, peer = take_turns(*(partial(p.g, p.start) for p in problems), rounds=5, repeats=8)
    yield Row(f"B.1's operator alone, {large}", small, mine, peer, "ms", "how the machine itself scales")
