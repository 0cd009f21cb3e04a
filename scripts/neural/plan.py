"""Which runs the benchmark is made of."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

from scripts.neural import sweep
from scripts.neural.conditions import CONDITIONS
from scripts.neural.tasks import Suite
from scripts.neural.training import Run, measure
from scripts.store import Record, Store

WITH_DECAY = "StochasticGMP+decay"  # still untuned, but told the length of the run
METHODS = ("StochasticGMP", WITH_DECAY, "Adam", "ExtraAdam", "Prodigy", "GMP")
SWEPT = ("Adam", "ExtraAdam")
STRESSED_TASKS = ("dcgan", "ring")


def stressed_tasks(tasks: list[str], methods: list[str]) -> list[str]:
    return [task for task in tasks if task in STRESSED_TASKS and "StochasticGMP" in methods]


@dataclass
class Plan:
    suite: Suite
    seeds: int = 3

    def result(self, run: Run) -> Record:
        return Store(self.suite.out / "runs").get(asdict(run), lambda: measure(self.suite, run))

    @property
    def _first_seed(self) -> int:
        return 100 if self.suite.development else 0

    def settings(self, task: str, method: str) -> dict[str, Run]:
        """For each iterate, the run on the first seed. Peers are tuned on that seed, which favours them."""
        start = Run(task, method, self._first_seed)
        if method == WITH_DECAY:
            start = replace(start, method="StochasticGMP", decay=True)
        if method in SWEPT:
            return sweep.tune(start, self.result, self.suite.quick)
        return dict.fromkeys(sweep.ITERATES, start)

    def comparison(self, task: str, method: str) -> dict[str, list[Record]]:
        seeds = range(self._first_seed, self._first_seed + self.seeds)
        chosen = self.settings(task, method)
        return {iterate: [self.result(replace(run, seed=seed)) for seed in seeds] for iterate, run in chosen.items()}

    def stress(self, task: str, condition: str) -> Record:
        return self.result(Run(task, "StochasticGMP", self._first_seed, condition))

    def jobs(self, tasks: list[str], methods: list[str]) -> list[Callable[[], object]]:
        """Pieces of work that share no run, the longest first."""
        stressed = stressed_tasks(tasks, methods)
        by_length = sorted(methods, key=lambda method: method not in SWEPT)
        return [
            *(partial(self.comparison, task, method) for method in by_length for task in tasks),
            *(
                partial(self.stress, task, name)
                for name in reversed(CONDITIONS)
                if name != "usual"
                for task in stressed
            ),
        ]
