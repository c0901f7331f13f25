"""Callables of x: telling UFL ones from NumPy ones, and calling the latter."""

import inspect
import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.vectorised import call_on_points
from dolfinx_fosls.problems.data.evaluation import can_evaluate, evaluate
from dolfinx_fosls.problems.forms.symbolic import Expr, nodes

type Shape = tuple[int, ...]

# Fractions of the bounding box at which no symmetry hides a fault.
_GENERIC = (0.37, 0.61, 0.29, 0.83)


def as_symbolic(function: Callable[..., Any], domain: Domain) -> Expr | None:
    """The callable as a UFL expression, or None if it is written for NumPy. Collective."""
    no_mesh = False
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            expression = _trace(function, domain)
    except Exception as error:
        expression, no_mesh = None, "Cannot determine geometric dimension" in str(error)
    if any_rank(domain.comm, no_mesh):
        raise InputError(
            "a callable differentiates a plain number, which UFL cannot do; for a vector u with a "
            "constant component, write ufl.grad(u)[i, j] in place of u[i].dx(j)"
        )
    return None if any_rank(domain.comm, expression is None) else expression


def _trace(function: Callable[..., Any], domain: Domain) -> Expr | None:
    """Code for numbers often runs on UFL objects too, with another meaning; None for such code."""
    result = function(ufl.SpatialCoordinate(domain.mesh))
    expression = ufl.as_tensor(result) if isinstance(result, list | tuple) else ufl.as_ufl(result)
    if isinstance(expression, classes.Condition) or any(map(_multiplies_truth, nodes(expression))):
        return None
    low, high = domain.bounding_box
    fractions = [*itertools.product((0, 0.5, 1), repeat=domain.dim), _GENERIC[: domain.dim]]
    points = low + np.array(fractions) * (high - low)
    if _tests_coordinates(function, points[-1]) or _contradicts(function, expression, points):
        return None
    return expression


class _Tested(BaseException):
    """Ends a trial call. It is no Exception, so that the callable does not catch it."""


def _watching(base: Any) -> Any:
    """A subclass that raises `_Tested` where code outside UFL compares it or asks for its truth."""

    def watch(method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            frame: Any = inspect.currentframe()
            if frame.f_back.f_globals.get("__name__", "").partition(".")[0] != "ufl":
                raise _Tested
            return getattr(base, method)(*arguments)

        return call

    methods = {method: watch(method) for method in ("__eq__", "__ne__", "__bool__")}
    return type("Watched", (base,), {**methods, "__hash__": base.__hash__})


_WatchedArray, _WatchedFloat = _watching(np.ndarray), _watching(float)


def _tests_coordinates(function: Callable[..., Any], point: np.ndarray) -> bool:
    """Whether it applies ==, != or `if` to coordinates, which UFL answers alike for every x."""
    # An array stays watched through arithmetic, and floats get past UFL's functions.
    many = np.repeat(point[:, None], 2, axis=1).view(_WatchedArray)
    one = np.array(list(map(_WatchedFloat, point)), dtype=object)
    try:
        for x in (many, one):
            with suppress(Exception):
                function(x)
    except _Tested:
        return True
    return False


def _contradicts(function: Callable[..., Any], expression: Expr, points: np.ndarray) -> bool:
    """Whether calls with one of `points` at a time give other values than `expression`."""
    if any(isinstance(node, classes.Derivative) for node in nodes(expression)):
        return False  # Only code for UFL differentiates.
    if not can_evaluate(expression := expand_derivatives(expression)):
        return False
    traced = evaluate(expression, points)
    tolerance = 1e-9 * np.abs(traced).max(initial=0, where=np.isfinite(traced))
    for point, expected in zip(points, traced, strict=True):
        with suppress(Exception):
            alone = np.array(function(point.copy()), dtype=traced.dtype)
            if alone.shape == expected.shape and (np.abs(alone - expected) > tolerance).any():
                return True
    return False


def _multiplies_truth(node: Expr) -> bool:
    return not isinstance(node, classes.Conditional | classes.Condition) and any(
        isinstance(operand, classes.Condition) for operand in node.ufl_operands
    )


def sample(
    function: Callable[..., Any],
    points: np.ndarray,
    shapes: list[Shape],
    name: str,
    *,
    check: bool = True,
) -> np.ndarray:
    """The values (n, *shape), for one of `shapes`, of NumPy code; see `call_on_points`."""
    values, count = call_on_points(function, points, name, check=check), len(points)
    if np.iscomplexobj(values):
        raise InputError(f"{name} has complex values, which only Helmholtz takes")
    for shape in shapes:
        if values.shape[:-1] in (shape, (int(np.prod(shape)),)):
            return np.moveaxis(values.reshape(*shape, count), -1, 0).astype(np.float64)
    raise shape_error(name, values.shape[:-1], shapes)


def shape_error(name: str, found: Shape, shapes: list[Shape]) -> InputError:
    """The error for data of another shape than expected."""

    def describe(shape: Shape) -> str:
        return f"of shape {shape}" if shape else "a scalar"

    expected = " or ".join(map(describe, shapes))
    return InputError(f"{name} must be {expected}, but is {describe(tuple(found))}")
