"""Measure speed and memory beside the peers. Leave the machine otherwise idle."""

import argparse

import torch

from scripts.speed import calls, games, hard, scaling, steps
from scripts.speed.rows import HEADER

PARTS = {
    "steps": steps.measure,
    "scaling": scaling.measure,
    "calls": calls.measure,
    "hard": hard.measure,
    "games": games.measure,
}


def main() -> None:
    flags = argparse.ArgumentParser("python -m scripts.speed", description=__doc__)
    flags.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    flags.add_argument("--quick", action="store_true", help="small sizes, few rounds and no compiled path")
    args = flags.parse_args()
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n\n{HEADER}")
    for part in args.only:
        for row in PARTS[part](args.quick):
            print(row, flush=True)


if __name__ == "__main__":
    main()
