"""A small GAN in the manner of StyleGAN2. Weights are stored at unit scale, and scaled down when they are used."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, leaky_relu, linear, softplus

from examples.common.networks import LATENT
from scripts.neural.architectures import Players

MAPPING_RATE = 0.01  # the mapping's weights are stored larger by its inverse, which slows them under Adam


class _Leaky(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return math.sqrt(2) * leaky_relu(features, 0.2)


class _Linear(nn.Module):
    def __init__(self, inputs: int, outputs: int, rate: float = 1.0, bias: float = 0.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) / rate)
        self.bias = nn.Parameter(torch.full((outputs,), bias))
        self._rate, self._gain = rate, rate / math.sqrt(inputs)

    def forward(self, features: Tensor) -> Tensor:
        return linear(features, self._gain * self.weight, self._rate * self.bias)


class _Conv(nn.Module):
    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int = 1) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs, kernel, kernel))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self._gain, self._stride, self._padding = 1 / math.sqrt(inputs * kernel**2), stride, (kernel - 1) // 2

    def kernel(self) -> Tensor:
        return self._gain * self.weight

    def without_bias(self, features: Tensor) -> Tensor:
        return conv2d(features, self.kernel(), None, self._stride, self._padding)

    def forward(self, features: Tensor) -> Tensor:
        return self.without_bias(features) + self.bias[:, None, None]


class _StyledBlock(nn.Module):
    """The style scales each input channel, and the outputs are brought back to unit variance."""

    def __init__(self, inputs: int, outputs: int, enlarge: bool) -> None:
        super().__init__()
        self.affine, self.conv = _Linear(LATENT, inputs, bias=1.0), _Conv(inputs, outputs, 3)
        self.noise, self.activation, self._enlarge = nn.Parameter(torch.zeros(())), _Leaky(), enlarge

    def forward(self, features: Tensor, style: Tensor) -> Tensor:
        scales = self.affine(style)
        features = features * scales[:, :, None, None]
        features = self.conv.without_bias(interpolate(features, scale_factor=2) if self._enlarge else features)
        variances = scales.square() @ self.conv.kernel().square().sum((2, 3)).T
        features = features * (variances + 1e-8).rsqrt()[:, :, None, None]
        noise = self.noise * torch.randn_like(features[:, :1])
        activated: Tensor = self.activation(features + noise + self.conv.bias[:, None, None])
        return activated


class _Generator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        first, second = (_Linear(LATENT, LATENT, MAPPING_RATE) for _ in range(2))
        self.mapping = nn.Sequential(first, _Leaky(), second, _Leaky())
        self.start = nn.Parameter(torch.randn(1, 32, 7, 7))
        blocks = _StyledBlock(32, 32, False), _StyledBlock(32, 16, True), _StyledBlock(16, 8, True)
        self.blocks = nn.ModuleList(blocks)
        self.last_affine, self.to_image = _Linear(LATENT, 8, bias=1.0), _Conv(8, 1, 1)

    def forward(self, noise: Tensor) -> Tensor:
        style, features = self.mapping(noise), self.start
        for block in self.blocks:
            features = block(features, style)
        image: Tensor = self.to_image(features * self.last_affine(style)[:, :, None, None])
        return image


def styled() -> Players:
    convolutions = _Conv(1, 16, 4, 2), _Leaky(), _Conv(16, 32, 4, 2), _Leaky(), _Conv(32, 32, 3), _Leaky()
    head = nn.Flatten(), _Linear(32 * 7 * 7, 64), _Leaky(), _Linear(64, 1)
    return _Generator(), nn.Sequential(*convolutions, *head)


def r1_discriminator(D: nn.Module, real: Tensor, fake: Tensor, penalty: float = 0.25) -> Tensor:
    """The logistic loss, plus a penalty on D's slope at the real images."""
    on_real = D(real.requires_grad_())
    (slope,) = torch.autograd.grad(on_real.sum(), real, create_graph=True)
    return softplus(-on_real).mean() + softplus(D(fake)).mean() + penalty * slope.square().sum() / len(real)
