"""Complex data, in any of its forms, as real data for its real and imaginary parts."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.vectorised import call_on_points, stack
from dolfinx_fosls.problems.data.callables import as_symbolic
from dolfinx_fosls.problems.data.context import Data, is_constant
from dolfinx_fosls.problems.forms.symbolic import Expr, has_complex_values, is_zero

type Pair = tuple[Expr, Expr]

_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Grad)


def is_complex(value: Data, domain: Domain) -> bool:
    """Whether the data has a complex type, even if its imaginary part is zero. Collective."""
    if isinstance(value, Mapping | list | tuple):
        entries = value.values() if isinstance(value, Mapping) else value
        return any(is_complex(entry, domain) for entry in entries)
    if (symbolic := _symbolic(value, domain)) is not None:
        return has_complex_values(symbolic)
    if not callable(value):
        return bool(np.iscomplexobj(value))
    geometry, found = domain.mesh.geometry, False
    centres = geometry.x[geometry.dofmaps[0][:16], : domain.dim].mean(axis=1)
    with suppress(Exception):  # Its faults are reported where it is used.
        found = np.iscomplexobj(call_on_points(value, centres, "", check=False))
    return any_rank(domain.comm, found)


def split(value: Data, domain: Domain) -> tuple[Data, Data]:
    """The real and the imaginary part; as data, they are the two rows of one value. Collective."""
    if isinstance(value, Mapping):
        parts = {key: split(entry, domain) for key, entry in value.items()}
        return {key: p[0] for key, p in parts.items()}, {key: p[1] for key, p in parts.items()}
    if isinstance(value, list | tuple):
        pairs = [split(entry, domain) for entry in value]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    if is_constant(value):
        return np.real(value), np.imag(value)
    if (symbolic := _symbolic(value, domain)) is not None:
        return _Splitter(domain).parts(symbolic)
    if not callable(value):
        return value, value  # Whoever converts it names the fault.
    return _part_of(value, np.real), _part_of(value, np.imag)


def times(factor: Expr, value: Expr) -> Expr:
    """The product of two complex numbers, each a vector of its two parts."""
    return ufl.as_vector(_product((factor[0], factor[1]), (value[0], value[1])))


def _symbolic(value: Data, domain: Domain) -> Expr | None:
    if isinstance(value, classes.Expr):
        return value
    return as_symbolic(value, domain) if callable(value) else None


def _part_of(function: Callable[..., Any], part: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: part(stack(function(x), np.shape(x)[1:]))


class _Splitter:
    """Rewrites a UFL expression in real arithmetic."""

    def __init__(self, domain: Domain) -> None:
        self._mesh = domain.mesh
        self._known: dict[int, Pair] = {}

    def parts(self, expression: Expr) -> Pair:
        if not has_complex_values(expression):
            return expression, _zero_like(expression)
        return self._of(expand_derivatives(expression))

    def _of(self, node: Expr) -> Pair:
        if id(node) not in self._known:
            self._known[id(node)] = self._compute(node)
        return self._known[id(node)]

    def _compute(self, node: Expr) -> Pair:
        if node._ufl_is_terminal_:
            return self._terminal(node)
        operands, rebuild = node.ufl_operands, node._ufl_expr_reconstruct_
        if isinstance(node, classes.Variable):
            return self._of(operands[0])
        if isinstance(node, _LINEAR):
            real, imag = self._of(operands[0])
            return rebuild(real, *operands[1:]), rebuild(imag, *operands[1:])
        if isinstance(node, classes.Conditional):
            (condition, _), first, second = map(self._of, operands)
            return rebuild(condition, first[0], second[0]), rebuild(condition, first[1], second[1])
        pairs = [self._of(operand) for operand in operands]
        reals, imags = zip(*pairs, strict=True)
        if isinstance(node, classes.Sum | classes.ListTensor):
            return rebuild(*reals), rebuild(*imags)
        if isinstance(node, classes.Real | classes.Imag):
            return pairs[0][isinstance(node, classes.Imag)], _zero_like(node)
        if isinstance(node, classes.Conj):
            return reals[0], -imags[0]
        if all(map(is_zero, imags)):
            return rebuild(*reals), _zero_like(node)
        if type(node) not in _RULES:
            raise InputError(
                f"{type(node).__name__} of complex values is not supported in UFL data; write "
                "the callable with NumPy"
            )
        return _RULES[type(node)](*pairs)

    def _terminal(self, node: Expr) -> Pair:
        if not has_complex_values(node):
            return node, _zero_like(node)
        if isinstance(node, fem.Function):
            parts = [fem.Function(node.function_space, dtype=np.float64) for _ in range(2)]
            parts[0].x.array[:], parts[1].x.array[:] = node.x.array.real, node.x.array.imag
            return parts[0], parts[1]
        # As Constants, so that a part which happens to be zero compiles no other form.
        value = np.asarray(node.value if isinstance(node, fem.Constant) else node.value())
        return fem.Constant(self._mesh, value.real), fem.Constant(self._mesh, value.imag)


def _zero_like(node: Expr) -> Expr:
    if isinstance(node, classes.Condition):
        return classes.Zero()
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _product(first: Pair, second: Pair) -> Pair:
    # Not by *, which would sum over a repeated index once more.
    (a, b), (c, d), product = first, second, classes.Product
    return product(a, c) - product(b, d), product(a, d) + product(b, c)


def _quotient(first: Pair, second: Pair) -> Pair:
    (c, d), (real, imag) = second, _product(first, (second[0], -second[1]))
    return real / (c * c + d * d), imag / (c * c + d * d)


def _modulus(z: Pair) -> Expr:
    return ufl.sqrt(z[0] * z[0] + z[1] * z[1])


def _exp(z: Pair) -> Pair:
    return ufl.exp(z[0]) * ufl.cos(z[1]), ufl.exp(z[0]) * ufl.sin(z[1])


def _ln(z: Pair) -> Pair:
    return ufl.ln(_modulus(z)), ufl.atan2(z[1], z[0])


def _power(z: Pair, exponent: Pair) -> Pair:
    if isinstance(exponent[0], classes.IntValue) and is_zero(exponent[1]) and int(exponent[0]) > 0:
        return reduce(_product, [z] * int(exponent[0]))
    return _exp(_product(exponent, _ln(z)))


_RULES: dict[type, Callable[..., Pair]] = {
    classes.Product: _product,
    classes.Division: _quotient,
    classes.Power: _power,
    classes.Exp: _exp,
    classes.Ln: _ln,
    classes.Sqrt: lambda z: _power(z, (ufl.as_ufl(0.5), classes.Zero())),
    classes.Abs: lambda z: (_modulus(z), classes.Zero()),
    classes.Sin: lambda z: (ufl.sin(z[0]) * ufl.cosh(z[1]), ufl.cos(z[0]) * ufl.sinh(z[1])),
    classes.Cos: lambda z: (ufl.cos(z[0]) * ufl.cosh(z[1]), -ufl.sin(z[0]) * ufl.sinh(z[1])),
    classes.Sinh: lambda z: (ufl.sinh(z[0]) * ufl.cos(z[1]), ufl.cosh(z[0]) * ufl.sin(z[1])),
    classes.Cosh: lambda z: (ufl.cosh(z[0]) * ufl.cos(z[1]), ufl.sinh(z[0]) * ufl.sin(z[1])),
}
