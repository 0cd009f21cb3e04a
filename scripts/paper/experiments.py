"""The runs behind each figure: a series is one curve, with one run for each eps and draw."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from scripts.paper.problems import Exponential, NonSmoothSaddle, Steiner, secant_M
from scripts.store import Record, Store
from torch_gmp import ConvergenceWarning, Result, prox, solve_constrained, solve_vi

B1_EPS = (1e-1, 5e-2, 1e-2, 5e-3, 1e-3, 5e-4, 1e-4, 5e-5)
B2_EPS = tuple(1 / (2 * i + 2) for i in (0, 1, 2, 3, 5, 7, 9, 11, 13, 15, 18, 23, 31))
B3_EPS = tuple(2.0**-i for i in range(1, 7))

_steiner = lru_cache(maxsize=4)(Steiner)  # its reference solution serves every eps


def _timed(solver: Callable[..., Result], *args: Any, **options: Any) -> tuple[Result, Record]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status is recorded
        result = solver(*args, **options)
    seconds = time.perf_counter() - start
    record = {"status": result.status, "iterations": result.iterations, "calls": result.operator_calls}
    return result, record | {"seconds": seconds, "gap": result.gap}


def _by_the_rule(problem: Any, setup: prox.Setup, eps: float, cap: int, **options: Any) -> tuple[Result, Record]:
    return _timed(solve_vi, problem.g, problem.start, setup, eps, method="paper", max_iterations=cap, **options)


def b1(eps: float, draw: int, cap: int, *, n: int, a: float, random_start: bool) -> Record:
    problem = Exponential(n, draw if random_start else None)
    result, record = _by_the_rule(problem, problem.setup, eps, cap, factor=a, initial_M=secant_M(problem.g, n))
    return record | {"true_error": float((result.x - problem.solution).norm())}


def b2(eps: float, draw: int, cap: int, *, p: int, q: int, on_kink: bool) -> Record:
    problem = NonSmoothSaddle(p, q, draw, on_kink)
    return _by_the_rule(problem, problem.setup, eps, cap, initial_M=secant_M(problem.g, p + q))[1]


def b3(eps: float, draw: int, cap: int, *, sizes: tuple[int, int, int], reading: str) -> Record:
    problem = _steiner(*sizes, draw, reading == "clamped")
    ball = problem.ball(problem.slater_radius if reading == "slater" else 1.0, orthant=reading == "orthant")
    if reading == "computed gap":
        result, record = _timed(solve_vi, problem.g, problem.start, ball, eps, method="plain", max_iterations=cap)
    else:
        result, record = _by_the_rule(problem, ball, eps, cap)
    return record | {"violation": max(0.0, float(problem.constraints(result.x[: problem.n]).max()))}


def b3_race(eps: float, draw: int, cap: int, *, sizes: tuple[int, int, int], default: bool) -> Record:
    """Stop at the first check where the point is truly within eps, which a user could not know."""
    problem = _steiner(*sizes, draw, False)
    _ = problem.optimum  # outside the timing
    options = {"max_iterations": cap, "callback": lambda state: problem.true_error(state.x) <= eps}
    if default:
        x0, ball = problem.start[: problem.n], prox.Ball(problem.slater_radius)
        result, record = _timed(solve_constrained, problem.f, problem.constraints, x0, ball, eps, **options)
    else:
        ball = problem.ball(problem.slater_radius)
        result, record = _timed(solve_vi, problem.g, problem.start, ball, eps, method="paper", **options)
    return record | {"true_error": problem.true_error(result.x)}


@dataclass(frozen=True)
class Series:
    panel: str
    name: str
    run: Callable[[float, int, int], Record]
    grid: tuple[float, ...]
    draws: int
    cap: int

    def results(self, store: Store, draw: int) -> list[Record]:
        """Up to the first run that reaches the cap, since a smaller eps would reach it too."""
        records = []
        for eps in self.grid:
            key = {"panel": self.panel, "series": self.name, "eps": eps, "draw": draw, "cap": self.cap}
            records.append(store.get(key, partial(self.run, eps, draw, self.cap)))
            if records[-1]["status"] == "max_iterations":
                break
        return records


def all_series(quick: bool, cap: int) -> Iterator[Series]:
    draws = 1 if quick else 10
    for a in (2, 16):
        for n in (10**3, 10**4) if quick else (10**3, 10**4, 10**5, 10**6):
            for name, random, count in ((f"n = {n:,}", False, 1), (f"n = {n:,}, random start", True, draws)):
                yield Series(f"B.1, a = {a}", name, partial(b1, n=n, a=a, random_start=random), B1_EPS, count, cap)

    yield Series("B.2", "p = 1000, q = 500", partial(b2, p=1000, q=500, on_kink=False), B2_EPS, draws, cap)
    kink = partial(b2, p=100, q=50, on_kink=True)
    yield Series("B.2", "p = 100, q = 50, on the kink", kink, B2_EPS, draws, cap // 8)

    small, large = (100, 20, 5), (600, 400, 25)
    yield Series("B.3", "unit ball, one long draw", partial(b3, sizes=small, reading="unit"), B3_EPS, 1, 20 * cap)
    for name, sizes, reading, most in (
        ("unit ball", small, "unit", cap),
        ("unit ball, alpha clamped at 0", small, "clamped", cap // 4),
        ("unit ball, x >= 0", small, "orthant", cap // 4),
        ("unit ball, stop on the computed gap", small, "computed gap", cap // 4),
        ("unit ball, n = 600, m = 400, N = 25", large, "unit", cap // 4),
        ("Slater radius", small, "slater", cap),
    ):
        yield Series("B.3", name, partial(b3, sizes=sizes, reading=reading), B3_EPS, draws, most)
    for name, default in (("Algorithm 1", False), ("default solver", True)):
        race = partial(b3_race, sizes=small, default=default)
        yield Series("B.3, true accuracy", name, race, B3_EPS, draws, cap // 4)
