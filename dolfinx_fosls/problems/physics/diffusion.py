"""Diffusion on one mesh: its residuals and its energy."""

from dataclasses import dataclass, field
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import compute_incident_entities

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.groups import shared_values
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates
from dolfinx_fosls.problems.physics.impedance import Impedance

# A coefficient that falls below this share of its largest value within a cell vanishes there.
_VANISHING = 1e-8


@dataclass(frozen=True)
class Conductivity(Coefficient):
    """One that may fall to zero towards a closed wall, as a radius does towards the axis.

    Attributes:
        fading: The owned cells in which it does, where `lowest` is a typical value and no bound.
        fades: Whether any rank has some.
    """

    fading: np.ndarray
    fades: bool

    @classmethod
    def of(cls, context: Context, a: Data) -> Self:
        """Convert a scalar or matrix. Collective."""
        shapes, comm = ((), (context.dim, context.dim)), context.domain.comm
        given = context.coefficient(a, "a", *shapes, positive=False)
        if given.low > 0:
            return cls(**vars(given), fading=np.zeros(0, np.int32), fades=False)
        fading = np.abs(given.lowest) < _VANISHING * given.highest
        lowest = np.where(fading, given.highest / 10, given.lowest)
        low = comm.allreduce(float(lowest.min(initial=np.inf)), op=MPI.MIN)
        if low <= 0 or given.value.ufl_shape:
            what = "positive definite" if given.value.ufl_shape else "positive"
            raise InputError(f"a must be {what}, but reaches {given.low:g}")
        return cls(
            given.value, low, given.high, lowest, given.highest, np.flatnonzero(fading), True
        )

    def require_fading_at_walls(self, boundary: Boundary) -> None:
        """Refuse zeros anywhere else. Collective."""
        if not self.fades:
            return
        domain, walls = boundary.domain, [c.on.indices for c in boundary.neumann]
        domain.mesh.topology.create_connectivity(domain.dim - 1, 0)
        facets = np.concatenate([np.zeros(0, np.int32), *walls])
        touched = compute_incident_entities(domain.mesh.topology, facets, domain.dim - 1, 0)
        on_wall = shared_values(domain.mesh, 0, touched, 1) == 1
        corners = domain.mesh.topology.connectivity(domain.dim, 0).array.reshape(-1, domain.dim + 1)
        if any_rank(domain.comm, not on_wall[corners[self.fading]].any(axis=1).all()):
            raise InputError(
                "a must be positive, but reaches 0; it may do so only on a boundary without a "
                "Dirichlet or Robin condition"
            )


@dataclass(frozen=True)
class Diffusion:
    """-div(a grad u) = f with its conditions.

    Attributes:
        anchors: A facet of each part that no condition holds; the bound measures from there.
    """

    coordinates: Coordinates
    boundary: Boundary
    robin: list[Impedance]
    a: Conductivity
    f: Expr
    anchors: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int32))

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
