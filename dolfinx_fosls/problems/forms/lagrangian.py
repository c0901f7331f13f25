"""What is minimised and under which constraints, and the linear equations of that minimum."""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.boundary.essential import constrain
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Constrained, Constraint
from dolfinx_fosls.problems.forms.residuals import Residual, linear_parts, load_degree, normalise
from dolfinx_fosls.problems.forms.symbolic import Expr, is_zero, linear_part, polynomial_degree
from dolfinx_fosls.problems.spaces import H1, Space

# Where the numbers of a constraint's measures start, clear of those of the residuals.
_FIRST_BOUNDARY_TERM = 1000

type Blocks = dict[tuple[str, str], ufl.Form]


class Lagrangian:
    """Half the objective, plus each constraint tested with its multiplier. Collective.

    Without `constrained` it is half the functional, and the equations are the normal equations.

    Attributes:
        objective: The residuals that are minimised.
        constraints: By the names of their multipliers.
        kinds: The spaces as stated, of the fields and then the multipliers.
        spaces: Likewise, the DOLFINx spaces.
        functions: Likewise; the fields are the discretization's own.
        fields: The functions that are not multipliers, auxiliary ones included.
        essential: What the fields' corrections must leave alone.
        fixed: For each unknown, the local degrees of freedom that do not change.
    """

    def __init__(self, discretization: Discretization, constrained: Constrained | None) -> None:
        self.discretization, self.mesh = discretization, discretization.mesh
        self.kinds = dict(discretization.formulation.fields)
        self.spaces, self.functions = dict(discretization.spaces), dict(discretization.functions)
        self.essential = dict(discretization.essential)
        if redundancy := discretization.formulation.redundancy:
            flux, space = redundancy.narrowed(self.kinds["sigma"]), self.spaces["sigma"]
            self.essential["sigma"] = constrain(discretization.context, "sigma", flux, space)
        self.fixed = {name: essential.dofs for name, essential in self.essential.items()}
        for name in discretization.formulation.pinned:
            # Multigrid needs a definite block; other unknowns are pinned in the factors alone.
            if isinstance(self.kinds.get(name), H1):
                pins = discretization.pins(self.spaces[name])
                self.fixed[name] = np.union1d(self.fixed[name], pins)
        self.objective: list[Residual] = discretization.residuals
        self.constraints: Mapping[str, Constraint] = {}
        self.conjugates = constrained.conjugates if constrained else None
        self.splits = bool(constrained and constrained.splits)
        self._has_data = bool(constrained and constrained.has_data)
        if constrained:
            views = {name: self._add(name, kind) for name, kind in constrained.auxiliary.items()}
            if constrained.objective is not discretization.formulation.residuals:
                self.objective = discretization.state(partial(constrained.objective, **views))
            self.constraints = constrained.constraints(**discretization.views)
        self.fields = dict(self.functions)
        for name, constraint in self.constraints.items():
            self._add(name, constraint.space)

    def _add(self, name: str, kind: Space) -> Expr:
        space = function_space(self.mesh, kind.element(self.mesh, self.discretization.degree))
        self.kinds[name], self.spaces[name] = kind, space
        self.functions[name] = new_function(space, name)
        self.fixed[name] = constrain(self.discretization.context, name, kind, space).dofs
        return kind.view(self.functions[name])

    @cached_property
    def description(self) -> list[Any]:
        """All that the equations depend on, for `derived_forms`."""
        items = [*self.functions, *self.functions.values(), self.discretization.degree]
        items += [item for residual in self.objective for item in residual.description]
        items += [i for terms in self._on_boundary.values() for t in terms for i in t.description]
        return items + [item for pair in self._integrands.values() for item in pair]

    @cached_property
    def _integrands(self) -> dict[str, list[Expr | None]]:
        """Each constraint at its multiplier, and its softness and damping with a test function."""
        result = {}
        for name, constraint in self.constraints.items():
            multiplier, test = self.kinds[name].view(self.functions[name]), self._argument(name, 0)
            products = [
                p and p(multiplier, test) for p in (constraint.softness, constraint.damping)
            ]
            result[name] = [constraint.integrand(multiplier), *products]
        return result

    @cached_property
    def _on_boundary(self) -> dict[str, list[Residual]]:
        """Each constraint's boundary terms at its multiplier."""
        domain, degree = self.discretization.domain, self.discretization.degree
        numbers = count(_FIRST_BOUNDARY_TERM)
        return {
            name: [
                normalise(next(numbers), *term, domain, degree)
                for term in constraint.on_boundary(self.kinds[name].view(self.functions[name]))
            ]
            for name, constraint in self.constraints.items()
            if constraint.on_boundary
        }

    @property
    def has_data_in_constraints_alone(self) -> bool:
        """Whether the fields' own load vanishes while all functions do."""
        has_data = self._has_data or any(r.entities is not None for r in self.objective)
        return bool(self.conjugates) and not has_data

    def equations(self) -> tuple[Blocks, dict[str, ufl.Form]]:
        """One block for each pair of unknowns that are coupled, and the load.

        The load is that of a correction to the current functions, so essential values and an
        initial guess need no lifting.
        """
        matrix: Blocks = {}
        load: dict[str, ufl.Form] = {}
        for residual in self.objective:
            self._add_square(residual, matrix, load)
        for name in self.constraints:
            self._add_constraint(name, matrix, load)
        return matrix, {name: load[name] for name in self.spaces}

    def _add_square(self, residual: Residual, matrix: Blocks, load: dict[str, ufl.Form]) -> None:
        fields, names = self.fields, list(self.spaces)
        tests, trials = (linear_parts(residual, fields, number) for number in (0, 1))
        degrees = {name: polynomial_degree(part) for name, part in tests.items()}
        degree = polynomial_degree(residual.expression)
        for row, test in tests.items():
            measure = residual.measure(self.mesh, _sum(degrees[row], degree))
            load[row] = load.get(row, 0) - ufl.inner(residual.expression, test) * measure
            for column, trial in trials.items():
                if names.index(row) <= names.index(column):
                    measure = residual.measure(self.mesh, _sum(degrees[row], degrees[column]))
                    block = ufl.inner(trial, test) * measure
                    matrix[row, column] = matrix.get((row, column), 0) + block

    def _add_constraint(self, name: str, matrix: Blocks, load: dict[str, ufl.Form]) -> None:
        (multiplied, softened, damped), multiplier = self._integrands[name], self.functions[name]
        test, trial = (ufl.Argument(self.spaces[name], number) for number in (0, 1))
        terms = [(expand_derivatives(multiplied), self._integral)]
        for side in self._on_boundary.get(name, ()):
            measure = side.measure(self.mesh, polynomial_degree(side.expression))
            terms.append((side.expression, measure.__rmul__))
        for term, integral in terms:
            load[name] = load.get(name, 0) - integral(ufl.replace(term, {multiplier: test}))
            for field, function in self.discretization.functions.items():
                direction = ufl.TestFunction(function.function_space)
                if not is_zero(reaction := linear_part(term, function, direction)):
                    block = integral(ufl.replace(reaction, {multiplier: trial}))
                    matrix[field, name] = matrix.get((field, name), 0) + block
                    load[field] = load.get(field, 0) - integral(reaction)
        for product in (p for p in (softened, damped) if p is not None):
            block = self._integral(ufl.replace(product, {multiplier: trial}))
            matrix[name, name] = matrix.get((name, name), 0) - block
        if softened is not None:
            load[name] += self._integral(softened)

    def _argument(self, name: str, number: int) -> Expr:
        return self.kinds[name].view(ufl.Argument(self.spaces[name], number))

    def _integral(self, integrand: Expr) -> ufl.Form:
        integrand, discretization = expand_derivatives(integrand), self.discretization
        degree = load_degree(integrand, discretization.degree, discretization.domain.dim)
        return integrand * ufl.dx(self.mesh, degree=degree)


def _sum(first: int | None, second: int | None) -> int | None:
    return None if first is None or second is None else first + second
