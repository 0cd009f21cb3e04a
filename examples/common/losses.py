"""GAN losses. Each player minimises its own."""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus


def logistic_discriminator(D: nn.Module, real: Tensor, fake: Tensor) -> Tensor:
    return softplus(-D(real)).mean() + softplus(D(fake)).mean()


def smoothed_discriminator(D: nn.Module, real: Tensor, fake: Tensor, penalty: float = 0.005) -> Tensor:
    """The logistic loss, plus a penalty on D's slope. A steep D traps samples in the modes found first."""
    both = torch.cat([real, fake]).detach().requires_grad_()
    logits = D(both)
    (slope,) = torch.autograd.grad(logits.sum(), both, create_graph=True)
    on_real, on_fake = logits.chunk(2)
    return softplus(-on_real).mean() + softplus(on_fake).mean() + penalty * slope.square().sum() / len(both)


def non_saturating_generator(D: nn.Module, fake: Tensor) -> Tensor:
    return softplus(-D(fake)).mean()


def hinge_discriminator(D: nn.Module, real: Tensor, fake: Tensor) -> Tensor:
    on_real, on_fake = D(torch.cat([real, fake])).chunk(2)
    return relu(1 - on_real).mean() + relu(1 + on_fake).mean()


def wasserstein_critic(D: nn.Module, real: Tensor, fake: Tensor, penalty: float = 10.0) -> Tensor:
    """The Wasserstein loss, plus a penalty on slopes other than 1 between real and fake samples."""
    share = torch.rand(len(real), *[1] * (real.dim() - 1), device=real.device)
    between = real.lerp(fake, share).detach().requires_grad_()
    (slope,) = torch.autograd.grad(D(between).sum(), between, create_graph=True)
    on_real, on_fake = D(torch.cat([real, fake])).chunk(2)
    return on_fake.mean() - on_real.mean() + penalty * (slope.flatten(1).norm(dim=1) - 1).square().mean()


def linear_generator(D: nn.Module, fake: Tensor) -> Tensor:
    """The generator's loss in both the hinge and the Wasserstein GAN."""
    return -D(fake).mean()
