"""One property suite over every setup."""

import math

import pytest
import torch
from torch.autograd import forward_ad

from torch_gmp import prox
from torch_gmp.prox import _host

pytestmark = pytest.mark.usefixtures("float64")

SETUPS = {
    "free": (prox.Unconstrained(), (6,)),
    "ball": (prox.Ball(1.5), (2, 3)),
    "box": (prox.Box(-1, [0.5, 1, 2]), (2, 3)),
    "half-open box": (prox.Box(-math.inf, 1), (6,)),
    "orthant": (prox.NonNegative(), (6,)),
    "orthant ball": (prox.NonNegativeBall(2.0), (6,)),
    "simplex": (prox.Simplex(), (6,)),
    "simplex rows": (prox.Simplex(), (3, 4)),
    "l1 ball": (prox.L1Ball(1.5), (2, 3)),
    "entropy": (prox.Entropy(), (6,)),
    "entropy rows": (prox.Entropy(), (3, 4)),
    "l1": (prox.L1L2(), (9,)),
    "l1/l2": (prox.L1L2(), (7, 3)),
    "l1/l2 ball": (prox.L1L2(2.0), (7, 3)),
    "nuclear ball": (prox.NuclearBall(2.0), (5, 4)),
    "spectrahedron": (prox.Spectrahedron(), (4, 4)),
    "product": (prox.Product([prox.Ball(1), prox.Entropy()], [3, (2, 2)], [0.5, 3.0]), (7,)),
    "free product": (prox.Product([prox.NonNegative(), prox.L1L2()], [3, (4, 2)], [2.0, 1.0]), (11,)),
}
every_setup = pytest.mark.parametrize(("setup", "shape"), SETUPS.values(), ids=SETUPS)
EUCLIDEAN = {name: pair for name, pair in SETUPS.items() if isinstance(pair[0], prox.Euclidean)}
every_euclidean_setup = pytest.mark.parametrize(("setup", "shape"), EUCLIDEAN.values(), ids=EUCLIDEAN)


def interior(setup, shape, count):
    centre = setup.project(torch.zeros(shape))
    return [
        setup.step(centre, torch.randn(shape), 10 ** torch.empty(()).uniform_(-0.3, 1).item()) for _ in range(count)
    ]


def anywhere(setup, shape, count):
    return interior(setup, shape, count) + [setup.project(5 * torch.randn(shape)) for _ in range(count)]


@every_setup
@pytest.mark.parametrize("M", [0.5, 20.0])
def test_step_satisfies_inequality_4(setup, shape, M):
    V = setup.divergence
    for z in interior(setup, shape, 4):
        g = torch.randn(shape)
        x = setup.step(z, g, M)
        torch.testing.assert_close(setup.project(x), x)
        for u in anywhere(setup, shape, 5):
            # By the three-point identity, the bracket is <grad d(x) - grad d(z), u - x>.
            assert (g * (u - x)).sum() + M * (V(z, u) - V(x, u) - V(z, x)) >= -1e-7


@every_setup
def test_d_is_strongly_convex(setup, shape):
    for z in interior(setup, shape, 6):
        assert setup.divergence(z, z).abs() < 1e-10
        for u in anywhere(setup, shape, 5):
            for x in (u, z.lerp(u, 0.01)):
                assert setup.divergence(z, x) >= setup.norm(x - z) ** 2 / 2 - 1e-10


@every_setup
def test_radius_omega_and_support_bound_what_they_should(setup, shape):
    centre, (z,), g = setup.project(torch.zeros(shape)), interior(setup, shape, 1), torch.randn(shape)
    support = setup.support(g)
    support = None if support is None else support.item()
    assert (support is None) == math.isinf(setup.max_divergence(z))
    for u in anywhere(setup, shape, 15):
        assert setup.divergence(z, u) <= setup.max_divergence(z) + 1e-9
        assert (g * (u - z)).sum() <= setup.dual_norm(g) * setup.norm(u - z) + 1e-9
        assert support is None or (g * u).sum() <= support + 1e-9
        if setup.norm(u) <= 1 + 1e-9:
            assert setup.divergence(centre, u) <= setup.omega(u) / 2 + 1e-9
    if support is not None:  # a very long step reaches it
        assert (g * setup.step(centre, -g, 1e-6)).sum().item() == pytest.approx(support, abs=1e-4)


@every_setup
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_steps_stay_feasible_and_nan_passes_through(setup, shape, dtype):
    z, g = setup.project(torch.randn(shape, dtype=dtype)), torch.randn(shape, dtype=dtype)
    x = setup.step(z, g, 1e-12)
    assert x.dtype == dtype
    torch.testing.assert_close(setup.project(x), x, atol=1e-5, rtol=1e-5)
    assert not setup.step(z, g * math.nan, 1.0).isfinite().all()


