"""Callables of x: telling UFL ones from NumPy ones, and calling the latter."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems.forms.symbolic import Expr, nodes

type Shape = tuple[int, ...]


def as_symbolic(function: Callable[..., Any], domain: Domain) -> Expr | None:
    """The callable as a UFL expression, or None if it is written for NumPy. Collective."""
    try:
        with warnings.catch_warnings(action="ignore"):
            expression = _trace(function, domain)
    except Exception:
        expression = None
    return None if any_rank(domain.comm, expression is None) else expression


def _trace(function: Callable[..., Any], domain: Domain) -> Expr | None:
    result = function(ufl.SpatialCoordinate(domain.mesh))
    expression = ufl.as_tensor(result) if isinstance(result, list | tuple) else ufl.as_ufl(result)
    if isinstance(expression, classes.Condition) or any(map(_multiplies_truth, nodes(expression))):
        return None
    # NumPy idioms such as `x[0] == 0` run on UFL objects too, with another meaning.
    low, high = domain.bounding_box
    corners = np.array(list(itertools.product(*np.linspace(low, high, 3).T)))
    try:
        numeric = sample(function, corners, [expression.ufl_shape], "")
        components = list(np.ndindex(expression.ufl_shape))
        symbolic = [[expression(tuple(x), component=c) for c in components] for x in corners]
    except Exception:
        return expression
    flat = numeric.reshape(len(corners), -1)
    tolerance = 1e-9 * np.abs(flat).max()
    return None if (np.abs(flat - np.array(symbolic, float)) > tolerance).any() else expression


def _multiplies_truth(node: Expr) -> bool:
    return not isinstance(node, classes.Conditional | classes.Condition) and any(
        isinstance(operand, classes.Condition) for operand in node.ufl_operands
    )


def sample(
    function: Callable[..., Any], points: np.ndarray, shapes: list[Shape], name: str
) -> np.ndarray:
    """Call as `Function.interpolate` would, on (3, n); return (n, *shape) for one of `shapes`."""
    count = len(points)
    x = np.zeros((3, count))
    x[: points.shape[1]] = points.T
    with np.errstate(all="ignore"):
        values = _stack(function(x), count)
    if np.iscomplexobj(values):
        raise InputError(f"{name} has complex values, which are not supported")
    for shape in shapes:
        if values.shape[:-1] in (shape, (int(np.prod(shape)),)):
            return np.moveaxis(values.reshape(*shape, count), -1, 0).astype(np.float64)
    raise shape_error(name, values.shape[:-1], shapes)


def _stack(values: Any, count: int) -> np.ndarray:
    if isinstance(values, list | tuple):
        return np.stack([_stack(component, count) for component in values])
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"the callable returned {type(values).__name__}, not numbers")
    if array.shape[-1:] == (count,):
        return array
    if array.size > 9:
        raise ValueError(f"the callable returned shape {array.shape} for {count} points")
    return np.broadcast_to(array[..., None], (*array.shape, count))


def shape_error(name: str, found: Shape, shapes: list[Shape]) -> InputError:
    """The error for data of another shape than expected."""

    def describe(shape: Shape) -> str:
        return f"of shape {shape}" if shape else "a scalar"

    expected = " or ".join(map(describe, shapes))
    return InputError(f"{name} must be {expected}, but is {describe(tuple(found))}")
