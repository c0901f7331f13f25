"""Calling a user's function on many points at once, and noticing one written for a single point."""

from collections.abc import Callable
from contextlib import suppress
from textwrap import shorten
from typing import Any

import numpy as np

from dolfinx_fosls.errors import InputError

# With more points than a matrix has entries, a constant cannot pass for one value per point.
_FEWEST = 10
# Wide enough for a model in single precision, whose rounding depends on the size of the batch.
_TOLERANCE = 1e-4
_CURE = (
    "It gets all points at once, as x of shape (3, n), and must return a value for each: use "
    "axis=0 in norms and sums, np.where for if, np.maximum for max and np.sin for math.sin, or "
    "wrap it as lambda x: np.apply_along_axis(function, 0, x[:{dim}])"
)


def call_on_points(
    function: Callable[..., Any], points: np.ndarray, name: str, *, check: bool = True
) -> np.ndarray:
    """Call as `Function.interpolate` would, for `points` (n, d) with n > 0; return (..., n).

    Raises:
        InputError: With `check`, if the value at a point depends on the other points.
    """
    count, dim = points.shape
    x = np.zeros((max(3, dim), max(count, _FEWEST)))
    x[:dim, :count], x[:dim, count:] = points.T, points[0, :, None]
    cure = _CURE.format(dim=dim)
    try:
        values = _call(function, x.copy() if check else x)
    except (ValueError, TypeError) as error:
        if _attempt(function, x[:dim, 0]) is None and _attempt(function, x[:, 0]) is None:
            raise
        raise InputError(
            f"evaluating {name} works for one point, but for many it failed with "
            f"{type(error).__name__}: {shorten(str(error), 200)}. {cure}"
        ) from error
    per_point = values.shape[-1:] == x.shape[1:]
    if not per_point and values.size >= _FEWEST:
        raise InputError(f"{name} returned shape {values.shape} for x of shape {x.shape}. {cure}")
    if check and (_mixes_points(function, x, values) if per_point else _reads_x(function)):
        raise InputError(f"{name} seems to be written for one point. {cure}")
    if per_point:
        return values[..., :count]
    return np.broadcast_to(values[..., None], (*values.shape, count))


def _call(function: Callable[..., Any], x: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return stack(function(x), np.shape(x)[1:])


def _attempt(function: Callable[..., Any], x: np.ndarray) -> np.ndarray | None:
    with suppress(Exception):
        return _call(function, x.copy())
    return None


def stack(values: Any, points: tuple[int, ...]) -> np.ndarray:
    """One array from nested lists, in which constants may stand beside values per point."""
    if not isinstance(values, list | tuple):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"the callable returned {type(values).__name__}, not numbers")
        return array
    parts = [stack(component, points) for component in values]
    if points and any(part.shape[-1:] == points for part in parts):
        parts = [
            p if p.shape[-1:] == points else np.broadcast_to(p[..., None], p.shape + points)
            for p in parts
        ]
    return np.stack(parts)


def _reads_x(function: Callable[..., Any]) -> bool:
    """One value for all points is a constant only if it comes without a look at them.

    Comparing values cannot tell: `norm(x) < 0.01` is false at nearly every single point too.
    """
    try:
        function(None)
    except Exception:
        return True
    return False


def _mixes_points(function: Callable[..., Any], x: np.ndarray, values: np.ndarray) -> bool:
    """Whether some points, asked alone, get other values than they got among the rest."""
    columns = values.reshape(-1, x.shape[1])
    sizes = np.abs(np.nan_to_num(columns, posinf=0, neginf=0), dtype=float).sum(axis=0)

    def differ(a: np.ndarray | None, b: np.ndarray | None) -> bool:
        if a is None or b is None or a.size != b.size:
            return False
        return not np.allclose(a.ravel(), b.ravel(), 0, _TOLERANCE * sizes.max(), equal_nan=True)

    for i in {sizes.argmax(), sizes.argmin(), np.abs(x).sum(axis=0).argmin(), len(sizes) // 2}:
        point = x[:, [int(i)]]
        alone = _attempt(function, point)
        if differ(alone, columns[:, i]):
            # On a jump, or for random data, the values of neighbours disagree too.
            nearby = (_attempt(function, point * (1 + shift)) for shift in (1e-13, -1e-13))
            if not any(differ(alone, other) for other in nearby):
                return True
    return False
