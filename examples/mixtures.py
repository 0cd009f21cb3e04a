"""Fit a ring of 8 or a grid of 25 Gaussians with a small GAN, and count the modes that it covers."""

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from examples.common import cli, gaussians
from examples.common.losses import non_saturating_generator, smoothed_discriminator
from examples.common.networks import mlp
from examples.common.pictures import picture
from torch_gmp import StochasticGMP, TensorBoardMonitor


def main() -> None:
    flags = cli.parser("mixtures", __doc__, steps=12_000)
    flags.add_argument("--shape", choices=("ring", "grid"), default="ring", help="how the Gaussians lie")
    args = cli.parse(flags)
    mixture = gaussians.ring() if args.shape == "ring" else gaussians.grid()
    G, D = mlp(4, 64, 64, 64, 2), mlp(2, 64, 64, 64, 1)
    opt_g, opt_d = StochasticGMP(G.parameters()), StochasticGMP(D.parameters())

    with SummaryWriter(args.out) as writer:
        TensorBoardMonitor(opt_g, writer, every=50, name="generator")
        TensorBoardMonitor(opt_d, writer, every=50, name="discriminator")
        for _ in trange(args.steps):
            fake = G(torch.randn(128, 4))

            opt_d.zero_grad()
            smoothed_discriminator(D, mixture.sample(128), fake).backward()
            opt_d.step()

            opt_g.zero_grad()
            non_saturating_generator(D, fake).backward()
            opt_g.step()

        with opt_g.averaged(), torch.no_grad():
            points = G(torch.randn(5000, 4))
        modes, good = mixture.coverage(points)
        print(summary := f"{modes} of {len(mixture.centres)} modes, {good:.0%} good samples")
        with picture(writer, args.out / "samples.png") as axes:
            axes.scatter(points[:, 0].tolist(), points[:, 1].tolist(), s=2, alpha=0.3)
            axes.scatter(
                mixture.centres[:, 0].tolist(),
                mixture.centres[:, 1].tolist(),
                marker="+",
                color="black",
                linewidths=0.7,
            )
            axes.set(title=summary, aspect="equal")


if __name__ == "__main__":
    main()
