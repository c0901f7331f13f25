"""A field's energy on other spaces, derived from the residuals by substitution.

Assembling these small forms is cheaper than Galerkin products with the field's matrix, and
free of the cancellation that those suffer on tiny cells.
"""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.problems.discretization import Discretization
from dolfinx_fosls.problems.residuals import linear_parts
from dolfinx_fosls.problems.symbolic import Expr, is_zero, polynomial_degree, rewrite

type Field = Callable[[Expr], Expr]
"""Makes a value of the field out of a function in the auxiliary space."""


def energy(
    discretization: Discretization,
    name: str,
    space: fem.FunctionSpace,
    fields: Sequence[Field],
    *,
    in_kernel: bool = False,
) -> ufl.Form | None:
    """The mean over `fields` of (L field(u), L field(v)), for u and v in `space`.

    With `in_kernel`, the fields are gradients or curls, which the space's derivative annuls.
    Returns None if the energy vanishes.
    """
    function = {name: discretization.functions[name]}
    form: Any = None
    for residual in discretization.residuals:
        part = linear_parts(residual, function, 0).get(name)
        for field in fields if part is not None else ():
            test, trial = (
                _substitute(part, field(ufl.Argument(space, number)), in_kernel)
                for number in (0, 1)
            )
            if not is_zero(test):
                degree = polynomial_degree(test)
                measure = residual.measure(space.mesh, None if degree is None else 2 * degree)
                term = ufl.inner(trial, test) / len(fields) * measure
                form = term if form is None else form + term
    return form


def _substitute(part: Expr, value: Expr, in_kernel: bool) -> Expr:
    def rule(node: Expr) -> Expr | None:
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Argument):
            return ufl.zero(*node.ufl_shape) if in_kernel else ufl.grad(value)
        return value if isinstance(node, classes.Argument) else None

    return expand_derivatives(rewrite(part, rule))
