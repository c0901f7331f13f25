"""Integrals cell by cell, all compiled together."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.residuals import Residual
from dolfinx_fosls.problems.forms.symbolic import Expr

type Integral = Callable[[], np.ndarray]
"""Gives the present values on the owned cells. The first call of any compiles, collectively."""


class CellIntegrals:
    """Collects integrals of a discretization's functions."""

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, self.mesh = discretization, discretization.mesh
        self._space = function_space(self.mesh, ("DG", 0))
        self._dofs = self._space.dofmap.list[: discretization.context.sizes.count, 0]
        self._test = ufl.TestFunction(self._space)
        self._stated: list[ufl.Form] = []
        self._compiled: list[fem.Form] = []

    def of_residual(self, residual: Residual) -> Integral:
        """Of its square."""
        return self._add(residual.squared(self.mesh, self._test))

    def of_squares(self, terms: Sequence[Expr | Term]) -> Integral:
        """Of the sum of their squares."""
        residuals = self.discretization.state(lambda **_: terms) if terms else []
        parts = [self.of_residual(r) for r in residuals if r.entities is not None]
        if whole := [r.squared(self.mesh, self._test) for r in residuals if r.entities is None]:
            parts.append(self._add(sum(whole)))
        return lambda: np.maximum(sum((part() for part in parts), np.zeros(len(self._dofs))), 0)

    def of_means(self, residual: Residual) -> Integral:
        """Of the square of its mean on the cell."""
        value, measure = residual.expression, residual.measure(self.mesh)
        parts = [self._add(value[i] * self._test * measure) for i in np.ndindex(value.ufl_shape)]
        return lambda: sum(part() ** 2 for part in parts) / self.discretization.context.sizes.volume

    def roots(self, squares: np.ndarray, name: str) -> fem.Function:
        """A DG0 Function with the roots of values on the owned cells. Collective."""
        function = new_function(self._space, name)
        function.x.array[self._dofs] = np.sqrt(squares)
        function.x.scatter_forward()
        return function

    def _add(self, form: ufl.Form) -> Integral:
        stated, compiled, number = self._stated, self._compiled, len(self._stated)
        mesh, dofs, size = self.mesh, self._dofs, len(self._space.dofmap.list)
        stated.append(form)

        def integral() -> np.ndarray:
            if number >= len(compiled):
                compiled.extend(compile_forms(mesh, stated[len(compiled) :]))
            values = np.zeros(size)
            fem.assemble_vector(values, compiled[number])
            return values[dofs]

        return integral
