"""Formulas typed on the command line. They are parsed and interpreted, never executed."""

import ast
import functools
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl

from dolfinx_fosls.cli.encoding import readable
from dolfinx_fosls.errors import InputError

MAX_LENGTH = 2000
MAX_DEPTH = 100

_CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j}
_TAKE_COMPLEX = ("exp", "log", "ln", "sqrt", "abs", "sin", "cos", "sinh", "cosh", "where")
_SAME_IN_BOTH = "sin cos tan asin acos atan sinh cosh tanh exp sqrt sign"
# Name or operator -> (arguments, for numbers and arrays, for UFL expressions)
type _Operation = tuple[int, Callable[..., Any], Callable[..., Any]]
_FUNCTIONS: dict[str, _Operation] = {
    **{name: (1, getattr(np, name), getattr(ufl, name)) for name in _SAME_IN_BOTH.split()},
    "log": (1, np.log, ufl.ln),
    "ln": (1, np.log, ufl.ln),
    "abs": (1, np.abs, abs),
    "atan2": (2, np.atan2, ufl.atan2),
    "min": (2, np.minimum, ufl.min_value),
    "max": (2, np.maximum, ufl.max_value),
    "where": (3, np.where, ufl.conditional),
}

RESERVED = (*_CONSTANTS, *_FUNCTIONS, "free")


def _power(base: Any, exponent: Any) -> Any:
    # A whole exponent tells the form compiler that the result is a polynomial.
    whole = isinstance(exponent, float) and exponent in range(9)
    return base ** (int(exponent) if whole else exponent)


_OPERATORS: dict[type, _Operation] = {
    ast.Add: (2, np.add, operator.add),
    ast.Sub: (2, np.subtract, operator.sub),
    ast.Mult: (2, np.multiply, operator.mul),
    ast.Div: (2, np.divide, operator.truediv),
    ast.Pow: (2, np.power, _power),
    ast.USub: (1, np.negative, operator.neg),
    ast.UAdd: (1, np.positive, lambda value: value),
    ast.Lt: (2, np.less, ufl.lt),
    ast.LtE: (2, np.less_equal, ufl.le),
    ast.Gt: (2, np.greater, ufl.gt),
    ast.GtE: (2, np.greater_equal, ufl.ge),
    ast.And: (2, np.logical_and, ufl.And),
    ast.Or: (2, np.logical_or, ufl.Or),
}

type _Term = Callable[[Any], Any]
type Variables = Mapping[str, _Term]
"""What each name stands for, as a function of `x`."""


def coordinates(names: str) -> dict[str, _Term]:
    """The variables `x[0]`, `x[1]`, ... with one letter each."""
    return {name: operator.itemgetter(axis) for axis, name in enumerate(names)}


def split_first(text: str) -> tuple[str, str | None]:
    """What comes before the first comma outside brackets, and what after it, if there is one."""
    depth = 0
    for index, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            return text[:index], text[index + 1 :]
    return text, None


