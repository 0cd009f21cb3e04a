"""Train a Wasserstein GAN with a gradient penalty, with two critic steps to each generator step."""

from examples.common.image_run import ImageRun
from examples.common.losses import linear_generator, wasserstein_critic
from examples.common.networks import discriminator, generator
from torch_gmp import StochasticGMP

CRITIC_STEPS = 2


def main() -> None:
    run = ImageRun("wgan_gp", __doc__, steps=1500)
    G, D = run.place(generator(*run.shape)), run.place(discriminator(*run.shape, norm="none"))
    opt_g, opt_d = StochasticGMP(G.parameters()), StochasticGMP(D.parameters())

    for real in run.batches(G, D, generator=opt_g, critic=opt_d):
        for _ in range(CRITIC_STEPS):
            opt_d.zero_grad()
            wasserstein_critic(D, real, G(run.noise(len(real))).detach()).backward()
            opt_d.step()

        opt_g.zero_grad()
        linear_generator(D, G(run.noise(len(real)))).backward()
        opt_g.step()


if __name__ == "__main__":
    main()
