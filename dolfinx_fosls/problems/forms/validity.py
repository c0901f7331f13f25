"""Checks that a user's residuals define a conforming linear least-squares problem."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.forms.residuals import Residual, linear_parts, split_measures
from dolfinx_fosls.problems.forms.symbolic import NON_RATIONAL, Expr, linear_part, nodes, rewrite
from dolfinx_fosls.problems.spaces import H1, L2, Hdiv, Space

_DERIVATIVES = {"H1": "first derivatives", "Hcurl": "curl", "Hdiv": "div", "L2": "values"}


def state_residuals(
    residuals: Callable[..., Any], fields: Mapping[str, Space], views: Mapping[str, Expr]
) -> list[tuple[Expr, ufl.Measure]]:
    """Call a user's residuals, and refuse derivatives of fields in L2.

    UFL drops the derivative of a piecewise constant at once, so linear stand-ins take their place.
    """
    stand_ins = {}
    for name, field in fields.items():
        if isinstance(field, L2):
            mesh = views[name].function_space.mesh
            space = ufl.FunctionSpace(mesh.ufl_domain(), L2(shape=field.shape).element(mesh, 2))
            stand_ins[name] = ufl.Coefficient(space)
    stated = split_measures(residuals(**{**views, **stand_ins}))
    for number, (term, _) in enumerate(stated):
        for node in nodes(term):
            if isinstance(node, classes.CompoundDerivative):
                for name in _fields_in(node, stand_ins):
                    raise _foreign_derivative(number, name, fields[name])
    originals = {id(stand_in): views[name] for name, stand_in in stand_ins.items()}
    return [(rewrite(term, lambda node: originals.get(id(node))), dx) for term, dx in stated]


def check_residuals(
    residuals: list[Residual], fields: Mapping[str, Space], functions: Mapping[str, fem.Function]
) -> None:
    """Refuse residuals that are not affine or take a derivative that a space does not have."""
    unused = set(fields)
    for residual in residuals:
        _check_branches(residual, functions)
        for name, part in linear_parts(residual, functions, 1).items():
            unused.discard(name)
            if _fields_in(part, functions):
                raise _not_affine(residual, name)
            if _has_foreign_derivative(part, fields[name]):
                raise _foreign_derivative(residual.number, name, fields[name])
    if unused:
        raise InputError(f"field {min(unused)!r} appears in no residual")


def check_constraint(name: str, integrand: Any, test: Expr, views: Mapping[str, Expr]) -> None:
    """Refuse an integrand that is not a scalar, linear in `test` and affine in the fields."""
    if not isinstance(integrand, ufl.core.expr.Expr) or integrand.ufl_shape:
        raise InputError(f"{name} must give a scalar UFL expression, without a measure")
    functions = {
        field: next(node for node in nodes(view) if isinstance(node, fem.Function))
        for field, view in views.items()
    }
    if not _fields_in(integrand, functions):
        raise InputError(f"{name} holds none of the fields")
    branches = [node for node in nodes(integrand) if isinstance(node, classes.Condition)]
    for field, function in functions.items():
        slope = linear_part(integrand, function, ufl.Coefficient(function.function_space))
        if _fields_in(slope, functions) or any(_fields_in(b, {field: function}) for b in branches):
            raise InputError(f"{name} is not affine in {field!r}; the PDE must be linear")
    (tester,) = {node for node in nodes(test) if isinstance(node, classes.FormArgument)}
    argument = ufl.TestFunction(tester.ufl_function_space())
    try:
        tested = expand_derivatives(ufl.replace(integrand, {tester: argument}))
        check_integrand_arity(tested, [argument])
    except ArityMismatch:
        raise InputError(f"{name} is not linear in its test function") from None


def _check_branches(residual: Residual, functions: Mapping[str, fem.Function]) -> None:
    """Steps such as sign(u) have derivative zero, so differentiating does not show them."""
    for node in nodes(residual.expression):
        if isinstance(node, classes.Condition) and (names := _fields_in(node, functions)):
            raise _not_affine(residual, names[0])


def _foreign_derivative(number: int, name: str, field: Space) -> InputError:
    space = type(field).__name__
    return InputError(
        f"residual {number} takes a derivative of {name!r} that {space} does not have: only its "
        f"{_DERIVATIVES[space]} may appear"
    )


def _not_affine(residual: Residual, name: str) -> InputError:
    return InputError(
        f"residual {residual.number} is not affine in {name!r}; the PDE must be linear"
    )


def _fields_in(expression: Expr, functions: Mapping[str, fem.Function]) -> list[str]:
    present = {id(node) for node in nodes(expression)}
    return [name for name, function in functions.items() if id(function) in present]


def _order(node: Expr) -> int | None:
    """How often `node` differentiates the trial function; None if it is something else."""
    if isinstance(node, classes.Grad):
        inner = _order(node.ufl_operands[0])
        return None if inner is None else inner + 1
    return 0 if isinstance(node, classes.Argument) else None


def _has_foreign_derivative(part: Expr, field: Space) -> bool:
    """Decide by numbers, since div and curl can be spelled in many ways.

    A gradient with no divergence (or no curl) must leave the residual unchanged.
    """
    highest = max(_order(node) or 0 for node in nodes(part))
    if highest != 1 or isinstance(field, H1):
        return highest > 1
    random = np.random.default_rng(0)
    gradient = next(node for node in nodes(part) if _order(node) == 1)
    dim = gradient.ufl_shape[-1]
    generic = random.uniform(1, 2, gradient.ufl_shape).reshape(-1, dim, dim)
    if isinstance(field, Hdiv):
        invisible = generic - np.einsum("rii,jk->rjk", generic, np.eye(dim) / dim)
    else:
        invisible = generic + generic.swapaxes(1, 2)
    return bool(_response(part, invisible) > 1e-10 * _response(part, generic))


def _response(part: Expr, gradient: np.ndarray) -> float:
    """The size of `part` for a trial function with value zero and this gradient, at random data."""
    random = np.random.default_rng(1)
    drawn: dict[Expr, Expr] = {}

    def literal(array: np.ndarray) -> Expr:
        return ufl.as_tensor(array.tolist()) if array.ndim else ufl.as_ufl(float(array))

    def rule(node: Expr) -> Expr | None:
        order = _order(node)
        if order is not None:
            return literal(gradient.reshape(node.ufl_shape)) if order else ufl.zero(*node.ufl_shape)
        if isinstance(node, classes.Conditional):
            return rewrite(node.ufl_operands[1] + np.pi * node.ufl_operands[2], rule)
        if isinstance(node, _OPAQUE) and not node.ufl_free_indices:
            if node not in drawn:
                drawn[node] = literal(random.uniform(1, 2, node.ufl_shape))
            return drawn[node]
        return None

    # Equal numbers are distinct Constants by now, so they must get their values, not random ones.
    part = rewrite(part, lambda n: literal(n.value) if isinstance(n, fem.Constant) else None)
    numeric = rewrite(part, rule)
    origin = (0.0,) * gradient.shape[-1]
    return max(abs(numeric(origin, component=index)) for index in np.ndindex(numeric.ufl_shape))


_OPAQUE = (
    NON_RATIONAL | classes.Power | classes.Grad | classes.Coefficient | classes.GeometricQuantity
)
