"""A stricter match with Adam, for leads that are too small for three seeds to show."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from statistics import geometric_mean, mean, stdev

from scipy.special import stdtrit  # the quantile of Student's t, without the slow import of scipy.stats

from scripts.neural import sweep
from scripts.neural.plan import Plan
from scripts.neural.report import MIXTURES, header, row, score_cell, settings_of
from scripts.neural.training import Run
from scripts.store import Record

FINALISTS = 4  # one seed ranks close settings by luck, so the best few meet again on all the tuning seeds
NEW_SEEDS = 12
LEAST_SCORE = 1e-4  # a mixture can score 0, which has no logarithm
# The settings in docs/neural-benchmark.md's results. On another processor, rounding can lead the search past them.
DOCUMENTED = {
    "dcgan": Run("dcgan", "Adam", 0, lr=0.01, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    "wgan-gp": Run("wgan-gp", "Adam", 0, lr=0.01, decay=True, betas=(0.0, 0.9)),
    "hinge-sn": Run("hinge-sn", "Adam", 0, lr=0.01, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    "ring": Run("ring", "Adam", 0, lr=0.01, decay=True, betas=(0.0, 0.9)),
    "grid": Run("grid", "Adam", 0, lr=0.003, decay=True, betas=(0.0, 0.9)),
    "group-robust": Run("group-robust", "Adam", 0, lr=0.003, decay=True, ratio=3.0, betas=(0.5, 0.999)),
    "constrained": Run("constrained", "Adam", 0, lr=0.003, decay=True, betas=(0.5, 0.999)),
    "conditional-mlp": Run("conditional-mlp", "Adam", 0, lr=0.0003, ratio=3.0, betas=(0.0, 0.9)),
    "mlp-gan": Run("mlp-gan", "Adam", 0, lr=0.003, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    "clipped-mlp": Run("clipped-mlp", "Adam", 0, lr=0.001, decay=True, ratio=0.1, betas=(0.0, 0.9)),
    "clipped-wgan": Run("clipped-wgan", "Adam", 0, lr=0.003, decay=True, ratio=0.1, betas=(0.0, 0.9)),
    "conv1d-gan": Run("conv1d-gan", "Adam", 0, lr=0.003, decay=True, betas=(0.0, 0.9)),
    "fine-tuned": Run("fine-tuned", "Adam", 0, lr=0.03, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    "conditional-gan": Run("conditional-gan", "Adam", 0, lr=0.003, decay=True, ratio=3.0, betas=(0.0, 0.9)),
    "transformer-gan": Run("transformer-gan", "Adam", 0, lr=0.003, decay=True, betas=(0.0, 0.9)),
    "style-gan": Run("style-gan", "Adam", 0, lr=0.03, decay=True, betas=(0.0, 0.99)),
    "conv-gan": Run("conv-gan", "Adam", 0, lr=0.001, betas=(0.0, 0.9)),
    "resnet-sn": Run("resnet-sn", "Adam", 0, lr=0.001, betas=(0.0, 0.9)),
    "pinn": Run("pinn", "Adam", 0, lr=0.01, decay=True, betas=(0.9, 0.999)),
    "bellman": Run("bellman", "Adam", 0, lr=0.001, decay=True, ratio=3.0, betas=(0.5, 0.999)),
    "weak-form": Run("weak-form", "Adam", 0, lr=0.003, decay=True, ratio=10.0, betas=(0.5, 0.999)),
    "unscaled-gan": Run("unscaled-gan", "Adam", 0, lr=0.003, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    "full-batch": Run("full-batch", "Adam", 0, lr=0.003, decay=True, ratio=3.0, betas=(0.9, 0.999)),
}
# The winners of the finer grids behind the docs' rematches, which rounding can hide from the search too.
FINER = (
    Run("dcgan", "Adam", 0, lr=0.006, ratio=0.3, betas=(0.0, 0.9)),
    Run("dcgan", "Adam", 0, lr=0.017, decay=True, ratio=0.18, betas=(0.0, 0.9)),
    Run("wgan-gp", "Adam", 0, lr=0.01, decay=True, ratio=0.59, betas=(0.0, 0.9)),
    Run("hinge-sn", "Adam", 0, lr=0.006, ratio=0.3, betas=(0.0, 0.9)),
    Run("hinge-sn", "Adam", 0, lr=0.017, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    Run("constrained", "Adam", 0, lr=0.005, decay=True, ratio=0.4, betas=(0.9, 0.999)),
    Run("constrained", "Adam", 0, lr=0.003, ratio=0.3, betas=(0.9, 0.999)),
    Run("group-robust", "Adam", 0, lr=0.003, betas=(0.9, 0.999)),
    Run("conditional-mlp", "Adam", 0, lr=0.00052, betas=(0.0, 0.9)),
    Run("mlp-gan", "Adam", 0, lr=0.0017, ratio=0.3, betas=(0.0, 0.9)),
    Run("mlp-gan", "Adam", 0, lr=0.003, decay=True, ratio=0.17, betas=(0.0, 0.9)),
    Run("clipped-mlp", "Adam", 0, lr=0.001, ratio=0.17, betas=(0.0, 0.9)),
    Run("conv1d-gan", "Adam", 0, lr=0.003, decay=True, ratio=0.52, betas=(0.0, 0.9)),
    Run("conditional-gan", "Adam", 0, lr=0.0017, ratio=9.0, betas=(0.0, 0.9)),
    Run("style-gan", "Adam", 0, lr=0.017, ratio=1.7, betas=(0.0, 0.99)),
    Run("ring", "Adam", 0, lr=0.01, decay=True, ratio=0.58, betas=(0.0, 0.9)),
    Run("fine-tuned", "Adam", 0, lr=0.052, decay=True, ratio=0.1, betas=(0.0, 0.9)),
    Run("unscaled-gan", "Adam", 0, lr=0.0052, decay=True, ratio=0.52, betas=(0.0, 0.9)),
    Run("pinn", "Adam", 0, lr=0.0058, decay=True, ratio=5.2, betas=(0.9, 0.999)),
    Run("full-batch", "Adam", 0, lr=0.0058, decay=True, ratio=17.0, betas=(0.9, 0.999)),
    Run("grid", "Adam", 0, lr=0.003, decay=True, ratio=0.58, betas=(0.0, 0.9)),
    Run("clipped-wgan", "Adam", 0, lr=0.0052, decay=True, ratio=0.1, betas=(0.0, 0.9)),
    Run("clipped-wgan", "Adam", 0, lr=0.003, ratio=0.1, betas=(0.0, 0.9)),
    Run("conv-gan", "Adam", 0, lr=0.003, decay=True, ratio=0.3, betas=(0.0, 0.9)),
    Run("conv-gan", "Adam", 0, lr=0.0052, decay=True, ratio=0.058, betas=(0.0, 0.9)),
    Run("transformer-gan", "Adam", 0, lr=0.0017, betas=(0.0, 0.9)),
    Run("resnet-sn", "Adam", 0, lr=0.0017, betas=(0.0, 0.9)),
)


def positive_scores(records: list[Record], iterate: str) -> list[float]:
    return [max(record[iterate]["score"], LEAST_SCORE) for record in records]


def ratio_with_interval(ours: list[float], theirs: list[float]) -> str:
    """The ratio of geometric means, with a 95% interval. A seed gives both sides one start, so the runs are paired."""
    if diverged := sum(map(math.isinf, ours + theirs)):
        return f"{diverged} diverged"
    logs = [math.log(mine / peer) for mine, peer in zip(ours, theirs, strict=True)]
    middle, margin = mean(logs), stdtrit(len(logs) - 1, 0.975) * stdev(logs) / math.sqrt(len(logs))
    return f"{math.exp(middle):.2f} ({math.exp(middle - margin):.2f} to {math.exp(middle + margin):.2f})"


@dataclass
class Rematch:
    plan: Plan
    method: str = "StochasticGMP"

    def _records(self, run: Run, offsets: range) -> list[Record]:
        return [self.plan.result(replace(run, seed=run.seed + offset)) for offset in offsets]

    def _scores(self, run: Run, iterate: str, offsets: range) -> list[float]:
        return positive_scores(self._records(run, offsets), iterate)

    @property
    def _new_seeds(self) -> range:
        """No part of the tuning sees these."""
        return range(self.plan.seeds, self.plan.seeds + (2 if self.plan.suite.quick else NEW_SEEDS))

    def _winners(self, ranked: dict[str, list[Run]]) -> dict[str, Run]:
        tuning_seeds, winners = range(self.plan.seeds), {}
        for iterate, runs in ranked.items():
            typical = {run: geometric_mean(self._scores(run, iterate, tuning_seeds)) for run in runs[:FINALISTS]}
            winners[iterate] = min(typical, key=typical.__getitem__)
        return winners

    def champions(self, task: str) -> dict[str, Run]:
        """Adam's best settings for each iterate, in steps of about 3."""
        start = Run(task, "Adam", self.plan.first_seed)
        return self._winners(sweep.rank(start, self.plan.result, self.plan.suite.quick))

    def _ours(self, task: str) -> Run:
        return self.plan.settings(task, self.method)["last"]

    def _rivals(self, task: str) -> list[Run]:
        """The winners of both searches, for either iterate, and the settings that the docs name."""
        champions, quick = self.champions(task), self.plan.suite.quick
        finer = {} if quick else self._winners(sweep.rank_finer(champions["average"], self.plan.result))
        known = [replace(run, seed=self.plan.first_seed) for run in (*DOCUMENTED.values(), *FINER) if run.task == task]
        return list(dict.fromkeys([*champions.values(), *finer.values(), *known]))

    def _play(self, task: str, offset: int) -> None:
        for run in (self._ours(task), *self._rivals(task)):
            self.plan.result(replace(run, seed=run.seed + offset))

    def rounds(self, tasks: list[str]) -> list[list[Callable[[], object]]]:
        """Pieces of work. Those of one round share no run."""
        return [
            [partial(self._rivals, task) for task in tasks],
            [partial(self._play, task, offset) for task in tasks for offset in self._new_seeds],
        ]

    def _summary(self, run: Run, iterate: str) -> str:
        if run.task in MIXTURES:
            return score_cell(run.task, self._records(run, self._new_seeds), iterate)
        return f"{geometric_mean(self._scores(run, iterate, self._new_seeds)):.3g}"

    def _rows(self, task: str) -> Iterator[str]:
        settings = self._rivals(task)
        for iterate in sweep.ITERATES:
            rivals = {run: self._scores(run, iterate, self._new_seeds) for run in settings}
            best, adam = min(rivals.items(), key=lambda rival: geometric_mean(rival[1]))  # hindsight favours Adam
            ours = self._scores(self._ours(task), iterate, self._new_seeds)
            wins = sum(mine < peer for mine, peer in zip(ours, adam, strict=True))
            scores = *(self._summary(run, iterate) for run in (self._ours(task), best)), ratio_with_interval(ours, adam)
            yield row(task, iterate, *scores, f"{wins} of {len(ours)}", settings_of(asdict(best)))

    def write_report(self, tasks: list[str]) -> str:
        titles = header("Task", "Iterate", self.method, "Adam", "Ratio", "Seeds won", "Adam's settings")
        text = "\n".join([titles, *(line for task in tasks for line in self._rows(task))])
        (self.plan.suite.out / "rematch.md").write_text(text + "\n")
        return f"{text}\n\nrematch.md is in {self.plan.suite.out}."