def test_an_entropy_entry_comes_back_from_underflow():
    z = prox.Entropy().step(torch.full((2,), 0.5).float(), torch.tensor([1e6, 0.0]).float(), 1.0)
    assert prox.Entropy().step(z, torch.tensor([-50.0, 0.0]).float(), 1.0)[0] > 0.99


@pytest.mark.parametrize(
    ("setup", "constraints"),
    [
        (prox.Ball(1.0), lambda cp, u: [cp.norm(u) <= 1]),
        (prox.NonNegativeBall(1.0), lambda cp, u: [cp.norm(u) <= 1, u >= 0]),
        (prox.Box(-0.5, 1), lambda cp, u: [u >= -0.5, u <= 1]),
        (prox.NonNegative(), lambda cp, u: [u >= 0]),
        (prox.Simplex(), lambda cp, u: [cp.sum(u) == 1, u >= 0]),
        (prox.L1Ball(1.0), lambda cp, u: [cp.norm1(u) <= 1]),
    ],
    ids=["ball", "orthant ball", "box", "orthant", "simplex", "l1 ball"],
)
@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_projection_in_a_metric_matches_cvxpy(cp, setup, constraints, spread):
    x, metric, u = 2 * torch.randn(8), (spread * torch.randn(8)).exp(), cp.Variable(8)
    cp.Problem(cp.Minimize(metric.numpy() @ cp.square(u - x.numpy())), constraints(cp, u)).solve(solver="CLARABEL")
    torch.testing.assert_close(setup.project(x, metric), torch.tensor(u.value), atol=1e-3, rtol=0)


@every_euclidean_setup
def test_other_devices_project_as_a_cpu_does(monkeypatch, setup, shape):
    cases = [(10**power * torch.randn(shape), (3 * torch.randn(shape)).exp()) for power in range(-2, 5)]
    on_a_cpu = [(setup.project(x), setup.project(x, metric)) for x, metric in cases]
    monkeypatch.setattr(_host, "DEVICES", ())
    torch.testing.assert_close([(setup.project(x), setup.project(x, metric)) for x, metric in cases], on_a_cpu)


@every_euclidean_setup
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # which torch calls as it first uses forward mode
def test_a_projection_works_under_vmap_and_both_modes_of_autograd(setup, shape, weighted):
    metric, points = torch.randn(shape).exp() if weighted else None, torch.randn(3, *shape)

    def project(x):
        return setup.project(x, metric)

    torch.testing.assert_close(torch.vmap(project)(points), torch.stack([*map(project, points)]))
    x, direction, _ = points
    slope = (project(x + 1e-6 * direction) - project(x - 1e-6 * direction)) / 2e-6
    torch.testing.assert_close(torch.autograd.functional.jvp(project, x, direction)[1], slope, atol=1e-6, rtol=0)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(project(forward_ad.make_dual(x, direction))).tangent
    torch.testing.assert_close(tangent, slope, atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("radius", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("devices", [("cpu",), ()], ids=["a CPU", "other devices"])
def test_a_ball_in_a_metric_keeps_what_is_inside_and_pulls_in_along_its_normal(monkeypatch, dtype, radius, devices):
    monkeypatch.setattr(_host, "DEVICES", devices)
    ball, metric = prox.Ball(radius), (2 * torch.randn(5, 8, dtype=dtype)).exp()
    edge = ball.project(radius * torch.randn_like(metric))
    for inside in (0 * edge, 0.99 * edge):
        assert torch.equal(ball.project(inside, metric), inside)
    for pull in (1e-3, 1.0, 1e6):
        torch.testing.assert_close(ball.project(edge + pull * edge / metric, metric) / radius, edge / radius)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.Ball(-1), "radius must be greater than 0"),
        (lambda: prox.Box(1, 0), "is empty"),
        (lambda: prox.Box(0, [1, 2]).project(torch.zeros(3)), "do not fit"),
        (lambda: prox.Simplex().project(torch.tensor(1.0)), "last dimension"),
        (lambda: prox.NuclearBall().project(torch.zeros(3)), "needs a matrix"),
        (lambda: prox.Spectrahedron().project(torch.zeros(2, 3)), "square"),
        (lambda: prox.Product([prox.Ball()], [2]).project(torch.zeros(3)), "vector of 2 entries"),
        (lambda: prox.Product([prox.Ball()], [2, 3]), "one shape"),
        (lambda: prox.Product([prox.Ball()], [(2, -1)]), "whole number from 0"),
    ],
)
def test_bad_setups_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_product_refuses_a_shape_of_floats():
    with pytest.raises(TypeError, match="whole number"):
        prox.Product([prox.Ball()], [2.0])
