"""The start of the fine-tuning task: a GAN that Adam has trained on half of the classes."""

from collections.abc import Callable
from pathlib import Path

import torch

from examples.common.files import save_atomically
from scripts.neural.games import Game

CLASSES = 5
STEPS = 7500
LR, BETAS = 1e-2, (0.0, 0.9)  # with linear decay, the best that the sweep finds for wgan-gp


def _train(game: Game, steps: int) -> None:
    critic, generator = list(game.max_player.parameters()), list(game.min_player.parameters())
    optimizers = [torch.optim.Adam(params, LR, BETAS) for params in (critic, generator)]
    for step in range(steps):
        fake = game.forward()
        turns = (critic, game.max_loss, fake.detach()), (generator, game.min_loss, fake)
        for optimizer, (params, loss, images) in zip(optimizers, turns, strict=True):
            optimizer.param_groups[0]["lr"] = LR * (1 - step / steps)
            optimizer.zero_grad()
            loss(images).backward(inputs=params)
            optimizer.step()


def load_into(game: Game, build_source: Callable[[], Game], cache: Path, steps: int) -> None:
    """Every method and seed gets the same weights, and draws the same numbers whether or not they were cached."""
    if not cache.exists():
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            source = build_source()
            _train(source, steps)
        save_atomically([source.min_player.state_dict(), source.max_player.state_dict()], cache)
    for player, state in zip((game.min_player, game.max_player), torch.load(cache, weights_only=True), strict=True):
        player.load_state_dict(state)
