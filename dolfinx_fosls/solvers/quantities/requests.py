"""What can be measured, and the integral that each request stands for on a mesh."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.boundary.locating import locate
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.data.sampling import barycentric, nodal_element
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates

_IN_CELL = 1e-9


@dataclass(frozen=True)
class Integral:
    """Of `weight` times a field, or times its normal part.

    Attributes:
        weight: It leaves out the density of the coordinates.
        measure: Where.
        density: That of the coordinates.
        facets: Those of the measure; None in cells.
        normal: To take the part along, if any.
    """

    weight: Expr
    measure: ufl.Measure
    density: Expr = 1
    facets: np.ndarray | None = None
    normal: Expr | None = None

    def integrand(self, field: Expr) -> Expr:
        """A scalar, vector or matrix."""
        part = field if self.normal is None else ufl.dot(field, self.normal)
        return self.density * self.weight * part

    def forms(self, field: Expr) -> list[ufl.Form]:
        """One for each component."""
        integrand = self.integrand(field)
        return [integrand[index] * self.measure for index in np.ndindex(integrand.ufl_shape)]


class Request(ABC):
    """A linear functional of one field."""

    field: str

    @abstractmethod
    def integral(self, discretization: Discretization, field: Expr) -> Integral:
        """For that field on this mesh. Collective."""

    def shift(self, discretization: Discretization, field: Expr) -> Any:
        """How much the value changes if the cells move onto a curved shape. Collective."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Flux(Request):
    """The integral of sigma n over a part of the boundary, with the outward normal n.

    For diffusion it is the heat that flows in. For elasticity and Stokes it is the force that
    acts on the body or the fluid there.

    Attributes:
        on: A name, a tag, a marker or a list of those; None for the whole boundary.
        field: Another field in place of sigma, such as "u" for the volume that a flow carries out.
    """

    on: Any = None
    _: KW_ONLY
    field: str = "sigma"

    def integral(self, discretization: Discretization, field: Expr) -> Integral:
        domain, facets = discretization.domain, _facets(discretization.context, self)
        normal = ufl.FacetNormal(domain.mesh)
        if discretization.problem.space_time:
            normal = ufl.as_vector([normal[axis] for axis in range(1, domain.dim)])
        if field.ufl_shape[-1:] != normal.ufl_shape:
            raise InputError(f"{self.field!r} is no vector or stress, so it has no flux")
        if any_rank(domain.comm, len(inner := np.setdiff1d(facets, domain.facets()))):
            _require_held(discretization, inner, self)
        density = _coordinates(discretization).density
        return Integral(1, facet_measure(domain, facets), density, facets, normal)


@dataclass(frozen=True, eq=False)
class Mean(Request):
    """The mean of a field over the domain, a region or a part of the boundary.

    Attributes:
        field: Its name.
        region: Cells: a name, a tag, a marker or a list of those.
        on: Facets instead, likewise.
    """

    field: str = "u"
    _: KW_ONLY
    region: Any = None
    on: Any = None

    def __post_init__(self) -> None:
        if self.region is not None and self.on is not None:
            raise InputError("a Mean takes region= or on=, not both")

    def integral(self, discretization: Discretization, field: Expr) -> Integral:
        context, coordinates = discretization.context, _coordinates(discretization)
        domain, density = context.domain, coordinates.density
        if self.on is not None:
            facets = _facets(context, self)
            ds = facet_measure(domain, facets)
            (area,) = integrate(domain.mesh, [context.number(1.0) * density * ds])
            if area <= 0:
                raise InputError(f"{self.on!r} lies on the axis, so it has no area for a mean")
            return Integral(context.number(1 / area), ds, density, facets)
        cells = domain.cells(self.region)
        volumes = context.sizes.volume * coordinates.cell_densities().mean(axis=1)
        volume = domain.comm.allreduce(volumes[cells[cells < len(volumes)]].sum())
        if not volume:
            raise InputError(f"the region {self.region!r} of the Mean holds no cell")
        return Integral(context.cellwise([(cells, np.array(1 / volume))]), ufl.dx, density)


