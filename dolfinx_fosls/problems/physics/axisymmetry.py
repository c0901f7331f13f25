"""Bodies of revolution, meshed in the half plane x = (r, z)."""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import (
    Boundary,
    Condition,
    Dirichlet,
    Facets,
    Neumann,
)
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.symbolic import Expr

_ON_AXIS = 1e-12


@dataclass(frozen=True)
class Coordinates:
    """Cartesian or cylindrical ones, so that a PDE is stated once for both.

    Attributes:
        context: Of the mesh.
        axisymmetric: Whether x = (r, z).
    """

    context: Context
    axisymmetric: bool

    def __post_init__(self) -> None:
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise InputError(f"axisymmetric must be True or False, got {self.axisymmetric!r}")
        if self.axisymmetric and self.context.dim != 2:
            raise InputError("axisymmetric=True needs a 2D mesh of the half plane x = (r, z)")
        low, high = self.context.domain.bounding_box[:, 0]
        if self.axisymmetric and low < -_ON_AXIS * high:
            raise InputError(f"with axisymmetric=True, x[0] is the radius, but it reaches {low:g}")

    @property
    def radius(self) -> Expr:
        """r."""
        return ufl.SpatialCoordinate(self.context.domain.mesh)[0]

    @property
    def density(self) -> Expr:
        """The weight of all integrals: 2 pi r, or 1."""
        return 2 * np.pi * self.radius if self.axisymmetric else 1

    @property
    def root(self) -> Expr:
        """The weight of all residuals, which is the root of `density`."""
        return ufl.sqrt(self.density) if self.axisymmetric else 1

    def cell_densities(self) -> np.ndarray:
        """`density` at the corners of the owned cells: (cell, corner)."""
        if not self.axisymmetric:
            return np.broadcast_to(1.0, (self.context.sizes.count, 1))
        geometry = self.context.domain.mesh.geometry
        radii = geometry.x[geometry.dofmaps[0][: self.context.sizes.count], 0]
        return 2 * np.pi * np.maximum(radii, 0)

    def div(self, flux: Expr) -> Expr:
        """The divergence of a vector."""
        return ufl.div(flux) + flux[0] / self.radius if self.axisymmetric else ufl.div(flux)

    def weighted_div(self, flux: Expr) -> Expr:
        """`density` times the divergence, as a polynomial."""
        return ufl.div(self.density * flux)

    def axis(self) -> np.ndarray:
        """The local facets on the axis. Collective."""
        domain = self.context.domain
        facets = domain.facets()
        corners = dolfinx.mesh.entities_to_geometry(domain.mesh, 1, facets).reshape(-1, 2)
        radii = domain.mesh.geometry.x[corners, 0].max(axis=1, initial=0)
        return facets[radii <= _ON_AXIS * domain.bounding_box[1, 0]]

    def with_closed_axis(self, boundary: Boundary, *, is_vector: bool = False) -> Boundary:
        """The axis has no area, so no condition holds there and nothing crosses it. Collective.

        If u `is_vector`, that goes for its axial component, and the radial one vanishes.
        """
        if not self.axisymmetric:
            return boundary
        axis, comm = self.axis(), self.context.domain.comm
        if not any_rank(comm, len(axis)):
            return boundary
        radial, axial = np.eye(2)[:, None] if is_vector else (None, None)

        def off_axis(conditions: list[Any]) -> list[Condition]:
            rest = [
                c.changed(on=replace(c.on, indices=np.setdiff1d(c.on.indices, axis)))
                for c in conditions
            ]
            return [condition for condition in rest if any_rank(comm, len(condition.on.indices))]

        def is_radial(condition: Condition) -> bool:
            directions = condition.on.directions
            return directions is not None and np.allclose(directions[:, 1], 0)

        others = [condition for condition in boundary.dirichlet if not is_radial(condition)]
        if len(off_axis(others)) < len(others):
            raise InputError(
                "a Dirichlet value cannot hold on the axis, which is a line inside the body; the "
                "axis needs no condition"
            )
        held = [Dirichlet(0.0, Facets(axis, radial, "the axis"))] if is_vector else []
        return replace(
            boundary,
            dirichlet=off_axis(boundary.dirichlet) + held,
            neumann=[*off_axis(boundary.neumann), Neumann(0.0, Facets(axis, axial))],
            impedance=off_axis(boundary.impedance),
        )
