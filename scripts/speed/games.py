"""`solve_matrix_game` beside HiGHS and OR-Tools' PDLP, on dense games."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec

from scripts.speed import lp_peers
from scripts.speed.rows import Row
from torch_gmp import solve_matrix_game

NO_PDLP = "PDLP, the faster peer, is left out: install ortools, on a Python that it has a build for"
ROUNDS, SHORT = 7, 15.0  # our time varies by a third, so the sides take turns if PDLP needs fewer seconds than this


def _peer(name: str, kind: str, size: int, eps: float, limit: float) -> tuple[float, float]:
    """Seconds and gap. It runs in a process of its own, because OR-Tools and SciPy each bring a HiGHS."""
    command = [sys.executable, "-m", lp_peers.__name__, name, str(size), str(eps), str(limit), kind]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, gap = json.loads(printed.splitlines()[-1])
    return seconds, gap


def _ours(payoffs: lp_peers.Array, eps: float) -> float:
    start = time.perf_counter()
    result = solve_matrix_game(payoffs, eps)
    return time.perf_counter() - start if lp_peers.gap(payoffs, result.row, result.column) <= eps else math.inf


def _match(kind: str, size: int, limit: float, rounds: int) -> Iterator[Row]:
    payoffs, has_pdlp = lp_peers.payoffs(size, kind), find_spec("ortools") is not None
    highs = _peer("highs", kind, size, 0.0, limit)  # its answer is exact, so it serves both accuracies

    def row(eps: float, ours: float, name: str, seconds: float, gap: float) -> Row:
        note = f"the peer's gap was {gap:.1e}" if gap <= eps else "the peer had not finished"
        note += "" if has_pdlp else f". {NO_PDLP}"
        return Row(f"`solve_matrix_game`, {kind} {size}x{size}, gap {eps:.0e}", name, ours, seconds, "s", note)

    for eps in (1e-4, 1e-6):
        if not has_pdlp:
            yield row(eps, _ours(payoffs, eps), "HiGHS", *highs)
            continue
        turns: list[Row] = []
        while len(turns) < rounds and all(turn.theirs < SHORT for turn in turns[:1]):
            turns.append(row(eps, _ours(payoffs, eps), "PDLP", *_peer("pdlp", kind, size, eps, limit)))
        turns.sort(key=lambda turn: turn.ours / turn.theirs)
        median = turns[len(turns) // 2]
        yield row(eps, median.ours, "HiGHS", *highs)
        leads = ", ".join(f"{turn.theirs / turn.ours:.1f}" for turn in turns)
        yield replace(median, note=f"{median.note}; faster by {leads}")


def measure(quick: bool) -> Iterator[Row]:
    yield from _match("Gaussian", *((100, 10.0, 1) if quick else (2000, 90.0, ROUNDS)))
    for kind in () if quick else ("scaled", "Cauchy"):
        yield from _match(kind, 1000, 90.0, ROUNDS)