class Formula:
    """A scalar, vector or matrix as a function of `x`, which is UFL's coordinate or an array.

    Args:
        text: Such as "sin(pi*x)", "0, -1" or "where(x < 0.5, 1, 10)".
        variables: The names that it may use.
        condition: Expect a truth value, such as "x < 0.1 and y > 0", in place of numbers.
        free: Let a vector's components be the word "free", which becomes None.
    """

    def __init__(
        self, text: str, variables: Variables, *, condition: bool = False, free: bool = False
    ) -> None:
        self.text = self.__name__ = text = readable(text).strip()
        self._variables = variables
        self._varies = False
        if len(text) > MAX_LENGTH:
            raise self._refusal(f"it is longer than {MAX_LENGTH} characters")
        source = " ".join(text.split()).replace("^", "**").replace("\N{MINUS SIGN}", "-")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "it is nested too deeply").partition(".")[0]
            raise self._refusal(f"{cause} (write products with *, as in 2*x)") from None
        self._components: list[Any] | None = None
        if free and isinstance(tree, ast.Tuple | ast.List) and any(map(_is_free, tree.elts)):
            self._components = [
                None
                if _is_free(item)
                else Formula(ast.get_source_segment(source, item) or "", variables).as_data()
                for item in tree.elts
            ]
            return
        self._term = self._condition(tree, 0) if condition else self._tensor(tree, 0)[0]

    def __call__(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self._term(x)

    def __repr__(self) -> str:
        return self.text

    def as_data(self) -> Any:
        """Numbers if the formula is constant, else the formula itself."""
        if self._components is not None:
            return tuple(self._components)
        if self._varies:
            return self
        if not np.isfinite(value := self(None)).all():
            raise self._refusal("its value is NaN or infinite")
        return value

    def _refusal(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"cannot read the formula {shown!r}: {cause}")

    def _tensor(self, node: ast.expr, depth: int) -> tuple[_Term, tuple[int, ...]]:
        if not isinstance(node, ast.Tuple | ast.List):
            return self._scalar(node, depth), ()
        items = [self._tensor(item, depth + 1) for item in node.elts] if depth < 2 else []
        if len({shape for _, shape in items}) != 1:
            raise self._refusal("it is neither a scalar, a vector nor a matrix")
        return (lambda x: [term(x) for term, _ in items]), (len(items), *items[0][1])

    def _scalar(self, node: ast.expr, depth: int) -> _Term:
        self._check_depth(depth)
        match node:
            case ast.Constant(value=int() | float() | complex() as number) if not isinstance(
                number, bool
            ):
                if abs(number) > 1e308:
                    raise self._refusal("a number is too large")
                return lambda x: number * 1.0
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda x: _CONSTANTS[name]
            case ast.Name(id=name) if name in self._variables:
                self._varies = True
                return self._variables[name]
            case _ if _is_free(node):
                raise self._refusal('only components of --dirichlet can be free, as in "0, free"')
            case ast.Name(id=name):
                known = ", ".join([*self._variables, *_CONSTANTS])
                raise self._refusal(f"{name!r} is none of {known}")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                operands = [self._scalar(side, depth + 1) for side in (left, right)]
                return _applied(_OPERATORS[type(op)], *operands)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _applied(_OPERATORS[type(op)], self._scalar(operand, depth + 1))
            case ast.Call(ast.Name(id=name), arguments, []):
                return self._call(name, arguments, depth + 1)
            case ast.Compare() | ast.BoolOp():
                raise self._refusal("a condition belongs in where(condition, then, otherwise)")
        raise self._refusal(f"{ast.unparse(node)[:40]!r} is not allowed")

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> _Term:
        if name not in _FUNCTIONS:
            raise self._refusal(f"{name!r} is none of the functions {', '.join(_FUNCTIONS)}")
        if len(arguments) != (count := _FUNCTIONS[name][0]):
            raise self._refusal(f"{name} takes {count} argument{'s' * (count > 1)}")
        if name not in _TAKE_COMPLEX and any(map(_is_complex, arguments)):
            raise self._refusal(f"{name} takes real numbers only")
        first = (self._condition if name == "where" else self._scalar)(arguments[0], depth)
        return _applied(_FUNCTIONS[name], first, *(self._scalar(a, depth) for a in arguments[1:]))

    def _condition(self, node: ast.expr, depth: int) -> _Term:
        self._check_depth(depth)
        match node:
            case ast.BoolOp(op, values):
                joint = _OPERATORS[type(op)]
                terms = [self._condition(value, depth + len(values)) for value in values]
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                joint = _OPERATORS[ast.And]
                sides = [self._scalar(side, depth + len(ops)) for side in (left, *others)]
                terms = [
                    _applied(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)
                ]
                if _is_complex(node):
                    raise self._refusal("complex numbers cannot be compared")
                if not any(self._names_a_variable(side) for side in (left, *others)):
                    raise self._refusal("a comparison must involve a coordinate")
            case _:
                raise self._refusal("a condition compares with <, <=, > or >=, joined by and, or")
        return functools.reduce(functools.partial(_applied, joint), terms)

    def _names_a_variable(self, node: ast.expr) -> bool:
        return any(getattr(part, "id", None) in self._variables for part in ast.walk(node))

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._refusal(f"it is nested more than {MAX_DEPTH} operations deep")


def _is_complex(node: ast.expr) -> bool:
    return any(
        getattr(part, "id", None) == "i" or isinstance(getattr(part, "value", None), complex)
        for part in ast.walk(node)
    )


def _is_free(node: ast.expr) -> bool:
    return getattr(node, "id", None) == "free" or getattr(node, "value", 0) is None


def _applied(operation: _Operation, *operands: _Term) -> _Term:
    _, numeric, symbolic = operation

    def term(x: Any) -> Any:
        values = [operand(x) for operand in operands]
        if any(isinstance(value, ufl.core.expr.Expr) for value in values):
            return symbolic(*values)
        result = numeric(*values)
        return result if np.ndim(result) else result.item()

    return term
