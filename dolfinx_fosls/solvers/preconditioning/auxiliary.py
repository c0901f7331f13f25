"""A field's energy on other spaces, derived from the residuals by substitution.

Assembling these small forms is cheaper than Galerkin products with the field's matrix, and
free of the cancellation that those suffer on tiny cells.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.problems.forms.lagrangian import Lagrangian
from dolfinx_fosls.problems.forms.residuals import linear_parts
from dolfinx_fosls.problems.forms.symbolic import Expr, is_zero, polynomial_degree, rewrite
from dolfinx_fosls.solvers.preconditioning.transfer import count_rows

type Field = Callable[[Expr], Expr]
"""Makes a value of the field out of a function in the auxiliary space."""


class Energy:
    """The form (L v, L w) of one field, with the other fields at zero."""

    def __init__(self, lagrangian: Lagrangian, name: str) -> None:
        function = lagrangian.functions[name]
        self.num_rows = count_rows(function.function_space)
        parts = [(r, linear_parts(r, {name: function}, 0)) for r in lagrangian.objective]
        self.parts = [(residual, part[name]) for residual, part in parts if part]
        self.fields: Sequence[Field] = [lambda v: v]
        self.in_kernel = False

    def of(self, vectors: Sequence[Field], *, in_kernel: bool = False) -> "Energy":
        """The mean energy of `vectors`, put in each row of the field in turn.

        With `in_kernel` they are gradients or curls, which the space's derivative annuls.
        """
        other = copy(self)
        rows = range(self.num_rows)
        other.fields = [partial(self._in_row, vector, row) for row in rows for vector in vectors]
        other.in_kernel = in_kernel
        return other

    def form(self, space: fem.FunctionSpace) -> ufl.Form | None:
        """The bilinear form on an auxiliary space; None if it vanishes."""
        arguments = [ufl.Argument(space, number) for number in (0, 1)]
        form: Any = None
        for field in self.fields:
            values = [field(argument) for argument in arguments]
            for residual, part in self.parts:
                test, trial = (_substitute(part, value, self.in_kernel) for value in values)
                if not is_zero(test):
                    degree = polynomial_degree(test)
                    measure = residual.measure(space.mesh, None if degree is None else 2 * degree)
                    term = ufl.inner(trial, test) / len(self.fields) * measure
                    form = term if form is None else form + term
        return form

    def _in_row(self, vector: Field, row: int, v: Expr) -> Expr:
        value = vector(v)
        entries = range(value.ufl_shape[0])
        return ufl.as_vector(
            [value[i] if r == row else 0 for r in range(self.num_rows) for i in entries]
        )


def _substitute(part: Expr, value: Expr, in_kernel: bool) -> Expr:
    def rule(node: Expr) -> Expr | None:
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Argument):
            return ufl.zero(*node.ufl_shape) if in_kernel else ufl.grad(value)
        return value if isinstance(node, classes.Argument) else None

    return expand_derivatives(rewrite(part, rule))
