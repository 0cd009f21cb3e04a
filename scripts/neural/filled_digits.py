"""Development images with filled shapes. A rule can suit the digits' thin white strokes and nothing else."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d


def filled(digits: Tensor) -> Tensor:
    """Thicken uint8 digits, and give each its own brightness and texture. The result is the same at every call."""
    random = torch.Generator().manual_seed(0)
    strokes, count = digits.float() / 255, len(digits)

    def uniform_for_each() -> Tensor:
        return torch.rand(count, 1, 1, 1, generator=random)

    shapes = torch.where(uniform_for_each() < 0.5, max_pool2d(strokes, 7, 1, 3), max_pool2d(strokes, 5, 1, 2))
    blotches = interpolate(torch.randn(count, 1, 7, 7, generator=random), size=digits.shape[-2:], mode="bilinear")
    grain = torch.randn(digits.shape, generator=random)
    texture = 0.12 * blotches + 0.1 * grain * uniform_for_each()
    brightness = 0.25 + 0.7 * uniform_for_each()
    return (255 * (shapes * (brightness + texture)).clamp(0, 1)).round().byte()
