"""Labelled images sorted by class, for problems that weigh or bound each class's loss."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

from examples.common.images import NAMED, Labelled, load_named, to_unit_range


class ByClass:
    def __init__(self, data: Labelled, most: int | None = None) -> None:
        """Keep equally many images of each class, and `most` at most."""
        counts = data.labels.bincount()
        kept = min(int(counts.min()), most or len(data.labels))
        self.images = torch.stack([data.images[data.labels == label][:kept] for label in range(len(counts))])
        self.classes, self.pixels = len(counts), data.images[0].numel()

    def batch(self, per_class: int) -> Tensor:
        """Images of shape (classes, per_class, ...)."""
        return self.images[:, torch.randint(self.images.shape[1], (per_class,))]


def class_losses(model: nn.Module, images: Tensor) -> Tensor:
    """The mean cross-entropy of each class, for images of shape (classes, count, ...)."""
    logits: Tensor = model(to_unit_range(images.flatten(0, 1))).unflatten(0, images.shape[:2])
    return -logits.log_softmax(-1).mean(1).diagonal()


def add_data_flags(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--data", choices=NAMED, default="digits", help="the data set")
    flags.add_argument("--data-dir", type=Path, default="data", help="where torchvision keeps data sets")


def load(args: argparse.Namespace) -> ByClass:
    return ByClass(load_named(args.data, args.data_dir))
