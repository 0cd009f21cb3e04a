"""What an optimizer reports about its run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GroupDiagnostics:
    """One parameter group at the last step.

    Attributes:
        name: The group's "name", or else "min" or "max", numbered if there are several.
        M: M_k, the constant in test (13).
        step_size: What multiplies the gradient in `GMP`, or the normalised gradient in `StochasticGMP`.
        grad_norm: The Euclidean length of the group's gradient.
    """

    name: str
    M: float
    step_size: float
    grad_norm: float


@dataclass(frozen=True)
class Diagnostics:
    """An optimizer after its last step.

    Attributes:
        steps: Steps taken.
        operator_calls: Gradient evaluations that those steps used.
        backtracks: Trials that the last step rejected. Always 0 for `StochasticGMP`.
        skipped_steps: Steps that `StochasticGMP` skipped for a gradient that was not finite.
        certificate: A bound on the gap of the averaged weights, or None. See `GMP`.
        groups: One entry for each parameter group.
    """

    steps: int
    operator_calls: int
    backtracks: int
    skipped_steps: int
    certificate: float | None
    groups: tuple[GroupDiagnostics, ...]
