"""Sets that are smaller than the radius which their weights would suggest."""

import pytest
import torch

from tests.helpers import assert_resumes_exactly, leaf, push, radii, stochastic, train
from torch_gmp import StochasticGMP, prox

pytestmark = pytest.mark.usefixtures("float64")


def box_around(centre, size):
    return prox.Box(centre - size, centre + size)


SMALL_SETS = {
    "box": (0.0, box_around),
    "box around an image": (0.5, lambda centre, size: box_around(torch.full((16,), centre), size)),
    "ball": (0.0, lambda _, size: prox.Ball(4 * size)),
    "orthant ball": (0.0, lambda _, size: prox.NonNegativeBall(4 * size)),
}


@stochastic
@pytest.mark.parametrize("name", SMALL_SETS)
def test_the_size_of_a_small_set_does_not_matter(make, name):
    (centre, build), target, noise = SMALL_SETS[name], torch.randn(16), torch.randn(60, 16)

    def end_in_units(size):
        x = leaf(torch.full((16,), centre))
        opt = make([x], prox=build(centre, size), lr=5.0)
        for shake in noise:
            train(opt, lambda shake=shake: ((x - centre) / size - target - shake).square().sum(), 1)
        return (x.detach() - centre) / size

    ends = end_in_units(2.0**-8), end_in_units(2.0**-16)
    torch.testing.assert_close(*ends)
    assert ends[0] @ target > 1


class Rows(prox.Ball):
    def project(self, x, metric=None):
        return x.renorm(2, 0, self.radius)


@pytest.mark.parametrize(
    ("setup", "start", "radius"),
    [
        (prox.Box(-0.001, 0.002), 0.0, 0.002),
        (prox.Box(-0.51, -0.49), -0.5, 0.02),
        (prox.Box([0.5, 0.4], [0.5, 0.6]), 0.5, 0.2),  # entries that are fixed do not slow the others
        (prox.Ball(0.004), 0.0, 0.002),
        (prox.Box(0, 10), 8.0, 8.0),
        (prox.Box(1, torch.inf), 1.0, 1.0),
        (prox.Box(0, 0), 0.0, 0.01),
        (Rows(0.004), 0.0, 0.01),
    ],
)
def test_the_first_radius(setup, start, radius):
    x = leaf(torch.full((2, 2), start))
    opt = StochasticGMP([x], prox=setup)
    push(opt, [x], 1.0, 1)
    assert radii(opt, [x]) == pytest.approx([radius])


def test_the_radius_follows_a_ball_that_the_loop_widens():
    x, ball = leaf(torch.zeros(4)), prox.Ball(0.002)
    opt = StochasticGMP([x], prox=ball)
    push(opt, [x], 1.0, 10)
    ball.radius = 0.2
    push(opt, [x], 1.0, 300)
    assert radii(opt, [x]) == pytest.approx([0.05])


def test_a_run_in_a_small_box_resumes_exactly():
    def build(_):
        x = leaf(torch.full((3,), 0.5))
        return StochasticGMP([x], prox=box_around(0.5, 0.001)), lambda: (x - 0.5005).square().sum()

    assert_resumes_exactly(build, 7)
