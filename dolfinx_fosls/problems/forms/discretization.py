"""A problem on a mesh, and the forms that its residuals imply."""

from typing import Any

import ufl
from dolfinx import fem

from dolfinx_fosls.problems.boundary.essential import constrain
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.formulation import Formulation
from dolfinx_fosls.problems.forms.residuals import linear_parts, normalise, split_measures
from dolfinx_fosls.problems.forms.symbolic import bind, polynomial_degree
from dolfinx_fosls.problems.forms.validity import check_residuals, state_residuals
from dolfinx_fosls.problems.spaces import count_dofs


class Discretization:
    """Spaces, constraints and residuals r_k(U) = L_k U - F_k; the functional is sum ||r_k||^2.

    Attributes:
        spaces: A DOLFINx space for each field.
        functions: The U on which residuals and forms depend. It starts as zero apart from
            the constrained values.
        constraints: Each field's fixed degrees of freedom.
        residuals: The r_k.
    """

    def __init__(
        self,
        problem: Any,
        context: Context,
        formulation: Formulation,
        like: "Discretization | None" = None,
    ) -> None:
        self.problem, self.context, self.formulation = problem, context, formulation
        self.domain, self.degree = context.domain, context.degree
        self.mesh = self.domain.mesh
        fields = formulation.fields

        known = {space.ufl_element(): space for space in like.spaces.values()} if like else {}
        self.spaces: dict[str, fem.FunctionSpace] = {}
        for name, field in fields.items():
            element = field.element(self.mesh, self.degree)
            if element not in known:
                known[element] = fem.functionspace(self.mesh, element)
            self.spaces[name] = known[element]
        self.num_dofs = sum(map(count_dofs, self.spaces.values()))
        self.functions = {name: fem.Function(V, name=name) for name, V in self.spaces.items()}

        views = {name: fields[name].view(function) for name, function in self.functions.items()}
        if formulation.users_own:
            stated = state_residuals(formulation.residuals, fields, views)
            unknowns = frozenset(self.functions.values())
            stated = [(bind(term, self.domain, unknowns), measure) for term, measure in stated]
        else:
            stated = split_measures(formulation.residuals(**views))
        self.residuals = [
            normalise(number, term, measure, self.domain, self.degree)
            for number, (term, measure) in enumerate(stated)
        ]
        if formulation.users_own:
            check_residuals(self.residuals, fields, self.functions)

        self.constraints = {
            name: constrain(context, name, fields[name], V) for name, V in self.spaces.items()
        }
        self.impose_constraints()

    def impose_constraints(self) -> None:
        """Write the essential values into the functions."""
        for name, constraint in self.constraints.items():
            self.functions[name].x.array[constraint.dofs] = constraint.values

    def normal_equations(self) -> tuple[dict[tuple[str, str], ufl.Form], dict[str, ufl.Form]]:
        """The blocks of (L dU, L V) on and above the diagonal, and the load -(r(U), L V).

        The load is that of a correction dU to the current U, so essential values and an
        initial guess need no lifting.
        """
        names = list(self.spaces)
        matrix: dict[tuple[str, str], ufl.Form] = {}
        load: dict[str, ufl.Form] = {}
        for residual in self.residuals:
            tests = linear_parts(residual, self.functions, 0)
            trials = linear_parts(residual, self.functions, 1)
            degrees = {name: polynomial_degree(part) for name, part in tests.items()}
            degree = polynomial_degree(residual.expression)
            for row, test in tests.items():
                measure = residual.measure(self.mesh, _add(degrees[row], degree))
                load[row] = load.get(row, 0) - ufl.inner(residual.expression, test) * measure
                for column, trial in trials.items():
                    if names.index(row) <= names.index(column):
                        measure = residual.measure(self.mesh, _add(degrees[row], degrees[column]))
                        block = ufl.inner(trial, test) * measure
                        matrix[row, column] = matrix.get((row, column), 0) + block
        return matrix, {name: load[name] for name in names}

    def squared_residuals(self, weight: Any = 1) -> list[ufl.Form]:
        """The integral of weight * |r_k(U)|^2, for each k."""
        return [
            ufl.inner(residual.expression, residual.expression)
            * weight
            * residual.measure(self.mesh)
            for residual in self.residuals
        ]


def _add(first: int | None, second: int | None) -> int | None:
    return None if first is None or second is None else first + second
