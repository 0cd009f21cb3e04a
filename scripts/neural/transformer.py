"""A GAN whose players are both small vision transformers over patches of 7x7 pixels."""

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from examples.common.networks import LATENT
from scripts.neural.architectures import Players

SIDE, PATCH, TOKENS, WIDTH = 28, 7, 16, 64


class _Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.positions = nn.Parameter(0.02 * torch.randn(1, TOKENS, WIDTH))
        blocks = [
            nn.TransformerEncoderLayer(WIDTH, 2, 2 * WIDTH, 0.0, "gelu", batch_first=True, norm_first=True)
            for _ in range(2)
        ]
        self.layers = nn.Sequential(*blocks, nn.LayerNorm(WIDTH))

    def forward(self, tokens: Tensor) -> Tensor:
        with sdpa_kernel(SDPBackend.MATH):  # the fused attention has no second derivative, which a penalty needs
            encoded: Tensor = self.layers(tokens + self.positions)
        return encoded


class _Generator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        stem = nn.Linear(LATENT, TOKENS * WIDTH), nn.Unflatten(1, (TOKENS, WIDTH))
        self.patches = nn.Sequential(*stem, _Encoder(), nn.Linear(WIDTH, PATCH * PATCH), nn.Tanh())

    def forward(self, latent: Tensor) -> Tensor:
        return nn.functional.fold(self.patches(latent).mT, SIDE, PATCH, stride=PATCH)


class _Discriminator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem, self.encoder, self.head = nn.Conv2d(1, WIDTH, PATCH, PATCH), _Encoder(), nn.Linear(WIDTH, 1)

    def forward(self, images: Tensor) -> Tensor:
        logits: Tensor = self.head(self.encoder(self.stem(images).flatten(2).mT).mean(1))
        return logits


def transformers() -> Players:
    return _Generator(), _Discriminator()
