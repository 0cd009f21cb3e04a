"""Common GAN designs for 28x28 grey images, deeper or wider than the examples'. Each is a generator and its rival."""

from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from examples.common.networks import LATENT
from scripts.neural.conditions import small_normal

Players = tuple[nn.Module, nn.Module]


def _leaky() -> nn.Module:
    return nn.LeakyReLU(0.2)


def fully_connected() -> Players:
    generator = nn.Sequential(nn.Linear(LATENT, 128), _leaky())
    for width in (128, 256):
        generator.extend([nn.Linear(width, 2 * width), nn.BatchNorm1d(2 * width), _leaky()])
    generator.extend([nn.Linear(512, 784), nn.Tanh(), nn.Unflatten(1, (1, 28, 28))])
    hidden = nn.Linear(784, 512), _leaky(), nn.Linear(512, 256), _leaky()
    return generator, nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, 1))


def all_convolutional() -> Players:
    """The DCGAN paper's recipe: no linear layer, and a start from N(0, 0.02)."""
    generator = nn.Sequential(nn.Unflatten(1, (LATENT, 1, 1)))
    for inputs, outputs, kernel, stride, padding in ((LATENT, 128, 4, 1, 0), (128, 64, 3, 2, 1), (64, 32, 4, 2, 1)):
        up = nn.ConvTranspose2d(inputs, outputs, kernel, stride, padding, bias=False)
        generator.extend([up, nn.BatchNorm2d(outputs), nn.ReLU()])
    generator.extend([nn.ConvTranspose2d(32, 1, 4, 2, 1, bias=False), nn.Tanh()])
    discriminator = nn.Sequential(nn.Conv2d(1, 32, 4, 2, 1, bias=False), _leaky())
    for width, kernel in ((32, 4), (64, 3)):
        down = nn.Conv2d(width, 2 * width, kernel, 2, 1, bias=False)
        discriminator.extend([down, nn.BatchNorm2d(2 * width), _leaky()])
    discriminator.extend([nn.Conv2d(128, 1, 4, bias=False), nn.Flatten()])
    small_normal(generator)
    small_normal(discriminator)
    return generator, discriminator


def one_dimensional() -> Players:
    """An image is a signal of 28 samples in 28 channels, as a spectrogram would be."""
    generator = nn.Sequential(nn.Linear(LATENT, 128 * 7), nn.Unflatten(1, (128, 7)), nn.BatchNorm1d(128), nn.ReLU())
    for inputs in (128, 64):
        generator.extend([nn.ConvTranspose1d(inputs, 64, 6, 2, 2), nn.BatchNorm1d(64), nn.ReLU()])
    generator.extend([nn.Conv1d(64, 28, 5, 1, 2), nn.Tanh(), nn.Unflatten(1, (1, 28))])
    discriminator = nn.Sequential(nn.Flatten(1, 2), nn.Conv1d(28, 64, 5, 1, 2), _leaky())
    for outputs in (64, 128):
        discriminator.extend([nn.Conv1d(64, outputs, 6, 2, 2), nn.BatchNorm1d(outputs), _leaky()])
    discriminator.extend([nn.Flatten(), nn.Linear(128 * 7, 1)])
    return generator, discriminator


class _Residual(nn.Module):
    def __init__(self, branch: list[nn.Module], shortcut: list[nn.Module]) -> None:
        super().__init__()
        self.branch, self.shortcut = nn.Sequential(*branch), nn.Sequential(*shortcut)

    def forward(self, features: Tensor) -> Tensor:
        total: Tensor = self.branch(features) + self.shortcut(features)
        return total


class _SumOverPixels(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return features.sum((2, 3))


def _conv(inputs: int, outputs: int, kernel: int = 3) -> nn.Module:
    return nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2)


def _up_block(inputs: int, outputs: int) -> nn.Module:
    first = [nn.BatchNorm2d(inputs), nn.ReLU(), nn.Upsample(scale_factor=2), _conv(inputs, outputs)]
    second = [nn.BatchNorm2d(outputs), nn.ReLU(), _conv(outputs, outputs)]
    return _Residual(first + second, [_conv(inputs, outputs, 1), nn.Upsample(scale_factor=2)])


def residual() -> Players:
    """A narrow ResNet pair of 8 and 9 layers, with spectral norm and sum pooling in the discriminator."""
    stem = nn.Linear(LATENT, 32 * 7 * 7), nn.Unflatten(1, (32, 7, 7))
    blocks = _up_block(32, 16), _up_block(16, 8)
    generator = nn.Sequential(*stem, *blocks, nn.BatchNorm2d(8), nn.ReLU(), _conv(8, 1), nn.Tanh())
    relu, pool = nn.ReLU(), nn.AvgPool2d(2)
    discriminator = nn.Sequential(
        _Residual([_conv(1, 16), relu, pool, _conv(16, 16)], [pool, _conv(1, 16, 1)]),
        _Residual([relu, _conv(16, 16), relu, pool, _conv(16, 32)], [pool, _conv(16, 32, 1)]),
        _Residual([relu, _conv(32, 32), relu, _conv(32, 32)], []),
        relu,
        _SumOverPixels(),
        nn.Linear(32, 1),
    )
    for layer in list(discriminator.modules()):
        if isinstance(layer, nn.Conv2d | nn.Linear):
            spectral_norm(layer)
    return generator, discriminator
