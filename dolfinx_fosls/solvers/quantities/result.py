"""A measured number with its error bar."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Quantity:
    """What `Solution.measure` returns. It prints like "231.02 ± 0.01".

    Attributes:
        value: A float, or an array for a force, a vector or a stress.
        error: Of the same shape. The true value is within this of `value`.
        guaranteed: Whether that is proved; otherwise `error` is an estimate.
    """

    value: Any
    error: Any
    guaranteed: bool

    def __str__(self) -> str:
        text = _nested(np.asarray(self.value), np.asarray(self.error))
        return text if self.guaranteed else f"{text} (estimate)"


def relative_bar(quantity: Quantity) -> float:
    """The error over the value, as norms."""
    error, size = (float(np.linalg.norm(part)) for part in (quantity.error, quantity.value))
    return error / size if size else math.inf if error else 0.0


def _nested(values: np.ndarray, errors: np.ndarray) -> str:
    if values.ndim:
        return f"[{', '.join(map(_nested, values, errors))}]"
    return _with_bar(float(values), float(errors))


def _with_bar(value: float, error: float) -> str:
    """With one digit of the error, widened so that rounding leaves nothing outside."""
    if not 0 < error < math.inf:
        return f"{value:.15g} ± {error:g}"
    last = math.floor(math.log10(error))
    while True:
        digits = round(value / 10.0**last)
        bar = math.ceil(error / 10.0**last + abs(value / 10.0**last - digits) - 1e-9)
        if bar <= 9:
            break
        last += 1
    leading = last + len(str(max(abs(digits), bar))) - 1
    power = 0 if -4 <= leading <= 5 else leading
    decimals = max(power - last, 0)
    shown, width = (f"{n * 10.0 ** (last - power):.{decimals}f}" for n in (digits, bar))
    return f"({shown} ± {width})e{power}" if power else f"{shown} ± {width}"
