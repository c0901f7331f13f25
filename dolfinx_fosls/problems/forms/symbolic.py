"""Inspecting and rewriting UFL expressions."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain

type Expr = Any


class Number(fem.Constant):
    """A Constant that leaves a form's signature the same however many were made before it.

    UFL orders Constants by their repr, in which count 10 comes before count 9.
    """

    def __init__(self, mesh: Any, value: Any) -> None:
        super().__init__(mesh, np.array(value, dtype=np.float64))

    def __repr__(self) -> str:
        return f"Number({self.count():020d})"


def nodes(expression: Expr) -> Iterator[Expr]:
    """Every distinct subexpression."""
    return unique_pre_traversal(expression)


def rewrite(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace, from the root down, each node for which `rule` returns something."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node._ufl_is_terminal_:
            return node if (new := rule(node)) is None else new
        if id(node) not in done:
            new = rule(node)
            if new is None:
                new = node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))
            done[id(node)] = new
        return done[id(node)]

    return visit(expression)


def bind(expression: Expr, domain: Domain, keep: frozenset[Any] = frozenset()) -> Expr:
    """Move an expression to `domain`, with its numbers as Constants so that they do not compile.

    Exponents and signs stay literal: they decide the polynomial degree, or are structure.
    Terminals in `keep` are left alone.
    """
    moved: dict[Expr, Expr] = {}

    def move(terminal: Expr) -> Expr:
        if isinstance(terminal, fem.Function):
            return domain.carry(terminal)
        if isinstance(terminal, fem.Constant):
            return Number(domain.mesh, _real(terminal.value))
        if isinstance(terminal, classes.GeometricQuantity):
            return type(terminal)(domain.mesh)
        raise InputError(f"{terminal} is a UFL {type(terminal).__name__} and has no values")

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, classes.Curl) and node.ufl_operands[0].ufl_shape:
            return _curl(rewrite(node.ufl_operands[0], rule))
        if isinstance(node, classes.Power | classes.BesselFunction):
            operands = [
                operand if isinstance(operand, classes.ScalarValue) else rewrite(operand, rule)
                for operand in node.ufl_operands
            ]
            return node._ufl_expr_reconstruct_(*operands)
        if isinstance(node, classes.ScalarValue):
            return node if node.value() == -1 else Number(domain.mesh, _real(node.value()))
        if isinstance(node, classes.FormArgument | classes.Constant | classes.GeometricQuantity):
            if node in keep or (isinstance(node, Number) and node.ufl_domain() == here):
                return node
            if node not in moved:
                moved[node] = move(node)
            return moved[node]
        return None

    here = domain.mesh.ufl_domain()
    return rewrite(expression, rule)


def _curl(vector: Expr) -> Expr:
    """By the whole gradient: UFL goes by components, and fails at one that has no mesh, like 0."""
    gradient = ufl.grad(vector)
    if vector.ufl_shape == (2,):
        return gradient[1, 0] - gradient[0, 1]
    return ufl.as_vector([gradient[j, i] - gradient[i, j] for i, j in [(1, 2), (2, 0), (0, 1)]])


def _real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise InputError(f"only Helmholtz takes complex values, got {value}")
    return value


def has_complex_values(expression: Expr) -> bool:
    """Whether a number, Constant or Function in it has a complex type."""
    return any(
        isinstance(node, classes.ComplexValue)
        or (isinstance(node, fem.Constant | fem.Function) and np.dtype(node.dtype).kind == "c")
        for node in nodes(expression)
    )


def linear_part(expression: Expr, function: fem.Function, direction: Expr) -> Expr:
    """The derivative of `expression` by `function` in `direction`."""
    return expand_derivatives(ufl.derivative(expression, function, direction))


def is_zero(expression: Expr) -> bool:
    """Whether UFL has simplified the expression to zero."""
    return isinstance(expression, classes.Zero)


def without_normal(expression: Expr, name: str) -> Expr:
    """Return `expression`, unless it has values on facets only."""
    if any(isinstance(node, classes.GeometricFacetQuantity) for node in nodes(expression)):
        raise InputError(
            f"{name} cannot use the normal or another quantity of a facet, since it is evaluated "
            "at vertices or inside cells; write it as a function of x, for each side if need be"
        )
    return expression


def polynomial_degree(expression: Expr) -> int | None:
    """A bound on the degree within a cell, or None if the expression is no polynomial there."""
    for node in nodes(expression):
        if any(map(_varies, _rough_operands(node))):
            return None
    return int(estimate_total_polynomial_degree(expression, default_degree=0))


def _rough_operands(node: Expr) -> tuple[Expr, ...]:
    """The operands in which `node` is not polynomial."""
    if isinstance(node, classes.Division):
        return (node.ufl_operands[1],)
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        whole = isinstance(exponent, classes.IntValue) and exponent.value() >= 0
        return () if whole else node.ufl_operands
    return node.ufl_operands if isinstance(node, NON_RATIONAL | classes.BinaryCondition) else ()


NON_RATIONAL = (
    classes.MathFunction
    | classes.BesselFunction
    | classes.Atan2
    | classes.Abs
    | classes.MinValue
    | classes.MaxValue
)


def _varies(expression: Expr) -> bool:
    return not all(node.is_cellwise_constant() for node in nodes(expression) if _is_leaf(node))


def _is_leaf(node: Expr) -> bool:
    return node._ufl_is_terminal_ and not isinstance(node, classes.MultiIndex | classes.Label)


def inverse_root(coefficient: Expr, vector: Expr) -> Expr:
    """A vector w with |w|^2 = vector . coefficient^(-1) vector, for a scalar or SPD matrix."""
    if not coefficient.ufl_shape:
        return vector / ufl.sqrt(coefficient)
    # Cholesky's factor serves as well as the symmetric root and has a closed form.
    factor: dict[tuple[int, int], Expr] = {}
    result: list[Expr] = []
    for i in range(coefficient.ufl_shape[0]):
        for j in range(i + 1):
            rest = coefficient[i, j] - sum(factor[i, m] * factor[j, m] for m in range(j))
            factor[i, j] = ufl.sqrt(rest) if i == j else rest / factor[j, j]
        result.append((vector[i] - sum(factor[i, m] * result[m] for m in range(i))) / factor[i, i])
    return ufl.as_vector(result)
