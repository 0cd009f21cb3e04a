"""Which runs the benchmark is made of."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product

from scripts.neural import sweep
from scripts.neural.conditions import CHANGED, CONDITIONS
from scripts.neural.tasks import Suite
from scripts.neural.training import Run, measure
from scripts.store import Record, Store

RULE = 30  # raise it when StochasticGMP's rule changes, so that runs of an earlier rule are not reused
WITH_DECAY = "StochasticGMP+decay"  # still untuned, but told the length of the run
# These two show whether the players' balance needs tuning.
SLOW_CRITIC = "StochasticGMP+slow-critic"
SLOW_GENERATOR = "StochasticGMP+slow-generator"
SLOW_CRITIC_LR = SLOW_GENERATOR_LR = 0.4  # chosen on development data
USUAL_METHODS = ("StochasticGMP", WITH_DECAY, "Adam", "ExtraAdam", "Prodigy", "GMP")
METHODS = (*USUAL_METHODS, SLOW_CRITIC, SLOW_GENERATOR)
OUR_VARIANTS = ("StochasticGMP", WITH_DECAY, SLOW_CRITIC, SLOW_GENERATOR)
SWEPT = ("Adam", "ExtraAdam")
STRESSED_TASKS = ("dcgan", "ring")
STRESSED_METHODS = ("StochasticGMP", "Adam")
CLOSE_TASKS = ("dcgan",)  # where the stressed methods differ by less than their seeds do


def stressed(tasks: list[str], methods: list[str]) -> list[tuple[str, str]]:
    return [pair for pair in product(STRESSED_TASKS, STRESSED_METHODS) if pair[0] in tasks and pair[1] in methods]


@dataclass
class Plan:
    suite: Suite
    seeds: int = 3
    wide_sweep: bool = False

    def result(self, run: Run) -> Record:
        key = asdict(run) | ({"rule": RULE} if run.method == "StochasticGMP" else {})
        return Store(self.suite.out / "runs").get(key, lambda: measure(self.suite, run))

    @property
    def first_seed(self) -> int:
        return 100 if self.suite.development else 0

    def settings(self, task: str, method: str) -> dict[str, Run]:
        """For each iterate, the run on the first seed. Peers are tuned on that seed, which favours them."""
        start = Run(task, method, self.first_seed)
        if method == WITH_DECAY:
            start = replace(start, method="StochasticGMP", decay=True)
        if method == SLOW_CRITIC:
            start = replace(start, method="StochasticGMP", ratio=SLOW_CRITIC_LR)
        if method == SLOW_GENERATOR:
            start = replace(start, method="StochasticGMP", lr=SLOW_GENERATOR_LR, ratio=1 / SLOW_GENERATOR_LR)
        if method in SWEPT:
            return sweep.tune(start, self.result, self.suite.quick, self.wide_sweep)
        return dict.fromkeys(sweep.ITERATES, start)

    def comparison(self, task: str, method: str) -> dict[str, list[Record]]:
        seeds = range(self.first_seed, self.first_seed + self.seeds)
        chosen = self.settings(task, method)
        return {iterate: [self.result(replace(run, seed=seed)) for seed in seeds] for iterate, run in chosen.items()}

    def stress(self, task: str, method: str, condition: str) -> list[Record]:
        """Adam keeps the settings that gave its best average under the usual conditions."""
        run = replace(self.settings(task, method)["average"], condition=condition)
        # All seeds everywhere would double the benchmark's time.
        seeds = self.seeds if task in CLOSE_TASKS and CONDITIONS[condition].length == 1 else 1
        return [self.result(replace(run, seed=run.seed + offset)) for offset in range(seeds)]

    def rounds(self, tasks: list[str], methods: list[str]) -> list[list[Callable[[], object]]]:
        """Pieces of work, the longest first. Those of one round share no run, and the second needs the sweeps."""
        by_length = sorted(methods, key=lambda method: method not in SWEPT)
        return [
            [partial(self.comparison, task, method) for method in by_length for task in tasks],
            [partial(self.stress, *pair, name) for name in reversed(CHANGED) for pair in stressed(tasks, methods)],
        ]
