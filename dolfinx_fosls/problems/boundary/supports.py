"""Supports at points and along edges, and the way in which their reactions enter the body.

The stress of a concentrated force is not in H(div). So each vertex or edge of a support gets one
facet beside it, whose traction may differ from its data by the polynomial that does the same work
as such a force on all polynomials of that degree. Forces and moments then balance exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems.boundary.kinds import Condition
from dolfinx_fosls.problems.boundary.locating import Facets, Support
from dolfinx_fosls.problems.boundary.planes import PARALLEL, Sides, facet_dofs, sides_of
from dolfinx_fosls.problems.boundary.ties import Ties


@dataclass(frozen=True, eq=False, kw_only=True)
class Bearing(Facets):
    """The facets that take up a support's force in one direction; one may occur twice.

    Attributes:
        corners: (facet, corner, axis) of the vertex or edge on which the force acts.
    """

    corners: np.ndarray

    def sides(self, domain: Domain) -> Sides:
        """One for each of the `indices`."""
        sides = sides_of(domain, self.indices)
        order = np.argsort(sides.facets)
        return sides[order[np.searchsorted(sides.facets[order], self.indices)]]


class Reaction(Condition):
    """Frees the flux on a `Bearing`."""


def reactions(
    domain: Domain, support: Support, held: Sequence[Condition], elsewhere: np.ndarray
) -> Iterator[Reaction]:
    """One for each direction of a support. Collective.

    Args:
        domain: Its mesh.
        support: The vertices or edges.
        held: The conditions on u over facets, which take the force themselves where they can.
        elsewhere: Facets that can take no force.
    """
    mesh, dim, topology = domain.mesh, domain.dim, domain.mesh.topology
    facets = np.setdiff1d(np.union1d(domain.facets(), _facets(held)), elsewhere)
    topology.create_connectivity(dim - 1, support.dim)
    topology.create_connectivity(support.dim, dim)
    around = topology.connectivity(dim - 1, support.dim).array.reshape(-1, dim)
    sides = sides_of(domain, facets[np.isin(around[facets], support.entities).any(axis=1)])
    side, place = np.nonzero(np.isin(around[sides.facets], support.entities))
    entities, facets = around[sides.facets[side], place], sides.facets[side]
    corners = mesh.geometry.x[entities_to_geometry(mesh, support.dim, entities).ravel(), :dim]
    corners = corners.reshape(-1, support.dim + 1, dim)
    entity_numbers = topology.index_map(support.dim).local_to_global(entities)
    facet_numbers = topology.index_map(dim - 1).local_to_global(facets.astype(np.int32))
    # By geometry alone, for the same choice on any number of ranks and in mirror images.
    middles = sides.corners[side].mean(axis=1) - domain.bounding_box.mean(axis=0)
    merits = np.column_stack([middles, (middles**2).sum(axis=1), sides.areas[side]])
    count = domain.comm.allreduce(
        int((support.entities < topology.index_map(support.dim).size_local).sum())
    )
    for direction in np.eye(dim) if support.directions is None else support.directions:
        holds = np.isin(facets, _facets([c for c in held if _holds(c.on, direction)]))
        table = np.column_stack([merits.astype(np.float32), holds, entity_numbers, facet_numbers])
        table = np.concatenate(domain.comm.allgather(table))
        table = table[np.lexsort(table[:, :-1].T)[::-1]]
        best = table[np.unique(table[:, -2], return_index=True)[1], -2:].astype(np.int64)
        if len(best) < count:
            raise InputError(
                f"{support.origin} lies inside the body, or on a Robin part alone, where a point "
                "or an edge cannot pass on a force; put the support on the free boundary"
            )
        chosen = ~holds & (best[np.searchsorted(best[:, 0], entity_numbers), 1] == facet_numbers)
        bearing = Bearing(facets[chosen], direction[None], support.origin, corners=corners[chosen])
        yield Reaction(0.0, bearing)


def _facets(conditions: Sequence[Condition]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *(c.on.indices for c in conditions)])


def _holds(place: Facets, direction: np.ndarray) -> bool:
    rows = place.directions
    return rows is None or np.linalg.norm(direction - rows.T @ rows @ direction) < PARALLEL


def release(
    domain: Domain, space: fem.FunctionSpace, ties: Ties, bearings: Sequence[Bearing]
) -> tuple[Ties, Ties]:
    """Split the ties of a stress into those that remain, and those that reactions lift."""
    domain.mesh.topology.create_entity_permutations()
    squares = np.zeros_like(ties.held)
    for bearing in bearings:
        assert bearing.directions is not None
        sides = bearing.sides(domain)
        first = facet_dofs(space, sides)[:, 0]
        # Where other conditions hold all of u between them, the traction is free already.
        is_tied = np.isin(first, ties.dofs[:, 0])
        blocks = np.searchsorted(ties.dofs[:, 0], first[is_tied])
        forces = np.kron(bearing.directions, _unit_forces(space, sides, bearing.corners)[is_tied])
        forces = forces @ ties.held[blocks]
        np.add.at(squares, blocks, forces.swapaxes(1, 2) @ forces)
    blocks = np.flatnonzero(squares.any(axis=(1, 2)))
    values, vectors = np.linalg.eigh(squares[blocks])
    lifted = (vectors * (values > PARALLEL**2)[:, None]) @ vectors.swapaxes(1, 2)
    data = np.einsum("bij,bj->bi", lifted, ties.values[blocks])
    held, values = ties.held.copy(), ties.values.copy()
    held[blocks] -= lifted
    values[blocks] -= data
    return Ties(ties.dofs, held, values), Ties(ties.dofs[blocks], lifted, data)


def _unit_forces(space: fem.FunctionSpace, sides: Sides, corners: np.ndarray) -> np.ndarray:
    """Normalised `point_forces` at enough points between the corners to span all of them."""
    element = space.ufl_element().sub_elements[0].basix_element
    degree = element.degree - (element.family == basix.ElementFamily.RT)
    steps = combinations_with_replacement(np.eye(corners.shape[1]), max(degree, 1))
    forces = point_forces(space, sides, np.array([np.mean(s, axis=0) for s in steps]) @ corners)
    return forces / np.linalg.norm(forces, axis=2, keepdims=True)


def point_forces(space: fem.FunctionSpace, sides: Sides, points: np.ndarray) -> np.ndarray:
    """(side, point, dof): a row's tractions that do the work of a unit force at each point.

    The functions' normal parts are orthonormal on the facet up to a factor, and the first is
    constant. So the coefficients are their values at the point.
    """
    element, geometry = space.ufl_element().sub_elements[0].basix_element, space.mesh.geometry
    dim = geometry.dim
    vertices = geometry.x[geometry.dofmaps[0][sides.cells], :dim]
    edges = vertices[:, 1:] - vertices[:, :1]
    reference = (points - vertices[:, :1]) @ np.linalg.inv(edges)
    on_facets = np.array(element.entity_dofs[dim - 1])
    if not len(points):
        return np.zeros((0, points.shape[1], on_facets.shape[1]))
    table = element.tabulate(0, reference.reshape(-1, dim)).reshape(*points.shape[:2], -1, dim)
    normals = np.vstack([np.ones(dim), -np.eye(dim)])[sides.places]
    traces = np.einsum("spid,sd->spi", table, normals)
    orientations = space.mesh.topology.get_cell_permutation_info()[sides.cells]
    for orientation in np.unique(orientations):
        transformation = np.eye(element.dim)
        element.T_apply(transformation.ravel(), element.dim, int(orientation))
        traces[orientations == orientation] @= transformation.T
    traces = np.take_along_axis(traces, on_facets[sides.places][:, None], axis=2)
    return (dim - 1) * np.sign(np.linalg.det(edges))[:, None, None] * traces / traces[..., :1] ** 2
