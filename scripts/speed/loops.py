"""The time of a whole GAN iteration. The step runs with cold caches here, as it does in use."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from examples.common import losses, networks
from scripts.neural.architectures import fully_connected
from scripts.speed.rows import Row, take_turns
from torch_gmp import StochasticGMP, TensorBoardMonitor


class Gan(NamedTuple):
    players: Callable[[], tuple[nn.Module, nn.Module]]
    latent: int
    batch: tuple[int, ...]  # the shape of the real samples


def _convolutional() -> tuple[nn.Module, nn.Module]:
    return networks.generator(1, 28, 24), networks.discriminator(1, 28, 24)


def _tiny() -> tuple[nn.Module, nn.Module]:
    return networks.mlp(4, 64, 64, 64, 2), networks.mlp(2, 64, 64, 64, 1)


GANS = {
    "DCGAN": Gan(_convolutional, networks.LATENT, (64, 1, 28, 28)),
    "Fully connected GAN": Gan(fully_connected, networks.LATENT, (64, 1, 28, 28)),
    "Tiny GAN": Gan(_tiny, 4, (128, 2)),
}


def _iteration(
    gan: Gan, make: Callable[[Any], torch.optim.Optimizer], writer: SummaryWriter | None
) -> Callable[[], None]:
    G, D = gan.players()
    opt_g, opt_d = (make(net.to(memory_format=torch.channels_last).parameters()) for net in (G, D))
    if writer is not None:
        TensorBoardMonitor(opt_g, writer)
        TensorBoardMonitor(opt_d, writer)

    def iteration() -> None:
        fake = G(torch.randn(gan.batch[0], gan.latent))
        opt_d.zero_grad()
        losses.logistic_discriminator(D, torch.randn(gan.batch).tanh(), fake.detach()).backward()
        opt_d.step()
        opt_g.zero_grad()
        losses.non_saturating_generator(D, fake).backward()
        opt_g.step()

    return iteration


def measure(quick: bool) -> Iterator[Row]:
    makers = {"": StochasticGMP} | ({} if quick else {", `fused=True`": partial(StochasticGMP, fused=True)})
    for name, gan in GANS.items():
        with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
            loops = [_iteration(gan, make, writer) for make in makers.values()]
            # Many rounds, since the difference is small beside the noise. In 20 steps, tests and logs come out even.
            peer, *ours = take_turns(
                _iteration(gan, torch.optim.Adam, None), *loops, rounds=2 if quick else 60, repeats=20
            )
        for option, mine in zip(makers, ours, strict=True):
            yield Row(f"{name} iteration, monitor on{option}", "the same with `Adam`", mine, peer, "ms")
