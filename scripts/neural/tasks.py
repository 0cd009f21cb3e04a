"""The tasks, on the data that is reported and on the separate data that defaults are chosen on."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import torch
from torch import Tensor, nn

from examples.common import gaussians, losses, networks
from examples.common.classes import ByClass
from examples.common.images import Labelled, load_named, to_unit_range
from scripts.neural import architectures, conditional, pretrained, style, transformer
from scripts.neural.bellman import Bellman
from scripts.neural.filled_digits import filled
from scripts.neural.games import (
    ClippedGan,
    Constrained,
    FullBatch,
    Game,
    Gan,
    GroupRobust,
    Losses,
    Scores,
    clipped_critic,
)
from scripts.neural.image_scores import feature_network, frechet_distance, precision_recall
from scripts.neural.physics import POINTS, Poisson, WeakPoisson
from scripts.neural.unscaled import unscaled_gan


@dataclass(frozen=True)
class Task:
    steps: int  # gradients for each player
    batch: int
    betas: tuple[tuple[float, float], ...]  # the customary settings of Adam, which the sweep tries
    first_lr: float  # where the sweep starts


_GAN_BETAS = ((0.5, 0.999), (0.0, 0.9))
TASKS = {
    "dcgan": Task(1500, 32, _GAN_BETAS, 1e-2),
    "wgan-gp": Task(1500, 32, _GAN_BETAS, 1e-2),
    "hinge-sn": Task(1500, 32, _GAN_BETAS, 1e-2),
    "ring": Task(12_000, 128, _GAN_BETAS, 3e-3),
    "grid": Task(12_000, 128, _GAN_BETAS, 3e-3),
    "group-robust": Task(2000, 120, ((0.9, 0.999), (0.5, 0.999)), 3e-3),
    "constrained": Task(2000, 120, ((0.9, 0.999), (0.5, 0.999)), 3e-3),
}
USUAL_TASKS = tuple(TASKS)  # the rest run only when they are named, to keep the benchmark near 90 minutes
TASKS |= {
    "mlp-gan": Task(1500, 32, _GAN_BETAS, 1e-3),
    "conv-gan": Task(1500, 32, _GAN_BETAS, 3e-3),
    "resnet-sn": Task(1500, 32, _GAN_BETAS[::-1], 3e-3),
    "style-gan": Task(1500, 32, ((0.0, 0.99), (0.5, 0.999)), 3e-2),
    "conditional-gan": Task(1500, 32, _GAN_BETAS, 3e-3),
    "conditional-mlp": Task(1500, 32, _GAN_BETAS, 1e-3),
    "conv1d-gan": Task(1500, 32, _GAN_BETAS, 1e-3),
    "clipped-wgan": Task(1500, 32, _GAN_BETAS[::-1], 3e-3),
    "clipped-mlp": Task(1500, 32, _GAN_BETAS[::-1], 1e-3),
    "transformer-gan": Task(1500, 32, _GAN_BETAS[::-1], 3e-3),
    "fine-tuned": Task(1500, 32, _GAN_BETAS[::-1], 3e-3),
    "pinn": Task(4000, POINTS, ((0.9, 0.999), (0.5, 0.999)), 1e-2),
    "full-batch": Task(2000, 1000, ((0.9, 0.999), (0.5, 0.999)), 3e-3),
    "bellman": Task(4000, 128, _GAN_BETAS, 1e-3),
    "weak-form": Task(4000, 128, _GAN_BETAS, 1e-2),
    "unscaled-gan": Task(4000, 128, _GAN_BETAS, 1e-3),
}
SYNTHETIC = ("ring", "grid", "pinn", "bellman", "weak-form", "unscaled-gan")


def _as_in_examples(norm: str) -> architectures.Players:
    return networks.generator(1, 28, 16), networks.discriminator(1, 28, 16, norm)


_LOGISTIC = losses.non_saturating_generator, losses.logistic_discriminator
_HINGE = losses.linear_generator, losses.hinge_discriminator
_R1 = losses.non_saturating_generator, style.r1_discriminator
_CLIPPED = losses.linear_generator, clipped_critic
_LEAST_SQUARES = conditional.least_squares_generator, conditional.least_squares_discriminator
IMAGE_GANS: dict[str, tuple[Callable[[], architectures.Players], Losses]] = {
    "dcgan": (partial(_as_in_examples, "batch"), _LOGISTIC),
    "wgan-gp": (partial(_as_in_examples, "none"), (losses.linear_generator, losses.wasserstein_critic)),
    "hinge-sn": (partial(_as_in_examples, "spectral"), _HINGE),
    "mlp-gan": (architectures.fully_connected, _LOGISTIC),
    "conv-gan": (architectures.all_convolutional, _LOGISTIC),
    "resnet-sn": (architectures.residual, _HINGE),
    "style-gan": (style.styled, _R1),
    "conditional-gan": (conditional.conditional, _LOGISTIC),
    "conditional-mlp": (conditional.conditional_mlp, _LEAST_SQUARES),
    "conv1d-gan": (architectures.one_dimensional, _LOGISTIC),
    "clipped-wgan": (partial(_as_in_examples, "batch"), _CLIPPED),
    "clipped-mlp": (architectures.fully_connected, _CLIPPED),
    "transformer-gan": (transformer.transformers, _R1),
}


@dataclass
class Suite:
    """Builds the games. The development suite has MNIST digits and other mixtures, and is never reported."""

    out: Path
    data_dir: Path
    development: bool = False
    quick: bool = False
    filled_digits: bool = False

    def _load(self, name: str, train: bool = True) -> Labelled:
        return load_named(name, self.data_dir, train, digits_flag="--development")

    @cached_property
    def _data(self) -> Labelled:
        data = self._load("digits" if self.development or self.quick else "fashion-mnist")
        return data._replace(images=filled(data.images)) if self.filled_digits else data

    @cached_property
    def _classes(self) -> ByClass:
        classes = ByClass(self._data)
        if self.development:  # the digits as they are can be fitted exactly, which no real task allows
            shifts = product((-4, -1, 1, 4), (-4, 0, 4))
            classes.images = torch.cat([classes.images.roll(shift, (-2, -1)) for shift in shifts], dim=1)
        return classes

    @cached_property
    def _features(self) -> tuple[nn.Module, Tensor]:
        images = to_unit_range(self._data.images)
        with torch.enable_grad():
            network = feature_network(images, self._data.labels, self.out / "features.pt", 100 if self.quick else 1500)
        unseen = self._data if self.development or self.quick else self._load("fashion-mnist", train=False)
        return network, network(to_unit_range(unseen.images))

    def prepare(self, tasks: Collection[str] = tuple(TASKS)) -> None:
        """Fetch the data and train the feature network that `tasks` need, before processes would race to."""
        copy = replace(self)  # so that this suite stays small to send to them
        if set(tasks) - set(SYNTHETIC):
            _ = copy._data
        if set(tasks) & {*IMAGE_GANS, "fine-tuned"}:
            _ = copy._features

    def _judge_images(self, images: Tensor) -> Scores:
        network, real = self._features
        fake = network(images[:, :1])  # without a conditional GAN's labels
        precision, recall = precision_recall(real[:: len(real) // 2500], fake[:2500])
        return {"score": frechet_distance(real, fake), "precision": precision, "recall": recall}

    def _real_images(self, count: int, labelled: bool) -> Tensor:
        chosen = torch.randint(len(self._data.images), (count,))
        images = to_unit_range(self._data.images[chosen])
        return conditional.with_labels(images, self._data.labels[chosen]) if labelled else images

    def _mixture(self, task: str) -> gaussians.Mixture:
        if self.development:
            return gaussians.ring(10, radius=2.5) if task == "ring" else gaussians.grid(4, 6)
        return gaussians.ring() if task == "ring" else gaussians.grid()

    def _with_first_classes(self) -> "Suite":
        part, kept = replace(self), self._data.labels < pretrained.CLASSES
        part._data = self._data._replace(images=self._data.images[kept], labels=self._data.labels[kept])
        return part

    def _fine_tuning(self, batch: int) -> Game:
        def source() -> Game:
            return self._with_first_classes().game("wgan-gp", TASKS["wgan-gp"].batch, with_prox=False)

        game = self.game("wgan-gp", batch, with_prox=False)
        pretrained.load_into(game, source, self.out / "pretrained.pt", 10 if self.quick else pretrained.STEPS)
        return game

    def game(self, task: str, batch: int, with_prox: bool) -> Game:
        if task == "fine-tuned":
            return self._fine_tuning(batch)
        if task in IMAGE_GANS:
            build, image_losses = IMAGE_GANS[task]
            players = build()
            for player in players:
                player.to(memory_format=torch.channels_last)
            real = partial(self._real_images, labelled=task.startswith("conditional"))
            kind = ClippedGan if image_losses is _CLIPPED else Gan
            return kind(players, image_losses, real, self._judge_images, networks.LATENT, batch)
        if task == "pinn":
            return Poisson(waves=3 if self.development else 2)
        if task == "bellman":
            return Bellman(2 if self.development else 3, batch)
        if task == "weak-form":
            return WeakPoisson(2 if self.development else 3, batch)
        if task == "unscaled-gan":
            return unscaled_gan(6 if self.development else 8, batch)
        if task == "full-batch":
            return FullBatch(ByClass(self._data, most=batch // 10), batch, with_prox)
        if task == "group-robust":
            return GroupRobust(self._classes, batch, with_prox)
        if task == "constrained":
            protected, limit = ([4, 8], 0.15) if self.development else ([2, 6], 0.3)  # pullovers and shirts
            return Constrained(self._classes, batch, protected, limit)
        mixture, players = self._mixture(task), (networks.mlp(4, 64, 64, 64, 2), networks.mlp(2, 64, 64, 64, 1))
        pair = losses.non_saturating_generator, losses.smoothed_discriminator
        return Gan(players, pair, mixture.sample, partial(_judge_mixture, mixture), 4, batch)


def _judge_mixture(mixture: gaussians.Mixture, points: Tensor) -> Scores:
    modes, good = mixture.coverage(points)
    return {"score": 1 - good * modes / len(mixture.centres), "modes": modes, "good": good}
