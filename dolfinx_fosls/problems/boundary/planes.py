"""The geometry of boundary facets, and their sorting into planes."""

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.problems.boundary.locating import Facets

PARALLEL = 2e-3
"""Directions that differ by less are the same; mesh files round their coordinates."""

# Facets that meet at a smaller angle stand for a curved surface.
_LEAST_CORNER = np.radians(50)
_MOST_PLANES = 60


@dataclass(frozen=True)
class Sides:
    """Facets as sides of cells; an inner facet occurs once for each of its cells.

    Attributes:
        cells: Local numbers.
        places: The facet's number in its cell.
        facets: Local numbers.
        corners: (side, vertex, axis).
        normals: Outward, of unit length.
        areas: Lengths in 2D.
    """

    cells: np.ndarray
    places: np.ndarray
    facets: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    areas: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Sides":
        return Sides(*(array[chosen] for array in vars(self).values()))


def sides_of(domain: Domain, facets: np.ndarray, *, owned: bool = False) -> Sides:
    """Of all local cells, or of the owned ones."""
    mesh, dim = domain.mesh, domain.dim
    table = cell_facets(mesh)[: mesh.topology.index_map(dim).size_local if owned else None]
    cells, places = np.nonzero(np.isin(table, facets))
    points = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dim]
    is_opposite = np.arange(dim + 1) == places[:, None]
    corners = points[~is_opposite].reshape(-1, dim, dim)
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if dim == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2
    areas = np.linalg.norm(normals, axis=1)
    outward = np.sign(np.einsum("ij,ij->i", normals, corners[:, 0] - points[is_opposite]))
    normals *= (outward / areas)[:, None]
    return Sides(cells, places, table[cells, places], corners, normals, areas)


def facet_dofs(space: fem.FunctionSpace, sides: Sides) -> np.ndarray:
    """Those of a space in H(div) on each side, row after row."""
    dim, layout = space.mesh.topology.dim, space.dofmap.dof_layout
    table = np.array([layout.entity_dofs(dim - 1, place) for place in range(dim + 1)])
    return space.dofmap.list[sides.cells[:, None], table[sides.places]]


def flat_parts(domain: Domain, place: Facets) -> list[tuple[np.ndarray, np.ndarray]]:
    """Boundary facets by their outward normal, as (facets, normal). Refuses curves. Collective."""
    comm, sides = domain.comm, sides_of(domain, place.indices)
    is_owned = sides.cells < domain.mesh.topology.index_map(domain.dim).size_local
    remaining = np.ones(len(sides.cells), dtype=bool)
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        # The largest facet has the least rounding in its normal.
        areas = sides.areas * remaining
        best = (areas.max(), *sides.normals[areas.argmax()]) if remaining.any() else (0.0,)
        area, *direction = max(comm.allgather(best))
        if not area:
            break
        if len(parts) == _MOST_PLANES:
            raise _curved(place)
        chosen = remaining & (np.linalg.norm(sides.normals - direction, axis=1) < PARALLEL)
        normal = comm.allreduce((sides.areas * chosen * is_owned) @ sides.normals)
        normal[np.abs(normal) < 1e-8 * np.abs(normal).max()] = 0
        parts.append((np.sort(sides.facets[chosen]), normal / np.linalg.norm(normal)))
        remaining &= ~chosen
    if len(parts) > 1:
        touched = np.column_stack([_vertices(domain, facets) for facets, _ in parts])
        meets = comm.allreduce(touched.T @ touched, op=MPI.SUM) > 0
        for i, j in combinations(range(len(parts)), 2):
            if meets[i, j] and parts[i][1] @ parts[j][1] > np.cos(_LEAST_CORNER):
                raise _curved(place)
    return sorted(parts, key=lambda part: tuple(part[1].round(6)))


def complement(directions: np.ndarray) -> np.ndarray:
    """Orthonormal rows that are perpendicular to all given ones; axes where that is possible."""
    dim = directions.shape[1]
    values, vectors = np.linalg.eigh(directions.T @ directions)
    rows = vectors.T[values < PARALLEL**2]
    is_unused = ~directions.any(axis=0)
    return np.eye(dim)[is_unused] if is_unused.sum() == len(rows) else rows


def _vertices(domain: Domain, facets: np.ndarray) -> np.ndarray:
    """Positive at the owned vertices of any rank's facets."""
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dim - 1, 0)
    marks = la.vector(topology.index_map(0))
    marks.array[topology.connectivity(domain.dim - 1, 0).array.reshape(-1, domain.dim)[facets]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: topology.index_map(0).size_local].copy()


def _curved(place: Facets) -> UnsupportedError:
    return UnsupportedError(
        f"{place.origin} needs flat parts, but this one is curved, and holding it facet by facet "
        "would clamp it; if it is made of planes that meet at less than 50 degrees, give each "
        "a condition of its own"
    )
