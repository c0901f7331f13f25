"""UFL expressions of x and Constants, evaluated by NumPy at any points without compiling."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import special
from ufl import classes

from dolfinx_fosls.problems.forms.symbolic import Expr, has_complex_values, nodes

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}
_LEAVES = (classes.SpatialCoordinate, classes.ConstantValue, fem.Constant)
_STRUCTURE = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.MultiIndex,
    classes.Variable,
    classes.Label,
)


def can_evaluate(expression: Expr) -> bool:
    """Whether `evaluate` takes it: with derivatives expanded, it holds only x and numbers."""
    known = (*_OPERATIONS, *_LEAVES, *_STRUCTURE)
    return all(isinstance(node, known) for node in nodes(expression))


def evaluate(expression: Expr, points: np.ndarray) -> np.ndarray:
    """The values (n, *shape) at `points` (n, d)."""
    shape, scalars = expression.ufl_shape, _Scalars(points.T)
    values = np.empty((*shape, len(points)), complex if has_complex_values(expression) else float)
    with np.errstate(all="ignore"):
        for component in np.ndindex(shape):
            values[component] = scalars.of(expression, component, {})
    return np.moveaxis(values, -1, 0)


def evaluate_on_grid(expression: Expr, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The values (*shape, ...) at coordinates that broadcast; unused ones leave a length of 1."""
    scalars = _Scalars({(axis,): x for axis, x in enumerate(axes)})
    with np.errstate(all="ignore"):
        parts = [scalars.of(expression, c, {}) for c in np.ndindex(expression.ufl_shape)]
    _, *parts = np.broadcast_arrays(np.zeros((1,) * axes[0].ndim), *parts)
    return np.reshape(parts, (*expression.ufl_shape, *parts[0].shape))


class _Scalars:
    """Evaluates one component of a node at a time, at all points, and each only once."""

    def __init__(self, x: Any) -> None:
        self._x = x
        self._known: dict[tuple, Any] = {}

    def of(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        """`indices` holds the values of free indices, by their counts."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, *(indices[count] for count in free))
        if key not in self._known:
            self._known[key] = self._compute(node, component, indices)
        return self._known[key]

    def _compute(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        match node:
            case classes.SpatialCoordinate():
                return self._x[component]
            case fem.Constant():
                return np.asarray(node.value)[component]
            case classes.ConstantValue():
                return np.float64(0) + node.evaluate((), {}, component, {})
            case classes.Variable():
                return self.of(operands[0], component, indices)
            case classes.ListTensor():
                return self.of(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                chosen = tuple(
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self.of(operands[0], chosen, indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self.of(operands[0], (), indices | bound)
            case classes.IndexSum():
                count, values = operands[1][0].count(), range(node.dimension())
                return sum(self.of(operands[0], component, indices | {count: v}) for v in values)
        arguments = [
            self.of(operand, () if isinstance(operand, classes.Condition) else component, indices)
            for operand in operands
        ]
        return _OPERATIONS[type(node)](*arguments)
