"""Scores for generated images, in the features of a small classifier trained here."""

from pathlib import Path

import torch
from torch import Tensor, nn

from examples.common.files import save_atomically


def feature_network(images: Tensor, labels: Tensor, cache: Path, steps: int) -> nn.Module:
    """Train a classifier, or load it from `cache`, and return all of it but the last layer."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        classifier = nn.Sequential(
            *(nn.Conv2d(1, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)),
        )
        if cache.exists():
            classifier.load_state_dict(torch.load(cache, weights_only=True))
        else:
            optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
            for _ in range(steps):
                chosen = torch.randint(len(images), (128,))
                optimizer.zero_grad()
                nn.functional.cross_entropy(classifier(images[chosen]), labels[chosen]).backward()
                optimizer.step()
            save_atomically(classifier.state_dict(), cache)
    return classifier[:-1].requires_grad_(False)


def frechet_distance(real: Tensor, fake: Tensor) -> float:
    """The squared 2-Wasserstein distance between Gaussians fitted to two sets of features."""
    real, fake = real.double(), fake.double()
    real_cov, fake_cov = real.T.cov(), fake.T.cov()
    overlap = torch.linalg.eigvals(real_cov @ fake_cov).real.clamp(min=0).sqrt().sum()
    return float((real.mean(0) - fake.mean(0)).square().sum() + real_cov.trace() + fake_cov.trace() - 2 * overlap)


def precision_recall(real: Tensor, fake: Tensor, neighbours: int = 3) -> tuple[float, float]:
    """The share of each set that lies within a k-nearest-neighbour ball of the other."""

    def share_inside(points: Tensor, support: Tensor) -> float:
        radii = torch.cdist(support, support).topk(neighbours + 1, largest=False).values[:, -1]
        return float((torch.cdist(points, support) <= radii).any(dim=1).float().mean())

    return share_inside(fake, real), share_inside(real, fake)
