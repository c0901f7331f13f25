"""Space-time meshes, on which time is x[0]: their boundary parts and spatial derivatives."""

from collections.abc import Sequence

import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems.boundary.conditions import Condition, split_boundary
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.physics.impedance import Impedance

# Below this relative error in the later half of the time, no solve is suspected of damping.
NOTABLE_ERROR = 0.15
CURE = "fosls.march solves slab by slab on the mesh of space alone, which damps far less"


def dt(field: Expr) -> Expr:
    """The time derivative."""
    return field.dx(0)


def grad_x(scalar: Expr) -> Expr:
    """The gradient in space."""
    gradient = ufl.grad(scalar)
    return ufl.as_vector([gradient[i] for i in range(1, len(gradient))])


def div_x(vector: Expr) -> Expr:
    """The divergence in space."""
    return sum(vector[i].dx(i + 1) for i in range(len(vector)))


def as_vector(data: Expr) -> Expr:
    """Let a scalar stand for a vector with one entry."""
    return data if data.ufl_shape else ufl.as_vector([data])


class SpaceTime:
    """The boundary of a space-time mesh. Creating it and its methods are collective.

    Attributes:
        dim: Of space.
        vector_shapes: Those in which a vector in space may be given.
        duration: From the first time to the last.
        initial: The facets at the first time.
        final: The facets at the last time.
        boundary: The conditions on all other boundary facets.
    """

    def __init__(
        self, context: Context, bcs: object = None, also: Sequence[type[Condition]] = ()
    ) -> None:
        self.context, self.dim = context, context.dim - 1
        self.vector_shapes = [(self.dim,), ()] if self.dim == 1 else [(self.dim,)]
        start, end = context.domain.bounding_box[:, 0]
        self.duration = float(end - start)
        self.initial, self.final = self._facets_at(start), self._facets_at(end)
        lateral = np.setdiff1d(context.domain.facets(), np.union1d(self.initial, self.final))
        self.boundary = split_boundary(bcs, context.domain, lateral, also=also)

    def _facets_at(self, time: float) -> np.ndarray:
        domain = self.context.domain
        tolerance = 1e-13 * self.duration + 8 * np.spacing(abs(time))
        facets = domain.facets(lambda x: np.abs(x[0] - time) <= tolerance)
        if not any_rank(domain.comm, len(facets)):
            raise InputError(
                f"the mesh has no facet at the time x[0] = {time:g}; a space-time mesh needs flat "
                "ends, such as those of fosls.space_time_box and fosls.extrude"
            )
        return facets

    def measure_time_by(self, speed: float) -> None:
        """Count a time as the distance covered at `speed`, so that its unit decides nothing."""
        self.context.sizes = CellSizes(self.context.domain.mesh, speed)

    def late_error(self, squares: np.ndarray) -> float:
        """The relative error, given its squares by cell, were all times like the later half."""
        domain = self.context.domain
        geometry, middle = domain.mesh.geometry, domain.bounding_box[:, 0].mean()
        times = geometry.x[geometry.dofmaps[0][: len(squares)], 0].mean(axis=1)
        return float(np.sqrt(2 * domain.comm.allreduce(squares[times > middle].sum())))

    def integrals(self, *integrands: Expr) -> np.ndarray:
        """Over all of space-time."""
        mesh = self.context.domain.mesh
        measure = ufl.dx(mesh, degree=2 * self.context.degree)
        return integrate(mesh, [integrand * measure for integrand in integrands])

    def on(self, facets: np.ndarray, residual: Expr) -> Term:
        """The residual with the measure of `facets`."""
        return residual, facet_measure(self.context.domain, facets)

    def neumann_data(self) -> list[Expr]:
        """The normal flux that each Neumann condition asks for."""
        return [self._normal_flux(c.value, c.on.indices) for c in self.boundary.neumann]

    def _normal_flux(self, value: Data, facets: np.ndarray) -> Expr:
        flux = self.context.facet_data(value, "the Neumann value", facets, (), (self.dim,))
        return ufl.dot(flux, self._normal()[0]) if flux.ufl_shape else flux

    def neumann_residuals(self, weight: Expr, flux: Expr, data: list[Expr]) -> list[Term]:
        """weight (flux . n - data), since continuous elements cannot fix a normal part alone."""
        normal, share = self._normal()
        return [
            self.on(c.on.indices, weight * ufl.sqrt(share) * (ufl.dot(flux, normal) - value))
            for c, value in zip(self.boundary.neumann, data, strict=True)
        ]

    def robin_residuals(self, robin: list[Impedance], u: Expr, flux: Expr) -> list[Term]:
        """For the flux a grad u."""
        normal, share = self._normal()
        terms = (part.residual(u, ufl.dot(flux, normal)) for part in robin)
        return [(ufl.sqrt(share) * term, ds) for term, ds in terms]

    def _normal(self) -> tuple[Expr, Expr]:
        """The unit normal in space, and its share in the space-time normal (1 on a cylinder)."""
        normal = ufl.FacetNormal(self.context.domain.mesh)
        spatial = ufl.as_vector([normal[i + 1] for i in range(self.dim)])
        share = ufl.sqrt(ufl.dot(spatial, spatial))
        return spatial / share, share
