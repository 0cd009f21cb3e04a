"""Small networks that train in minutes on a CPU."""

from itertools import pairwise

from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

LATENT = 64


def generator(channels: int, size: int, width: int) -> nn.Sequential:
    """Map LATENT numbers to a square image in [-1, 1]; `size` is a multiple of 4."""
    side = size // 4
    return nn.Sequential(
        nn.Linear(LATENT, 2 * width * side * side, bias=False),
        nn.Unflatten(1, (2 * width, side, side)),
        nn.BatchNorm2d(2 * width),
        nn.ReLU(),
        nn.ConvTranspose2d(2 * width, width, 4, 2, 1, bias=False),
        nn.BatchNorm2d(width),
        nn.ReLU(),
        nn.ConvTranspose2d(width, channels, 4, 2, 1),
        nn.Tanh(),
    )


def discriminator(channels: int, size: int, width: int, norm: str = "batch") -> nn.Sequential:
    """Map an image to one logit; `norm` is "batch", "spectral" or "none"."""
    first = nn.Conv2d(channels, width, 4, 2, 1)
    second = nn.Conv2d(width, 2 * width, 4, 2, 1, bias=norm != "batch")
    head = nn.Linear(2 * width * (size // 4) ** 2, 1)
    if norm == "spectral":
        for layer in (first, second, head):
            spectral_norm(layer)
    between = nn.BatchNorm2d(2 * width) if norm == "batch" else nn.Identity()
    return nn.Sequential(first, nn.LeakyReLU(0.2), second, between, nn.LeakyReLU(0.2), nn.Flatten(), head)


def mlp(*widths: int) -> nn.Sequential:
    """Linear layers of the given widths with ReLU between them."""
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])
