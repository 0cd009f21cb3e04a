"""The command line that every example has."""

import argparse
import shlex
from pathlib import Path

import torch


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def parser(name: str, description: str | None, steps: int) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        f"python -m examples.{name}", description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    flags.add_argument("--steps", type=positive, default=steps, help="training steps in all")
    flags.add_argument("--out", type=Path, default=Path("runs") / name, help="where pictures and logs go")
    flags.add_argument("--seed", type=int, default=0, help="the random seed")
    return flags


def parse(flags: argparse.ArgumentParser) -> argparse.Namespace:
    args = flags.parse_args()
    torch.manual_seed(args.seed)
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def viewing_command(logs: Path) -> str:
    """Through scripts/run, because TensorBoard is in its environment and may not be on the user's path."""
    return f"scripts/run tensorboard.main --logdir {shlex.quote(str(logs))}"
