"""Train a hinge-loss GAN with spectral norm. One optimizer holds both players, and each has its own loss."""

from examples.common.image_run import ImageRun
from examples.common.losses import hinge_discriminator, linear_generator
from examples.common.networks import discriminator, generator
from torch_gmp import StochasticGMP


def main() -> None:
    run = ImageRun("hinge_gan", __doc__, steps=2500)
    G, D = run.place(generator(*run.shape)), run.place(discriminator(*run.shape, norm="spectral"))
    opt = StochasticGMP(
        [{"params": G.parameters(), "name": "G"}, {"params": D.parameters(), "name": "D", "maximize": True}]
    )

    for real in run.batches(G, D, gan=opt):
        fake = G(run.noise(len(real)))
        opt.zero_grad()
        opt.backward(min_player=linear_generator(D, fake), max_player=hinge_discriminator(D, real, fake.detach()))
        opt.step()


if __name__ == "__main__":
    main()
