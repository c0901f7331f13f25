"""A field's energy on other spaces, derived from the residuals by substitution.

Assembling these small forms is cheaper than Galerkin products with the field's matrix, and
free of the cancellation that those suffer on tiny cells.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.problems.forms.lagrangian import Lagrangian
from dolfinx_fosls.problems.forms.recipes import derived_forms
from dolfinx_fosls.problems.forms.residuals import linear_parts
from dolfinx_fosls.problems.forms.symbolic import Expr, is_zero, polynomial_degree, rewrite
from dolfinx_fosls.solvers.preconditioning.transfer import count_rows

type Field = Callable[[Expr], Expr]
"""Makes a value of the field out of a function in the auxiliary space."""


class Energy:
    """The form (L v, L w) of one field, with the other fields at zero."""

    def __init__(self, lagrangian: Lagrangian, name: str) -> None:
        self.lagrangian, self.name = lagrangian, name
        self.num_rows = count_rows(lagrangian.spaces[name])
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

    def form(self, space: fem.FunctionSpace) -> fem.Form | None:
        """The bilinear form on an auxiliary space; None if it vanishes. Collective."""
        values = [[field(ufl.Argument(space, n)) for n in (0, 1)] for field in self.fields]
        stated = [self.name, self.in_kernel, *(test for test, _ in values)]
        stated += self.lagrangian.description
        return derived_forms(space.mesh, stated, lambda: self._derive(values)).get(self.name)

    def _derive(self, values: list[list[Expr]]) -> dict[str, ufl.Form]:
        lagrangian, terms = self.lagrangian, []
        for residual in lagrangian.objective:
            part = linear_parts(residual, {self.name: lagrangian.functions[self.name]}, 0)
            for pair in values if part else ():
                test, trial = (_substitute(part[self.name], v, self.in_kernel) for v in pair)
                if not is_zero(test):
                    degree = polynomial_degree(test)
                    measure = residual.measure(
                        lagrangian.mesh, None if degree is None else 2 * degree
                    )
                    terms.append(ufl.inner(trial, test) / len(values) * measure)
        return {self.name: sum(terms)} if terms else {}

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
