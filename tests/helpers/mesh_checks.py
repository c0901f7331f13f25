"""Meshes to test on, and their properties computed from coordinates alone."""

import itertools
import math

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.spatial import Delaunay

from dolfinx_fosls.mesh.arrays import domain_from_arrays

WORLD = MPI.COMM_WORLD


def unstructured(dim, comm=WORLD, seed=0, size=None):
    """A Delaunay mesh of random points in the unit cube, with overlapping and inner groups."""
    rng = np.random.default_rng(seed)
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=dim)))
    corners += rng.uniform(-0.05, 0.05, corners.shape)
    points = np.vstack([corners, rng.uniform(0.15, 0.85, (size or 36 // dim, dim))])
    cells = Delaunay(points).simplices
    sides = np.concatenate([np.delete(cells, i, axis=1) for i in range(dim + 1)])
    facets, count = np.unique(np.sort(sides, axis=1), axis=0, return_counts=True)
    centres, outer = points[cells].mean(axis=1), facets[count == 1]
    regions = [
        (1, "west", np.flatnonzero(centres[:, 0] < 0.5)),
        (7, "south", np.flatnonzero(centres[:, 1] < 0.5)),
    ]
    parts = [(0, "wall", outer[1:]), (2, None, outer[:2]), (5, "inner", facets[count == 2][::3])]
    return domain_from_arrays(comm, points, cells, regions, parts)


def owned(domain, dim=None):
    """Local indices of the owned cells, or entities of another dimension."""
    count = domain.mesh.topology.index_map(domain.dim if dim is None else dim).size_local
    return np.arange(count, dtype=np.int32)


def corners(domain, entities=None, dim=None):
    """Vertex coordinates (n, dim + 1, d) of the owned among `entities`, cells by default."""
    dim = domain.dim if dim is None else dim
    mine = owned(domain, dim)
    mine = mine if entities is None else mine[np.isin(mine, entities)]
    domain.mesh.topology.create_connectivity(dim, domain.dim)
    nodes = dolfinx.mesh.entities_to_geometry(domain.mesh, dim, mine).reshape(-1, dim + 1)
    return domain.mesh.geometry.x[nodes][:, :, : domain.dim]


def volumes(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    singular_values = np.linalg.svd(edges, compute_uv=False)
    return singular_values.prod(axis=1) / math.factorial(edges.shape[1])


def measure(domain, entities=None, dim=None):
    return domain.comm.allreduce(volumes(corners(domain, entities, dim)).sum())


def facet_measure(domain, on=None):
    return measure(domain, domain.facets(on), domain.dim - 1)


def group_measures(domain):
    """The measures of the domain, its boundary and every group, by number and by name."""
    cells = [None, *domain.cell_numbers, *domain.cell_names]
    facets = [None, *domain.facet_numbers, *domain.facet_names]
    return {("cell", key): measure(domain, domain.cells(key)) for key in cells} | {
        ("facet", key): facet_measure(domain, key) for key in facets
    }


def all_corners(domain):
    """The cells of all ranks, in the global order."""
    return np.concatenate(domain.comm.allgather(corners(domain)))


def cell_set(domain):
    return {frozenset(map(tuple, cell)) for cell in all_corners(domain).tolist()}


def worst_shape(domain):
    """The largest h^d / volume."""
    cells = all_corners(domain)
    diameters = np.linalg.norm(cells[:, :, None] - cells[:, None], axis=-1).max(axis=(1, 2))
    return (diameters**domain.dim / volumes(cells)).max()


def random_marks(domain, fraction, seed=0):
    """Owned cells that look random but depend on position alone, and so not on the ranks."""
    centres = np.sort(corners(domain), axis=1).sum(axis=1)
    noise = np.sin(centres @ [1234.5, 2711.3, 3917.1][: domain.dim] + seed) * 1000 % 1
    return np.flatnonzero(noise < fraction)


def cells_at(domain, point):
    """The owned cells that have `point` as a vertex."""
    return np.flatnonzero((corners(domain) == point).all(axis=2).any(axis=1))


def locate(cells, points):
    """For each point the cell that it lies deepest in, and its least barycentric coordinate."""
    inverse = np.linalg.inv(cells[:, 1:] - cells[:, :1])
    local = np.einsum("pcd,cde->pce", points[:, None] - cells[:, 0], inverse)
    depth = np.minimum(local.min(axis=2), 1 - local.sum(axis=2))
    return depth.argmax(axis=1), depth.max(axis=1)
