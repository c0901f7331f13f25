"""NumPy callables as piecewise polynomials, which forms can hold."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.data.callables import Shape, sample
from dolfinx_fosls.problems.forms.symbolic import Expr


def physical_points(domain: Domain, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The images (cells, points, d) of reference points."""
    return _images(domain, cells, barycentric(reference))


def in_cells(
    function: Callable[..., Any],
    domain: Domain,
    cells: np.ndarray,
    shapes: list[Shape],
    name: str,
    degree: int,
    *,
    closed: bool = False,
) -> fem.Function:
    """Interpolate by discontinuous polynomials on `cells`, zero elsewhere. Collective.

    The nodes lie inside the cells, so that jumps along facets and singular corners do no
    harm, unless `closed` asks for nodes on the facets too.
    """
    scalar = nodal_element(domain.dim, degree, closed)
    points = physical_points(domain, cells, scalar.basix_element.points)
    return _interpolants(function, domain, scalar, [(cells, points)], shapes, name)[0]


def on_facets(
    function: Callable[..., Any],
    domain: Domain,
    cells: np.ndarray,
    facets: np.ndarray,
    shapes: list[Shape],
    name: str,
    degree: int,
) -> Expr:
    """Interpolate for integrals over those `facets` that belong to `cells`. Collective.

    Only points inside the facets are asked, so the data may jump or blow up where facets meet.
    A cell may have several, so there is one interpolant for each of a cell's sides.
    """
    dim, topology = domain.dim, domain.mesh.topology
    topology.create_connectivity(dim, dim - 1)
    chosen = np.isin(topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[cells], facets)
    scalar = nodal_element(domain.dim, degree, closed=False)
    nodes = barycentric(scalar.basix_element.points)
    groups = []
    for side in range(dim + 1):
        having = cells[chosen[:, side]]
        groups.append((having, _images(domain, having, onto_side(nodes, side))))
    result, *others = _interpolants(function, domain, scalar, groups, shapes, name)
    normal = ufl.classes.ReferenceNormal(domain.mesh)
    for axis, interpolant in enumerate(others):
        result = ufl.conditional(ufl.lt(normal[axis], -0.5), interpolant, result)
    return result


def flatten_overshoots(function: fem.Function, lattice: np.ndarray, may_vanish: bool) -> None:
    """Take the mean in cells where a jump makes a coefficient's interpolant swing towards zero.

    One that `may_vanish` is flattened only where it swings clearly past zero.
    """
    space, shape = function.function_space, function.ufl_shape
    nodal = function.x.array.reshape(-1, *shape)
    samples = nodal[space.dofmap.list]
    if not np.isfinite(samples).all():
        return
    table = space.element.basix_element.tabulate(0, lattice)[0, :, :, 0]
    between = np.einsum("pi,ci...->cp...", table, samples)

    def lowest(values: np.ndarray) -> np.ndarray:
        return (np.linalg.eigvalsh(values)[..., 0] if shape else values).min(axis=1)

    for sign in (1, -1):
        at_nodes = lowest(sign * samples)
        floor = 0.01 * lowest(-sign * samples) if may_vanish else at_nodes / 2
        dives = (lowest(sign * between) < floor) & (at_nodes >= 0)
        nodal[space.dofmap.list[dives]] = samples[dives].mean(axis=1, keepdims=True)


def onto_side(nodes: np.ndarray, side: int) -> np.ndarray:
    """Project barycentric points onto a side; affinely, which keeps polynomials polynomial."""
    projected = nodes + nodes[:, [side]] / (nodes.shape[1] - 1)
    projected[:, side] = 0
    return projected


def barycentric(reference: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of reference points."""
    return np.column_stack([1 - reference.sum(axis=1), reference])


def _images(domain: Domain, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    geometry = domain.mesh.geometry
    return weights @ geometry.x[geometry.dofmaps[0][cells], : domain.dim]


def nodal_element(dim: int, degree: int, closed: bool) -> Any:
    """The interpolants' element, with nodes inside the cell or, if `closed`, on its facets too."""
    cell = "triangle" if dim == 2 else "tetrahedron"
    variant = basix.LagrangeVariant.gll_warped if closed else basix.LagrangeVariant.gl_centroid
    return basix.ufl.element("DG", cell, degree, lagrange_variant=variant)


def _interpolants(
    function: Callable[..., Any],
    domain: Domain,
    scalar: Any,
    groups: list[tuple[np.ndarray, np.ndarray]],
    shapes: list[Shape],
    name: str,
) -> list[fem.Function]:
    """A function for each (cells, points), with the values at the points as nodal values."""
    flat = [points.reshape(-1, domain.dim) for _, points in groups]
    points = flat[0] if len(flat) == 1 else np.concatenate(flat)
    with collective_errors(domain.comm, f"evaluating {name} (as UFL, then as NumPy code)"):
        values = sample(function, points, shapes, name) if len(points) else None
    index = -1 if values is None else shapes.index(values.shape[1:])
    shape = shapes[max(0, domain.comm.allreduce(index, op=MPI.MAX))]
    element = basix.ufl.blocked_element(scalar, shape) if shape else scalar
    space = function_space(domain.mesh, element)
    results = [new_function(space) for _ in groups]
    if values is not None:
        parts = np.split(values, np.cumsum([len(part) for part in flat])[:-1])
        for result, (cells, _), part in zip(results, groups, parts, strict=True):
            result.x.array.reshape(-1, *shape)[space.dofmap.list[cells].ravel()] = part
    return results
