"""The examples' DCGAN, conditioned on the class through embeddings. A second channel carries an image's label."""

import torch
from torch import Tensor, nn

from examples.common import networks
from scripts.neural.architectures import Players

CLASSES = 10
CODE = networks.LATENT // 2  # entries of the generator's input that come from the class


def with_labels(images: Tensor, labels: Tensor) -> Tensor:
    return torch.cat([images, labels.view(-1, 1, 1, 1).expand_as(images).to(images.dtype)], dim=1)


class _Generator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body, self.codes = networks.generator(1, 28, 16), nn.Embedding(CLASSES, CODE)

    def forward(self, noise: Tensor) -> Tensor:
        labels = torch.randint(CLASSES, (len(noise),), device=noise.device)
        return with_labels(self.body(torch.cat([noise[:, :-CODE], self.codes(labels)], dim=1)), labels)


class _Discriminator(nn.Module):
    """It sees a learned picture of the class beside the image."""

    def __init__(self) -> None:
        super().__init__()
        self.body, self.pictures = networks.discriminator(2, 28, 16), nn.Embedding(CLASSES, 28 * 28)

    def forward(self, labelled: Tensor) -> Tensor:
        images, labels = labelled[:, :1], labelled[:, 1, 0, 0].long()
        logits: Tensor = self.body(torch.cat([images, self.pictures(labels).view_as(images)], dim=1))
        return logits


def conditional() -> Players:
    return _Generator(), _Discriminator()
