"""`solve_matrix_game` beside HiGHS and OR-Tools' PDLP, on dense games."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec

from scripts.speed import lp_peers
from scripts.speed.rows import Row
from torch_gmp import solve_matrix_game

NO_PDLP = "PDLP, the faster peer, is left out: install ortools, on a Python that it has a build for"


def _peer(name: str, kind: str, size: int, eps: float, limit: float) -> tuple[float, float]:
    """Seconds and gap. It runs in a process of its own, because OR-Tools and SciPy each bring a HiGHS."""
    command = [sys.executable, "-m", lp_peers.__name__, name, str(size), str(eps), str(limit), kind]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, gap = json.loads(printed.splitlines()[-1])
    return seconds, gap


def _match(kind: str, size: int, limit: float) -> Iterator[Row]:
    payoffs = lp_peers.payoffs(size, kind)
    highs = _peer("highs", kind, size, 0.0, limit)  # its answer is exact, so it serves both accuracies
    for eps in (1e-4, 1e-6):
        start = time.perf_counter()
        result = solve_matrix_game(payoffs, eps)
        ours = time.perf_counter() - start if lp_peers.gap(payoffs, result.row, result.column) <= eps else math.inf
        peers = {"HiGHS": highs} | ({"PDLP": _peer("pdlp", kind, size, eps, limit)} if find_spec("ortools") else {})
        for name, (seconds, gap) in peers.items():
            note = f"the peer's gap was {gap:.1e}" if gap <= eps else "the peer had not finished"
            note += "" if "PDLP" in peers else f". {NO_PDLP}"
            yield Row(f"`solve_matrix_game`, {kind} {size}x{size}, gap {eps:.0e}", name, ours, seconds, "s", note)


def measure(quick: bool) -> Iterator[Row]:
    yield from _match("Gaussian", *((100, 10.0) if quick else (2000, 90.0)))
    for kind in () if quick else ("scaled", "Cauchy"):
        yield from _match(kind, 1000, 90.0)
