"""Train a classifier whose loss on two classes must stay below a limit. The max player holds the multipliers."""

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from examples.common import classes, cli
from examples.common.networks import mlp
from examples.common.pictures import picture
from torch_gmp import StochasticGMP, TensorBoardMonitor, prox

PROTECTED = [4, 8]


def main() -> None:
    flags = cli.parser("constrained", __doc__, steps=2000)
    classes.add_data_flags(flags)
    flags.add_argument("--limit", type=float, default=0.02, help="the most loss allowed on each protected class")
    args = cli.parse(flags)
    data = classes.load(args)
    model = mlp(data.pixels, 64, data.classes)
    multipliers = torch.zeros(len(PROTECTED), requires_grad=True)
    opt = StochasticGMP(
        [{"params": model.parameters()}, {"params": [multipliers], "maximize": True, "prox": prox.NonNegative()}]
    )

    with SummaryWriter(args.out) as writer:
        TensorBoardMonitor(opt, writer)
        for _ in trange(args.steps):
            opt.zero_grad()
            losses = classes.class_losses(model, data.batch(12))
            (losses.mean() + multipliers @ (losses[PROTECTED] - args.limit)).backward()
            opt.step()

        with opt.averaged(), torch.no_grad(), picture(writer, args.out / "classes.png") as axes:
            losses = classes.class_losses(model, data.images)
            print(
                summary := f"Mean loss {losses.mean():.3f}, on protected classes at most {losses[PROTECTED].max():.3f}"
            )
            colours = ["tab:orange" if label in PROTECTED else "tab:blue" for label in range(data.classes)]
            axes.bar(range(data.classes), losses.tolist(), color=colours)
            axes.axhline(args.limit, color="black", linestyle="--")
            axes.set(title=summary, xlabel="class", ylabel="training loss")


if __name__ == "__main__":
    main()
