"""The rule on one tensor in any prox setup, written for reading. The fast paths are tested equal to it."""

import inspect
import math

import torch
from torch import Tensor

from torch_gmp._leaf import Leaf
from torch_gmp._stochastic import rule
from torch_gmp._stochastic.rule import Step
from torch_gmp.prox import Euclidean, Product, Setup, Unconstrained
from torch_gmp.prox._setup import inner, projection_for_weights

Number = float | Tensor


def moments(
    momentum: Tensor, second_moment: Tensor, grad: Tensor, kept: Number, rise: Number, fall: Number = 1.0
) -> tuple[Tensor, Tensor]:
    second_moment = fall * second_moment
    excess = (grad * grad + rule.METRIC_FLOOR - second_moment).clamp(min=0)
    return kept * momentum + (1 - kept) * grad, second_moment + rise * excess


def _project(setup: Setup, x: Tensor, metric: Tensor) -> Tensor:
    if isinstance(setup, Product):
        blocks = zip(setup.setups, setup.split(x), setup.split(metric), strict=True)
        return torch.cat([_project(*block).reshape(-1) for block in blocks])
    assert isinstance(setup, Euclidean)
    return setup.project(x, metric)


def _is_euclidean(setup: Setup) -> bool:
    return all(map(_is_euclidean, setup.setups)) if isinstance(setup, Product) else isinstance(setup, Euclidean)


def _require_metric(setup: Setup) -> None:
    if isinstance(setup, Product):
        for part in setup.setups:
            _require_metric(part)
        return
    try:
        inspect.signature(setup.project, follow_wrapped=False).bind("x", "metric")
    except ValueError:  # a built-in function may have no signature
        pass
    except TypeError:
        raise TypeError(
            f"StochasticGMP passes {type(setup).__name__}.project a diagonal metric. Define it as "
            "project(self, x, metric=None), and return the nearest point in that metric."
        ) from None


class PlainUnit:
    """Euclidean setups step in the diagonal metric H. Others keep their own geometry, with one H for the tensor."""

    def __init__(self, leaf: Leaf, setup: Setup, names: tuple[str, ...], width: int) -> None:
        self.leaves, self.spread = [leaf], leaf.spread
        self._leaf, self._setup, self._diagonal = leaf, setup, _is_euclidean(setup)
        if self._diagonal:
            _require_metric(setup)
        self._width = width if type(setup) is Unconstrained else 0
        self.sizes = [leaf.size if self._diagonal else 1]
        self.active: list[Leaf] = []
        for name in names:
            leaf.keep(name, leaf.zeros())
        self._at_z: Tensor | None = None

    def grad_square(self) -> Tensor | None:
        grad = self._leaf.grad()
        self.active = [] if grad is None else self.leaves
        return None if grad is None else grad.to(self._leaf.dtype).square().sum()

    def weight_squares(self) -> Tensor:
        weights = self._leaf.weights()
        if self._leaf.state["step"] == 0:
            weights = projection_for_weights(self._setup, weights).to(weights.dtype)
        if self._diagonal:
            return weights.square().sum().view(1)
        starts_bounded = self._leaf.state["step"] == 0 and self._setup.support(weights) is not None
        if starts_bounded and not math.isinf(D := self._setup.max_divergence(weights)):  # a user's setup may not know D
            return weights.new_full((1,), 2 * D)
        return self._setup.norm(weights).square().view(1)

    def _gradient(self, step: Step) -> Tensor:
        return step.grad_share * self._leaf.precise_grad() + step.sign * step.weight_decay * self._leaf.weights()

    def _push_and_metric(self, momentum: Tensor, second_moment: Tensor, step: Step, n: int) -> tuple[Tensor, Tensor]:
        metric = second_moment.sqrt() / (step.metric_bias(n) * self._leaf.state["radius"])
        push = step.sign * step.rate * momentum / step.momentum_bias(n)
        return push, metric if self._diagonal else self._setup.dual_norm(metric)

    def _prox(self, z: Tensor, push: Tensor, metric: Tensor) -> Tensor:
        """argmin <push, x> + V[z](x), with V scaled by `metric`. A user's setup may answer in float64."""
        if self._diagonal:
            return _project(self._setup, z - push / metric, metric).to(z.dtype)
        return self._setup.step(self._setup.project(z), push / metric, 1.0).to(z.dtype)

    def _after_first_gradient(self, step: Step) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """In a fresh step: both moments, the push and the metric, with the gradient at z taken in."""
        leaf = self._leaf
        assert self._at_z is not None
        both = moments(leaf.buffer("momentum"), leaf.buffer("second_moment"), self._at_z, step.momentum, step.rise)
        return *both, *self._push_and_metric(*both, step, step.gradients(leaf.state["step"]) + 1)

    def look_ahead(self, step: Step) -> None:
        self._at_z = self._gradient(step).nan_to_num(0, 0, 0) if self.active else self._leaf.zeros()
        if self.active and self._leaf.state["step"]:
            *_, push, metric = self._after_first_gradient(step)
            self._leaf.weights().copy_(self._prox(self._leaf.weights(), rule.LONGEST_LEAD * push, metric))

    def advance(self, step: Step) -> Tensor | None:
        leaf, k = self._leaf, self._leaf.state["step"] + 1
        if step.fresh:
            z = leaf.weights()
            old_momentum, old_second_moment, push, metric = self._after_first_gradient(step)
            old_stride, w = self._prox(z, push, metric) - z, self._prox(z, rule.LONGEST_LEAD * push, metric)
        else:
            old_momentum, old_second_moment, old_stride = map(leaf.buffer, ("momentum", "second_moment", "stride"))
            z = leaf.weights() - step.old_lead * old_stride  # from the weights, which the user may have changed
        grad, n = self._gradient(step), step.gradients(k)
        momentum, second_moment = moments(old_momentum, old_second_moment, grad, step.momentum, step.rise, step.fall)
        push, metric = self._push_and_metric(momentum, second_moment, step, n)
        if damping := step.damping(self._width):
            # The mean of push / metric is weighted by the metric, so that what is left of it still descends.
            means = push.sum(1, keepdim=True) / metric.sum(1, keepdim=True)
            push = push - damping * means * metric * (grad != 0)
        z_next = self._prox(z, push, metric)
        farthest = z_next if step.fresh else self._prox(z_next, rule.LONGEST_LEAD * push, metric)
        w_next = z_next.lerp(farthest, step.lead / rule.LONGEST_LEAD)

        terms = None
        if step.tested:
            miss, expected = old_stride - (z_next - z), old_momentum / step.momentum_bias(n - 1)
            lhs = step.sign * inner(grad - expected, miss)
            if self._diagonal:
                squares = inner(metric, old_stride.square() + miss.square())
            else:
                squares = metric * (self._setup.norm(old_stride).square() + self._setup.norm(miss).square())
            reach = metric.sum() * leaf.state["radius"] ** 2
            terms = torch.stack([lhs, squares, reach, inner(grad - expected, old_stride), inner(expected, old_stride)])

        leaf.buffer("momentum").copy_(momentum)
        leaf.buffer("second_moment").copy_(second_moment)
        if not step.fresh:
            leaf.buffer("stride").copy_((farthest - z_next) / rule.LONGEST_LEAD)
        leaf.weights().copy_(w_next)
        if "average" in leaf.state:
            leaf.buffer("average").lerp_(w if step.fresh else w_next, rule.average_share(k))
        return terms
