"""Changes to a task that an untuned optimizer must survive."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import nn
from torch.nn.utils import parametrize


def _layers(network: nn.Module) -> list[nn.Linear | nn.Conv2d | nn.ConvTranspose2d]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d)]


def small_normal(network: nn.Module) -> None:
    for layer in _layers(network):
        nn.init.normal_(layer.weight, std=0.02)
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)


def _zero_last_layer(network: nn.Module) -> None:
    for layer in _layers(network)[-1:]:
        if not parametrize.is_parametrized(layer):  # spectral norm would divide by zero
            for param in layer.parameters():
                nn.init.zeros_(param)


@dataclass(frozen=True)
class Condition:
    loss_scale: float = 1.0
    batch: int | None = None
    initialise: Callable[[nn.Module], None] | None = None
    critic_steps: int = 1
    length: int = 1


CONDITIONS = {
    "usual": Condition(),
    "loss x 1e-3": Condition(loss_scale=1e-3),
    "loss x 1e3": Condition(loss_scale=1e3),
    "batch 16": Condition(batch=16),
    "batch 256": Condition(batch=256),
    "N(0, 0.02) start": Condition(initialise=small_normal),
    "zero last layers": Condition(initialise=_zero_last_layer),
    "5 critic steps": Condition(critic_steps=5),
    "10 times as long": Condition(length=10),
}
CHANGED = tuple(name for name in CONDITIONS if name != "usual")
