"""A user's own first-order system."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import ufl

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.formulation import Constrained, Constraint, Formulation, Traits
from dolfinx_fosls.problems.forms.symbolic import Expr, bind, nodes
from dolfinx_fosls.problems.forms.validity import check_constraint, state_residuals
from dolfinx_fosls.problems.problem import Problem
from dolfinx_fosls.problems.spaces import Space

# The coefficients of a user's system are hidden in its residuals.
_ASSUMED_CONTRAST = 1e6


class System(Problem):
    """A linear PDE of your own, as residuals whose squared L2 norms are minimised.

    Args:
        fields: The unknowns by name, each in `H1`, `Hcurl`, `Hdiv` or `L2`.
        residuals: Called as `residuals(domain, **fields)` on each mesh. It returns a list of
            UFL expressions, affine in the fields; an entry may be `(expression, measure)`.
            No weights are added.
        constraints: Called likewise, it returns a list of `(equation, space)`. The minimum is
            taken over the fields for which each equation is orthogonal to its test space. An
            equation is a UFL expression, or a function from the test function to an integrand.
    """

    def __init__(
        self,
        fields: Mapping[str, Space],
        residuals: Callable[..., Any],
        *,
        constraints: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(fields, Mapping) or not fields:
            raise InputError("fields must be a non-empty dict, such as {'u': fosls.H1()}")
        for name, field in fields.items():
            if not isinstance(name, str) or not isinstance(field, Space):
                raise InputError(
                    f"field {name!r} must be H1(), Hcurl(), Hdiv() or L2(), got {field!r}"
                )
        _check_signature(residuals, "residuals", fields)
        if constraints is not None:
            _check_signature(constraints, "constraints", fields)
        self.fields = dict(fields)
        self.residuals, self.constraints = residuals, constraints

    def spaces(self, dim: int) -> Mapping[str, Space]:
        return self.fields

    def formulate(self, context: Context) -> Formulation:
        domain = context.domain

        def call(function: Any, what: str, *arguments: Any, **fields: Expr) -> Any:
            with collective_errors(domain.comm, f"evaluating {what}"):
                return function(*arguments, **fields)

        def residuals(**views: Expr) -> Any:
            stated = state_residuals(
                lambda **fields: call(self.residuals, "the residuals", domain, **fields),
                self.fields,
                views,
            )
            unknowns = _terminals(*views.values())
            return [(bind(term, domain, unknowns), measure) for term, measure in stated]

        def constraints(**views: Expr) -> dict[str, Constraint]:
            stated = call(self.constraints, "the constraints", domain, **views)
            if not isinstance(stated, list | tuple) or not all(map(_is_constraint, stated)):
                raise InputError(
                    "constraints must return a list of (equation, space), such as "
                    "[(f + ufl.div(sigma), fosls.L2())]"
                )
            return {
                f"constraint {number}": constraint(f"constraint {number}", equation, space, views)
                for number, (equation, space) in enumerate(stated)
            }

        def constraint(name: str, equation: Any, space: Space, views: Any) -> Constraint:
            def integrand(test: Expr) -> Expr:
                if not isinstance(equation, ufl.core.expr.Expr):
                    product = call(equation, name, test)
                elif equation.ufl_shape == test.ufl_shape:
                    product = ufl.inner(equation, test)
                else:
                    raise InputError(
                        f"{name} has shape {equation.ufl_shape}, but its test functions have "
                        f"shape {test.ufl_shape}; give the space a shape="
                    )
                check_constraint(name, product, test, views)
                return bind(product, domain, _terminals(test, *views.values()))

            homogeneous = [condition.changed(value=0.0) for condition in space.bcs]
            return Constraint(replace(space, bcs=homogeneous), integrand)

        return Formulation(
            self.fields,
            residuals,
            Traits(_ASSUMED_CONTRAST, well_posed=False),
            conservative=Constrained(residuals, constraints) if self.constraints else None,
        )


def _check_signature(function: Any, name: str, fields: Mapping[str, Space]) -> None:
    try:
        inspect.signature(function).bind(None, **fields)
    except (TypeError, ValueError) as error:
        arguments = ", ".join(["domain", *fields])
        raise InputError(f"{name} must be a callable of ({arguments}): {error}") from None


def _is_constraint(entry: Any) -> bool:
    is_pair = isinstance(entry, tuple | list) and len(entry) == 2
    return is_pair and callable(entry[0]) and isinstance(entry[1], Space)


def _terminals(*views: Expr) -> frozenset[Any]:
    return frozenset(n for v in views for n in nodes(v) if isinstance(n, ufl.classes.FormArgument))
