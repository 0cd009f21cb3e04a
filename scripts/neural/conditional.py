"""GANs that are conditioned on the class through embeddings. A second channel carries an image's label."""

import torch
from torch import Tensor, nn

from examples.common import networks
from scripts.neural.architectures import Players, fully_connected

CLASSES = 10


def with_labels(images: Tensor, labels: Tensor) -> Tensor:
    return torch.cat([images, labels.view(-1, 1, 1, 1).expand_as(images).to(images.dtype)], dim=1)


def _images_and_labels(labelled: Tensor) -> tuple[Tensor, Tensor]:
    return labelled[:, :1], labelled[:, 1, 0, 0].long()


class _Generator(nn.Module):
    """The last `code` entries of the body's input come from the class."""

    def __init__(self, body: nn.Module, code: int) -> None:
        super().__init__()
        self.body, self.codes = body, nn.Embedding(CLASSES, code)

    def forward(self, noise: Tensor) -> Tensor:
        labels = torch.randint(CLASSES, (len(noise),), device=noise.device)
        inputs = torch.cat([noise[:, : -self.codes.embedding_dim], self.codes(labels)], dim=1)
        return with_labels(self.body(inputs), labels)


class _Discriminator(nn.Module):
    """It sees a learned picture of the class beside the image."""

    def __init__(self) -> None:
        super().__init__()
        self.body, self.pictures = networks.discriminator(2, 28, 16), nn.Embedding(CLASSES, 28 * 28)

    def forward(self, labelled: Tensor) -> Tensor:
        images, labels = _images_and_labels(labelled)
        logits: Tensor = self.body(torch.cat([images, self.pictures(labels).view_as(images)], dim=1))
        return logits


class _FullyConnectedDiscriminator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.codes = nn.Embedding(CLASSES, CLASSES)
        self.body = nn.Sequential(nn.Linear(28 * 28 + CLASSES, 256), nn.LeakyReLU(0.2))
        for _ in range(2):
            self.body.extend([nn.Linear(256, 256), nn.Dropout(0.4), nn.LeakyReLU(0.2)])
        self.body.append(nn.Linear(256, 1))

    def forward(self, labelled: Tensor) -> Tensor:
        images, labels = _images_and_labels(labelled)
        scores: Tensor = self.body(torch.cat([images.flatten(1), self.codes(labels)], dim=1))
        return scores


def conditional() -> Players:
    """The examples' DCGAN."""
    return _Generator(networks.generator(1, 28, 16), networks.LATENT // 2), _Discriminator()


def conditional_mlp() -> Players:
    return _Generator(fully_connected()[0], CLASSES), _FullyConnectedDiscriminator()


def least_squares_generator(D: nn.Module, fake: Tensor) -> Tensor:
    scores: Tensor = D(fake)
    return (scores - 1).square().mean()


def least_squares_discriminator(D: nn.Module, real: Tensor, fake: Tensor) -> Tensor:
    on_real: Tensor = D(real)
    on_fake: Tensor = D(fake)
    return ((on_real - 1).square().mean() + on_fake.square().mean()) / 2
