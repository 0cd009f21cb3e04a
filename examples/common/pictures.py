"""Figures, saved as a file and to TensorBoard."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from examples.common.cli import viewing_command


@contextmanager
def picture(writer: SummaryWriter, path: Path) -> Iterator[Axes]:
    figure = Figure(figsize=(5, 4.5), layout="constrained")
    yield figure.subplots()
    figure.savefig(path, dpi=120)
    writer.add_figure(path.stem, figure)
    print(f"Picture: {path}. Curves: {viewing_command(path.parent)}")
