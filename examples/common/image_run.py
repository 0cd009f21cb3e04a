"""All of an image GAN's run but the training step: flags, batches, logs, samples and checkpoints."""

import pickle
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import make_grid, save_image
from tqdm import tqdm

from examples.common import cli, images
from examples.common.files import replacing, save_atomically
from examples.common.networks import LATENT
from torch_gmp import StochasticGMP, TensorBoardMonitor

CHECKPOINT_VERSION = 1
SAVE_EVERY = 250


@contextmanager
def _deferring_ctrl_c() -> Iterator[list[int]]:
    """Note a first Ctrl-C, so that the step can finish. A second one interrupts at once."""
    pressed: list[int] = []

    def note(number: int, _frame: object) -> None:
        pressed.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    before = signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, before)


class ImageRun:
    def __init__(self, name: str, description: str | None, steps: int) -> None:
        flags = cli.parser(name, description, steps)
        flags.add_argument("--data", default="digits", help=f"{', '.join(images.NAMED)}, or a folder of images")
        flags.add_argument("--data-dir", type=Path, default="data", help="where torchvision keeps data sets")
        flags.add_argument("--size", type=cli.positive, default=32, help="the side that a folder's images are cut to")
        flags.add_argument("--width", type=cli.positive, default=24, help="channels in the networks' outer layers")
        flags.add_argument("--batch-size", type=cli.positive, default=64, help="real images in a step")
        flags.add_argument("--device", type=torch.device, default="cpu", help="where to train")
        self._args = args = cli.parse(flags)
        if args.size % 4:
            flags.error(f"--size must be a multiple of 4, not {args.size}")
        if args.data in images.NAMED:
            self._images = images.load_named(args.data, args.data_dir).images
        else:
            self._images = images.load_folder(Path(args.data), args.size)
            args.data = str(Path(args.data).resolve())
        self.shape = (self._images.shape[1], self._images.shape[2], args.width)  # channels, size, width
        self._settings = {"example": name, "data": args.data, "shape": self.shape}
        self._checkpoint = args.out / "checkpoint.pt"
        self._sample_noise = self.noise(64)

    def noise(self, count: int) -> Tensor:
        return torch.randn(count, LATENT).to(self._args.device)

    def place(self, network: nn.Module) -> nn.Module:
        return network.to(self._args.device).to(memory_format=torch.channels_last)

    def batches(self, G: nn.Module, D: nn.Module, **optimizers: StochasticGMP) -> Iterator[Tensor]:
        """Yield real batches, from where the last run stopped. The first optimizer is the one that trains G."""
        args = self._args
        parts: dict[str, Any] = {"G": G, "D": D, **optimizers}
        step = self._resume(parts)
        with (
            SummaryWriter(args.out, purge_step=step + 1, flush_secs=5) as writer,
            tqdm(total=max(args.steps, step), initial=step, unit="step") as bar,
            _deferring_ctrl_c() as interrupted,
        ):
            for name, optimizer in optimizers.items():
                TensorBoardMonitor(optimizer, writer, name=name)
            while step < args.steps and not interrupted:
                chosen = torch.randint(len(self._images), (args.batch_size,))
                yield images.to_unit_range(self._images[chosen]).to(args.device)
                step += 1
                bar.update()
                if step % SAVE_EVERY == 0 and step < args.steps:
                    self._save(parts, step)
                    self._draw(G, next(iter(optimizers.values())), writer, step)
            self._save(parts, step)
            self._draw(G, next(iter(optimizers.values())), writer, step)
        if step < args.steps:
            print(f"Stopped at step {step}. Run the same command to go on.")
            raise SystemExit(130)
        print(f"Done at step {step}. Samples: {args.out / 'samples.png'}. Curves: {cli.viewing_command(args.out)}")

    def _draw(self, G: nn.Module, optimizer: StochasticGMP, writer: SummaryWriter, step: int) -> None:
        # In training mode BatchNorm uses the batch's statistics, which suit the averaged weights.
        with optimizer.averaged(G), torch.no_grad():
            grid = make_grid(G(self._sample_noise), normalize=True, value_range=(-1, 1))
        writer.add_image("samples", grid, step)
        with replacing(self._args.out / "samples.png") as file:
            save_image(grid, file, format="png")

    def _save(self, parts: dict[str, Any], step: int) -> None:
        run = {"format_version": CHECKPOINT_VERSION, "settings": self._settings, "step": step}
        states = {name: part.state_dict() for name, part in parts.items()}
        save_atomically(run | states | {"random_state": torch.get_rng_state()}, self._checkpoint)

    def _resume(self, parts: dict[str, Any]) -> int:
        if not self._checkpoint.exists():
            return 0
        cure = "Choose another --out, or delete the file to start again."
        try:
            saved = torch.load(self._checkpoint, map_location="cpu", weights_only=True)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError) as error:
            raise SystemExit(f"{self._checkpoint} is damaged, or is no checkpoint. {cure}") from error
        if not isinstance(saved, dict) or saved.get("format_version") != CHECKPOINT_VERSION:
            raise SystemExit(f"{self._checkpoint} comes from another program or a later release. {cure}")
        if saved["settings"] != self._settings:
            raise SystemExit(f"{self._checkpoint} is a run with {saved['settings']}, not {self._settings}. {cure}")
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        torch.set_rng_state(saved["random_state"])
        print(f"Resuming from step {saved['step']}.")
        return int(saved["step"])
