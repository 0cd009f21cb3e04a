"""Train the DCGAN on several processes: torchrun --nproc-per-node 2 -m examples.ddp_gan"""

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import save_image
from tqdm import trange

from examples.common import cli
from examples.common.images import load_named, to_unit_range
from examples.common.losses import logistic_discriminator, non_saturating_generator
from examples.common.networks import LATENT, discriminator, generator
from torch_gmp import StochasticGMP, TensorBoardMonitor


def main() -> None:
    args = cli.parse(cli.parser("ddp_gan", __doc__, steps=1500))
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(args.seed + rank)
    images = load_named("digits", args.out).images[rank::ranks]

    # D runs twice before its backward, and a broadcast in between would overwrite BatchNorm's saved buffers.
    G = DistributedDataParallel(generator(1, 28, 24))
    D = DistributedDataParallel(discriminator(1, 28, 24), broadcast_buffers=False)
    opt_g, opt_d = StochasticGMP(G.parameters()), StochasticGMP(D.parameters())
    writer = SummaryWriter(args.out) if rank == 0 else None
    if writer:
        TensorBoardMonitor(opt_g, writer, name="generator")
        TensorBoardMonitor(opt_d, writer, name="discriminator")

    for _ in trange(args.steps, disable=rank > 0):
        real, fake = to_unit_range(images[torch.randint(len(images), (32,))]), G(torch.randn(32, LATENT))

        opt_d.zero_grad()
        logistic_discriminator(D, real, fake.detach()).backward()
        opt_d.step()

        opt_g.zero_grad()
        non_saturating_generator(D.module, fake).backward()  # D's gradients are not wanted here, so not shared
        opt_g.step()

    # One rank prints for all, since lines that several print at once can run together.
    constants = [torch.empty(2, dtype=torch.float64) for _ in range(ranks)]
    own = [opt.diagnostics().groups[0].M for opt in (opt_g, opt_d)]
    dist.all_gather(constants, torch.tensor(own, dtype=torch.float64))
    if writer:
        for sender, (m_g, m_d) in enumerate(constants):
            print(f"Rank {sender}: M_k = {m_g.item()} for G, {m_d.item()} for D")
        with opt_g.averaged(G), torch.no_grad():
            save_image(G.module(torch.randn(64, LATENT)), args.out / "samples.png", normalize=True, value_range=(-1, 1))
        writer.close()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
