"""An elastic body on one mesh: its strains, stresses and balance laws, in either coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import Constraint, Term
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates
from dolfinx_fosls.problems.physics.elastic.material import Material
from dolfinx_fosls.problems.physics.impedance import Impedance
from dolfinx_fosls.problems.physics.laws import balance_law, force_and_moment, moment_law
from dolfinx_fosls.problems.physics.pressure import add_identity
from dolfinx_fosls.problems.spaces import L2, Hdiv


@dataclass(frozen=True)
class Body:
    """Its methods take the fields by name; only a body of revolution has a `hoop_stress`.

    Attributes:
        springs: The `Robin` conditions.
        expansion: The trace of the strain at which the stress vanishes.
    """

    coordinates: Coordinates
    material: Material
    springs: list[Impedance]
    expansion: Expr

    def strain(self, u: Expr) -> Expr:
        """With the hoop strain u_r / r as a third diagonal entry, if there is one."""
        hoop = u[0] / self.coordinates.radius if self.coordinates.axisymmetric else None
        return _with_hoop(ufl.sym(ufl.grad(u)), hoop)

    def dilation_misfit(self, u: Expr, sigma: Expr, hoop_stress: Expr = None) -> Expr:
        """The change of volume that stress and heat ask for, less that of u."""
        trace = ufl.tr(_with_hoop(sigma, hoop_stress))
        return trace / self.material.bulk + self.expansion - self.coordinates.div(u)

    def misfits(
        self, resistance: Expr, u: Expr, sigma: Expr, hoop_stress: Expr = None
    ) -> list[Expr | Term]:
        """In shape, in volume with the weight `resistance`, and on each bed of springs."""
        root, shear, dim = self.coordinates.root, self.material.shear, self.material.dim
        distortion = ufl.dev(_with_hoop(sigma, hoop_stress) - shear * self.strain(u))
        traction = ufl.dot(sigma, ufl.FacetNormal(self.coordinates.context.domain.mesh))
        return [
            root * distortion / ufl.sqrt(shear),
            root * ufl.sqrt(resistance / dim) * self.dilation_misfit(u, sigma, hoop_stress),
            *(bed.residual(u, traction) for bed in self.springs),
        ]

    def energy(self, resistance: Expr, u: Expr) -> list[Expr | Term]:
        """The terms of the energy norm, with that weight on a change of volume."""
        root, material = self.coordinates.root, self.material
        return [
            root * ufl.sqrt(material.shear) * ufl.dev(self.strain(u)),
            root * ufl.sqrt(resistance / material.dim) * self.coordinates.div(u),
            *(bed.energy(u) for bed in self.springs),
        ]

    def imbalance(self, source: Expr, sigma: Expr, hoop_stress: Expr = None) -> Expr:
        """The residual f + div sigma."""
        if hoop_stress is None:
            return source + ufl.div(sigma)
        return self._force_on_ring(source, sigma, hoop_stress) / self.coordinates.root

    def soft_law(
        self, weight: Expr, source: Expr, sigma: Expr, hoop_stress: Expr = None
    ) -> Constraint:
        """The balance of forces, giving way exactly as `imbalance` with that weight would."""
        if hoop_stress is None:
            return balance_law(source, sigma, weight)
        force, density = self._force_on_ring(source, sigma, hoop_stress), self.coordinates.density
        return Constraint(
            L2(shape=2, degree=self.coordinates.context.degree),
            lambda v: ufl.inner(force, v) / density,
            lambda w, v: ufl.inner(w, v) / (density * weight**2),
        )

    def laws(self, source: Expr, sigma: Expr, hoop_stress: Expr = None) -> dict[str, Constraint]:
        """The balance of forces and of moments."""
        coordinates, degree = self.coordinates, self.coordinates.context.degree
        if hoop_stress is None:
            return force_and_moment(source, sigma, degree)
        # The hoop stress has degree k, so the radial law can hold in every point. On the axis it
        # then equals the radial stress, which keeps the residual finite.
        radial, axial = self._force_on_ring(source, sigma, hoop_stress)
        return {
            "radial_force": Constraint(L2(degree=degree), lambda v: radial * v),
            "axial_force": Constraint(L2(), lambda v: axial * v),
            "moment": moment_law(ufl.as_vector([0, axial]), coordinates.density * sigma, degree),
        }

    def settle_pressure(self, resistance: Expr, functions: Mapping[str, fem.Function]) -> None:
        """Minimise along sigma = I, which rounding and CG both miss in an enclosed, stiff body."""
        context, bulk = self.coordinates.context, self.material.bulk
        sigma = Hdiv(shape=context.dim).view(functions["sigma"])
        defect = self.dilation_misfit(**{**functions, "sigma": sigma})
        weight = self.coordinates.density * resistance / bulk
        dx = ufl.dx(context.domain.mesh, degree=2 * context.degree + 4)
        slope, curvature = integrate(
            context.domain.mesh, [weight * defect * dx, weight / bulk * dx]
        )
        amount = -slope / (self.material.dim * curvature)
        add_identity(functions["sigma"], amount)
        if self.coordinates.axisymmetric:
            functions["hoop_stress"].x.array[:] += amount

    def _force_on_ring(self, source: Expr, sigma: Expr, hoop_stress: Expr) -> Expr:
        """2 pi r (f + div sigma), in which the fields' part has degree k."""
        force = self.coordinates.density * source + self.coordinates.weighted_div(sigma)
        return ufl.as_vector([force[0] - 2 * np.pi * hoop_stress, force[1]])


def _with_hoop(matrix: Expr, hoop: Expr) -> Expr:
    if hoop is None:
        return matrix
    rows = [[matrix[i, 0], matrix[i, 1], 0] for i in range(2)]
    return ufl.as_matrix([*rows, [0, 0, hoop]])