@dataclass(frozen=True, eq=False)
class PointValue(Request):
    """The value of a field at a point. Where the field jumps, it is the mean over the cells there.

    Attributes:
        field: Its name.
        point: Its coordinates, with the time first in space-time.
    """

    field: str
    point: Any

    def integral(self, discretization: Discretization, field: Expr) -> Integral:
        """The weight is the polynomial on each cell whose moments are values at the point."""
        context, mesh = discretization.context, discretization.mesh
        cells, reference = self._place(context)
        element = nodal_element(context.dim, context.degree, closed=False)
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * context.degree)
        table = element.basix_element.tabulate(0, np.vstack([points, reference]))[0, ..., 0]
        at_points, at_place = np.split(table, [len(points)])
        mass = at_points.T * (weights / weights.sum()) @ at_points
        share = context.sizes.volume[cells, None] * mesh.comm.allreduce(len(cells))
        weight = new_function(function_space(mesh, element))
        dofs = weight.function_space.dofmap.list[cells]
        weight.x.array[dofs] = np.linalg.solve(mass, at_place.T).T / share
        weight.x.scatter_forward()
        return Integral(weight, ufl.dx)

    def shift(self, discretization: Discretization, field: Expr) -> Any:
        domain = discretization.domain
        if domain.gaps is None:
            return 0.0
        cells, _ = self._place(discretization.context)
        distance = domain.comm.allreduce(domain.gaps.distance[cells].max(initial=0), op=MPI.MAX)
        slopes = integrate(domain.mesh, self.integral(discretization, field).forms(ufl.grad(field)))
        return distance * np.linalg.norm(slopes.reshape(*field.ufl_shape, -1), axis=-1)

    def _place(self, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """The owned cells that hold the point, and its reference coordinates in them."""
        domain, sizes = context.domain, context.sizes
        try:
            point = np.array(self.point, dtype=float).reshape(context.dim)
        except (TypeError, ValueError):
            raise InputError(f"a point here has {context.dim} numbers: {self.point!r}") from None
        origins = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0][: sizes.count, 0]]
        reference = np.einsum(
            "idc,cd->ci", sizes.inverse_jacobian, point - origins[:, : len(point)]
        )
        depth = barycentric(reference).min(axis=1)
        # A point of a curved boundary may lie between a cell and the true shape.
        gaps = domain.gaps
        allowed = _IN_CELL + (1.1 * gaps.distance / sizes.height if gaps else 0)
        depth = np.where(depth >= -allowed, np.minimum(depth, 0), -np.inf)
        best = domain.comm.allreduce(depth.max(initial=-np.inf), op=MPI.MAX)
        if best == -np.inf:
            raise InputError(f"the point {tuple(point.tolist())} lies outside the mesh")
        cells = np.flatnonzero(depth >= best - _IN_CELL)
        return cells, reference[cells]


def checked_request(request: Any, name: str) -> Request:
    """Refuse what cannot be measured."""
    if not isinstance(request, Request):
        raise InputError(
            f"{name} must be a fosls.Flux, fosls.Mean or fosls.PointValue, got {request!r}"
        )
    return request


def _coordinates(discretization: Discretization) -> Coordinates:
    return Coordinates(discretization.context, discretization.formulation.axisymmetric)


def _facets(context: Context, request: Flux | Mean) -> np.ndarray:
    domain, on = context.domain, request.on
    facets = domain.facets() if on is None else domain.entities(on, dim=domain.dim - 1)[1]
    if not any_rank(context.domain.comm, len(facets)):
        raise InputError(f"the {type(request).__name__} on {request.on!r} selects no facet")
    return facets


def _require_held(discretization: Discretization, inner: np.ndarray, request: Flux) -> None:
    """Both sides of an inner facet count, which cancel unless a condition takes up the flux."""
    domain, kind = discretization.domain, discretization.formulation.fields.get("u")
    for condition in locate(kind.bcs, domain, domain.facets(), anywhere=True) if kind else ():
        inner = np.setdiff1d(inner, condition.on.indices)
    if any_rank(domain.comm, len(inner)):
        raise InputError(
            f"{request.on!r} holds inner facets, which have no outward normal; a Flux needs the "
            "boundary, or facets with a Dirichlet value"
        )
