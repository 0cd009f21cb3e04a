"""Train a classifier for its worst class. The max player weighs the classes, on the entropy simplex."""

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from examples.common import classes, cli
from examples.common.networks import mlp
from examples.common.pictures import picture
from torch_gmp import StochasticGMP, TensorBoardMonitor, prox


def main() -> None:
    flags = cli.parser("group_robust", __doc__, steps=2000)
    classes.add_data_flags(flags)
    args = cli.parse(flags)
    data = classes.load(args)
    model = mlp(data.pixels, 64, data.classes)
    weights = torch.full((data.classes,), 1 / data.classes, requires_grad=True)
    opt = StochasticGMP(
        [{"params": model.parameters()}, {"params": [weights], "maximize": True, "prox": prox.Entropy()}]
    )

    with SummaryWriter(args.out) as writer:
        TensorBoardMonitor(opt, writer)
        for _ in trange(args.steps):
            opt.zero_grad()
            (weights @ classes.class_losses(model, data.batch(12))).backward()
            opt.step()

        with opt.averaged(), torch.no_grad(), picture(writer, args.out / "classes.png") as axes:
            losses = classes.class_losses(model, data.images)
            print(summary := f"Worst class loss {losses.max():.3f}, mean {losses.mean():.3f}")
            axes.bar(range(data.classes), losses.tolist(), label="training loss")
            axes.plot(weights.tolist(), "o", color="black", label="max player's weight")
            axes.set(title=summary, xlabel="class")
            axes.legend()


if __name__ == "__main__":
    main()
