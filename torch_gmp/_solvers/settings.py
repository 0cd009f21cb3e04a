"""The options that all solvers take."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TypedDict

from torch_gmp import _checks
from torch_gmp._monitor import Writer, require_writer
from torch_gmp._solvers.result import Progress


class Options(TypedDict, total=False):
    method: str
    max_iterations: int
    initial_M: float
    factor: float
    memory: int
    mu: float
    distance: float
    delta_u: float
    delta_pu: float
    pass_accuracy: bool
    progress: bool
    callback: Callable[[Progress], object]
    writer: Writer


@dataclass(frozen=True)
class Settings:
    """`solve_vi` documents these."""

    eps: float
    method: str = "restarted"
    max_iterations: int = 100_000
    initial_M: float = 1.0
    factor: float = 2.0
    memory: int = 20
    mu: float | None = None
    distance: float | None = None
    delta_u: float = 0.0
    delta_pu: float = 0.0
    pass_accuracy: bool = False
    progress: bool = False
    callback: Callable[[Progress], object] | None = None
    writer: Writer | None = None


_METHODS_THAT_USE = {
    "factor": ("plain", "paper", "algorithm2"),
    "memory": ("restarted",),
    "mu": ("algorithm2",),
    "distance": ("algorithm2",),
}


def read_settings(eps: float, options: Options) -> Settings:
    known = [field.name for field in fields(Settings)]
    given = {key: value for key, value in options.items() if value is not None}
    if unknown := [key for key in options if key not in known]:
        raise TypeError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")
    given.setdefault("method", "algorithm2" if "mu" in given else "restarted")
    settings = Settings(_checks.number("eps", eps, above=0), **given)  # type: ignore[arg-type]
    _checks.choice("method", settings.method, ("restarted", "plain", "paper", "algorithm2"))
    for key, methods in _METHODS_THAT_USE.items():
        if key in given and settings.method not in methods:
            raise ValueError(f"{key} has no effect with method={settings.method!r}. Use method={methods[0]!r}.")
    if settings.writer is not None:
        require_writer(settings.writer)
    return _with_python_numbers(settings)


def _with_python_numbers(settings: Settings) -> Settings:
    """A float32 tensor or NumPy scalar would round M and the bounds to its own precision."""
    mu, distance = settings.mu, settings.distance
    if settings.method == "algorithm2":
        mu = _checks.number("mu, the operator's constant of strong monotonicity,", mu, above=0)
    return replace(
        settings,
        max_iterations=_checks.count("max_iterations", settings.max_iterations, at_least=1),
        memory=_checks.count("memory", settings.memory, at_least=0),
        initial_M=_checks.number("initial_M", settings.initial_M, above=0),
        factor=_checks.number("factor", settings.factor, above=1),
        delta_u=_checks.number("delta_u", settings.delta_u, at_least=0),
        delta_pu=_checks.number("delta_pu", settings.delta_pu, at_least=0),
        mu=mu,
        distance=None if distance is None else _checks.number("distance", distance, above=0),
    )
