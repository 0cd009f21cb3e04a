"""Anderson acceleration: the affine combination of recent points whose combined residual is least."""

import torch
from torch import Tensor

from torch_gmp._solvers.metric import entry_weights
from torch_gmp.prox import Setup


class Anderson:
    """Remembers x -> prox(x, g(x), M) for one M and one Euclidean setup."""

    def __init__(self, setup: Setup, M: float, like: Tensor, memory: int) -> None:
        self.setup, self.M, self._added = setup, M, 0
        self._scale = entry_weights(setup, like).sqrt()
        self._images, self._residuals = (like.new_empty(memory, like.numel()) for _ in range(2))
        self._gram = like.new_zeros(memory, memory)

    def add(self, x: Tensor, g: Tensor) -> None:
        slot, image = self._added % len(self._gram), self.setup.step(x, g, self.M)
        self._added += 1
        self._images[slot] = image.reshape(-1)
        torch.mul((x - image).reshape(-1), self._scale, out=self._residuals[slot])
        products = self._residuals[: self._added] @ self._residuals[slot]
        self._gram[slot, : len(products)] = self._gram[: len(products), slot] = products

    def propose(self, fallback: Tensor) -> Tensor:
        gram = self._gram[: self._added, : self._added]
        # Residuals span many magnitudes, so they are made unit vectors before the system is regularised.
        inverse_lengths = gram.diagonal().rsqrt()
        system = gram * inverse_lengths * inverse_lengths[:, None]
        system.diagonal().add_(1e3 * torch.finfo(gram.dtype).eps)
        shares = torch.linalg.solve_ex(system, inverse_lengths).result * inverse_lengths
        mixed = ((shares / shares.sum()) @ self._images[: self._added]).view(fallback.shape)
        return self.setup.project(mixed) if bool(mixed.isfinite().all()) else fallback
