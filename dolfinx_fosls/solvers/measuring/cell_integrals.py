"""Integrals cell by cell, all compiled together."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.recipes import derived_forms
from dolfinx_fosls.problems.forms.residuals import Residual
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates

type Integral = Callable[[], np.ndarray]
"""Gives the present values on the owned cells. The first call of any compiles, collectively."""


class CellIntegrals:
    """Collects integrals of a discretization's functions."""

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, self.mesh = discretization, discretization.mesh
        self._space = function_space(self.mesh, ("DG", 0))
        self._dofs = self._space.dofmap.list[: discretization.context.sizes.count, 0]
        self._test = ufl.TestFunction(self._space)
        self._stated: list[Any] = []
        self._pending: dict[int, Callable[[], ufl.Form]] = {}
        self._compiled: dict[int, fem.Form] = {}

    def of_residual(self, residual: Residual) -> Integral:
        """Of its square."""
        return self._of_sum([residual])

    def of_squares(self, terms: Sequence[Expr | Term]) -> Integral:
        """Of the sum of their squares."""
        residuals = self.discretization.state(lambda **_: terms) if terms else []
        parts = [self.of_residual(r) for r in residuals if r.entities is not None]
        if whole := [r for r in residuals if r.entities is None]:
            parts.append(self._of_sum(whole))
        zeros = np.zeros(len(self._dofs))
        return lambda: np.maximum(sum((part() for part in parts), zeros), 0) if parts else zeros

    def of_means(self, residual: Residual, coordinates: Coordinates) -> Integral:
        """Of the square of its mean on the cell, in these coordinates."""
        mesh, test, root = self.mesh, self._test, coordinates.root
        volume = coordinates.context.sizes.volume * coordinates.cell_densities().mean(axis=1)

        def form(index: tuple[int, ...]) -> ufl.Form:
            return root * residual.expression[index] * test * residual.measure(mesh)

        stated = [coordinates.axisymmetric, *residual.description]
        parts = [
            self._add([("mean", index), *stated], partial(form, index))
            for index in np.ndindex(residual.stated.ufl_shape)
        ]
        return lambda: sum(part() ** 2 for part in parts) / volume

    def roots(self, squares: np.ndarray, name: str) -> fem.Function:
        """A DG0 Function with the roots of values on the owned cells. Collective."""
        function = new_function(self._space, name)
        function.x.array[self._dofs] = np.sqrt(squares)
        function.x.scatter_forward()
        return function

    def _of_sum(self, residuals: list[Residual]) -> Integral:
        mesh, test = self.mesh, self._test
        stated = [("squares", len(residuals)), *(i for r in residuals for i in r.description)]
        return self._add(stated, lambda: sum(r.squared(mesh, test) for r in residuals))

    def _add(self, description: list[Any], form: Callable[[], ufl.Form]) -> Integral:
        # Not through self, which would then be part of a cycle and keep the mesh alive.
        stated, pending, compiled = self._stated, self._pending, self._compiled
        mesh, dofs, size = self.mesh, self._dofs, len(self._space.dofmap.list)
        number = len(compiled) + len(pending)
        stated += [number, *description]
        pending[number] = form

        def integral() -> np.ndarray:
            if number not in compiled:
                compiled.update(
                    derived_forms(mesh, stated, lambda: {n: f() for n, f in pending.items()})
                )
                stated.clear()
                pending.clear()
            values = np.zeros(size)
            fem.assemble_vector(values, compiled[number])
            return values.take(dofs)

        return integral
