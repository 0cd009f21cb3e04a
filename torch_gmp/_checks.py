"""Argument checks whose messages name the argument and its range."""

import math
import numbers
import reprlib
import warnings

import numpy as np
import torch
from torch import Tensor


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    allow_inf: bool = False,
) -> float:
    """Return `value` as a float, or raise if it is not a number in range."""
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if math.isnan(result) or (math.isinf(result) and not allow_inf):
        raise ValueError(f"{name} must be finite, not {result}.")
    if above is not None and result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, not {result:g}.")
    if at_least is not None and result < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, not {result:g}.")
    return result


def count(name: str, value: object, *, at_least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, not {value}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return value


def choice(name: str, value: object, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def tensor(name: str, value: object) -> Tensor:
    """A tensor detached, or a copy of any other array. Numbers that torch lacks, such as fractions, become float64."""
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, np.ma.MaskedArray) and np.any(value.mask):
        raise ValueError(f"{name} has masked entries. Give them values, with its method filled().")
    try:
        array = np.array(value, order="C")
        if array.dtype.type in (np.object_, np.longdouble):
            array = np.vectorize(float, otypes=[float])(array)  # astype would take None for NaN
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError) as error:
        wanted = "a tensor or an array of numbers, with rows of one length"
        raise TypeError(f"{name} must be {wanted}, not {reprlib.repr(value)}.") from error


def real_part(name: str, value: Tensor) -> Tensor:
    """A complex value is no error, since its real part can be the one meant, as after an inverse FFT."""
    if not value.is_complex():
        return value
    warnings.warn(
        f"{name} is complex, and only its real part is used. If you mean that, give its .real. Otherwise check for a "
        "root or logarithm of a negative number, or write complex unknowns as pairs with torch.view_as_real.",
        stacklevel=2,
    )
    return value.real.contiguous()
