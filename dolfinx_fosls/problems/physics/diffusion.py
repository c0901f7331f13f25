"""Diffusion on one mesh: its residuals and its energy."""

from dataclasses import dataclass

import numpy as np
import ufl

from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates
from dolfinx_fosls.problems.physics.impedance import Impedance


@dataclass(frozen=True)
class Diffusion:
    """-div(a grad u) = f with its conditions."""

    coordinates: Coordinates
    boundary: Boundary
    robin: list[Impedance]
    a: Coefficient
    f: Expr

    def misfits(self, u: Expr, sigma: Expr) -> list[Expr | Term]:
        """By how much sigma differs from the flux of u: in the cells, then on each Robin part."""
        normal = ufl.FacetNormal(self.boundary.domain.mesh)
        inside = inverse_root(self.a.value, sigma - self.a.value * ufl.grad(u))
        at_walls = [robin.residual(u, ufl.dot(sigma, normal)) for robin in self.robin]
        return [self.coordinates.root * inside, *at_walls]

    def energy(self, u: Expr) -> list[Expr | Term]:
        """The terms of the energy norm."""
        inside = self.coordinates.root * inverse_root(self.a.value, self.a.value * ufl.grad(u))
        return [inside, *(robin.energy(u) for robin in self.robin)]

    def film_resistance(self) -> float:
        """The mean of u for a unit source, were Robin facets all that holds it. Collective."""
        if self.boundary.dirichlet or not self.robin:
            return 0.0
        conductance = sum(robin.lowest @ robin.sides.areas for robin in self.robin)
        sums = np.array([self.coordinates.context.sizes.volume.sum(), conductance])
        return float(np.divide(*self.boundary.domain.comm.allreduce(sums)))
