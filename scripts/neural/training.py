"""One training run of one method, at a fixed number of gradients."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from cooper.optim.torch_optimizers.extragradient import ExtraAdam
from prodigyopt import Prodigy
from torch import Tensor
from torch.optim import Optimizer

from scripts.neural.conditions import CONDITIONS, Condition
from scripts.neural.games import Game, Scores
from scripts.neural.tasks import TASKS, Suite
from scripts.store import Record
from torch_gmp import GMP, StochasticGMP

OURS = ("StochasticGMP", "GMP")
CURVE_POINTS = 4


@dataclass(frozen=True)
class Run:
    task: str
    method: str
    seed: int
    condition: str = "usual"
    # The peers' sweep sets the rest. StochasticGMP's variants set the decay or the rates.
    lr: float = 1.0
    decay: bool = False  # linearly to zero
    ratio: float = 1.0  # the max player's learning rate over the min player's
    betas: tuple[float, float] = (0.5, 0.999)

    @property
    def rates(self) -> tuple[float, float]:
        """The min player's learning rate, and the max player's."""
        return self.lr, self.lr * self.ratio


class Trainer:
    def __init__(self, game: Game, run: Run, condition: Condition) -> None:
        self.game, self.run, self.condition = game, run, condition
        self.min_params, self.max_params = list(game.min_player.parameters()), list(game.max_player.parameters())
        self.optimizers = self._optimizers()
        self._peer_average = [param.detach().clone() for param in self.min_params]

    def _optimizers(self) -> list[Any]:
        run, players, rates = self.run, (self.min_params, self.max_params), self.run.rates
        if run.method == "GMP":
            return [GMP([{"params": players[0]}, {"params": players[1], "maximize": True, "prox": self.game.max_prox}])]
        if run.method == "StochasticGMP":
            return [StochasticGMP(players[0], rates[0]), StochasticGMP(players[1], rates[1], prox=self.game.max_prox)]
        if run.method == "Prodigy":
            return [Prodigy(params, betas=TASKS[run.task].betas[0]) for params in players]
        kind = torch.optim.Adam if run.method == "Adam" else ExtraAdam
        return [kind(players[0], rates[0], run.betas), kind(players[1], rates[1], run.betas)]

    def _backward(self, loss: Tensor, params: list[Any]) -> None:
        for param in params:
            param.grad = None
        (self.condition.loss_scale * loss).backward(inputs=params)

    def _project(self) -> None:
        if self.run.method not in OURS or self.game.max_prox is None:
            self.game.project()

    def _alternate(self) -> None:
        game, (min_optimizer, max_optimizer) = self.game, self.optimizers
        for _ in range(self.condition.critic_steps):
            output = game.forward()
            self._backward(game.max_loss(output.detach()), self.max_params)
            max_optimizer.step()
            self._project()
        self._backward(game.min_loss(output), self.min_params)
        min_optimizer.step()

    def _extra_adam(self) -> None:
        for phase in ("extrapolation", "step"):
            output = self.game.forward()
            self._backward(self.game.max_loss(output.detach()), self.max_params)
            self._backward(self.game.min_loss(output), self.min_params)
            for optimizer in self.optimizers:
                getattr(optimizer, phase)()
            self._project()

    def _closure(self) -> None:
        # Batches come from the global random state, which GMP replays.
        output = self.game.forward()
        self.optimizers[0].backward(self.game.min_loss(output), self.game.max_loss(output.detach()))

    def _decay(self, optimizers: list[Optimizer], remaining: float) -> None:
        for optimizer, rate in zip(optimizers, self.run.rates, strict=True):
            optimizer.param_groups[0]["lr"] = rate * remaining

    def train(self, budget: int) -> Iterator[int]:
        """Yield the number of gradients spent after each update."""
        spent = updates = 0
        while spent < budget:
            if self.run.decay:
                self._decay(self.optimizers, 1 - spent / budget)
            if self.run.method == "GMP":
                self.optimizers[0].step(self._closure)
                self._project()
                spent = self.optimizers[0].diagnostics().operator_calls
            elif self.run.method == "ExtraAdam":
                self._extra_adam()
                spent += 2
            else:
                self._alternate()
                spent += 1
            updates += 1
            if self.run.method not in OURS:
                with torch.no_grad():  # the same weights as StochasticGMP's average
                    torch._foreach_lerp_(self._peer_average, [*self.min_params], 9 / (updates + 8))
            yield spent

    @torch.no_grad()
    def scores(self) -> Scores:
        if not all(bool(param.isfinite().all()) for param in self.min_params):
            raise FloatingPointError("the weights are not finite")
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return self.game.scores()

    @torch.no_grad()
    def averaged_scores(self) -> Scores:
        if self.run.method in OURS:
            with self.optimizers[0].averaged():
                return self.scores()
        torch._foreach_copy_([*self.min_params], self._peer_average)
        return self.scores()


def measure(suite: Suite, run: Run) -> Record:
    task, condition = TASKS[run.task], CONDITIONS[run.condition]
    budget = task.steps * condition.length // (100 if suite.quick else 1)
    torch.manual_seed(run.seed)
    game = suite.game(run.task, condition.batch or task.batch, with_prox=run.method in OURS)
    if condition.initialise:
        condition.initialise(game.min_player)
        condition.initialise(game.max_player)
    trainer, points = Trainer(game, run, condition), 1 if suite.quick else CURVE_POINTS
    curve: list[Record] = []
    seconds, started = 0.0, time.process_time()  # on one thread, the wall time less any wait for a core
    try:
        for spent in trainer.train(budget):
            if spent * points >= budget * (len(curve) + 1):
                seconds += time.process_time() - started
                last = trainer.scores()
                M = trainer.optimizers[0].diagnostics().groups[0].M if run.method in OURS else None
                curve.append({"gradients": spent, "score": last["score"], "M": M})
                started = time.process_time()
        return {"last": last, "average": trainer.averaged_scores(), "seconds": seconds, "curve": curve}
    except (FloatingPointError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "overflow" not in str(error):  # which is how Prodigy's step diverges
            raise
        failed = {"score": math.inf}
        return {"last": failed, "average": failed, "seconds": seconds, "curve": curve, "diverged": str(error)}
