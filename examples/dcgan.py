"""Train a DCGAN on real images: an ordinary GAN loop, with StochasticGMP where Adam would be."""

from examples.common.image_run import ImageRun
from examples.common.losses import logistic_discriminator, non_saturating_generator
from examples.common.networks import discriminator, generator
from torch_gmp import StochasticGMP


def main() -> None:
    run = ImageRun("dcgan", __doc__, steps=2500)
    G, D = run.place(generator(*run.shape)), run.place(discriminator(*run.shape))
    opt_g, opt_d = StochasticGMP(G.parameters()), StochasticGMP(D.parameters())

    for real in run.batches(G, D, generator=opt_g, discriminator=opt_d):
        fake = G(run.noise(len(real)))

        opt_d.zero_grad()
        logistic_discriminator(D, real, fake.detach()).backward()
        opt_d.step()

        opt_g.zero_grad()
        non_saturating_generator(D, fake).backward()
        opt_g.step()


if __name__ == "__main__":
    main()
