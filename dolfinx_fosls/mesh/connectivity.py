"""The connected parts of a distributed mesh."""

from itertools import combinations

import numpy as np

from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.cells.simplices import components


def label_parts(domain: Domain, walls: np.ndarray | None = None) -> tuple[int, np.ndarray]:
    """The number of parts (cells joined through facets) and each local facet's part. Collective.

    The facets `walls` join nothing, and have the label -1 unless they surround a cell.
    """
    topology, comm = domain.mesh.topology, domain.comm
    topology.create_connectivity(domain.dim, domain.dim - 1)
    topology.create_connectivity(domain.dim - 1, domain.dim)
    index_map = topology.index_map(domain.dim - 1)
    size = index_map.size_local + index_map.num_ghosts
    facets = topology.connectivity(domain.dim, domain.dim - 1).array.reshape(-1, domain.dim + 1)
    if walls is not None:
        is_wall = np.isin(facets, walls)
        open_side = np.take_along_axis(facets, is_wall.argmin(axis=1)[:, None], axis=1)
        facets = np.where(is_wall, open_side, facets)
    count, labels = components(np.repeat(facets[:, 0], domain.dim), facets[:, 1:].ravel(), size)

    # Only the facets between ranks travel; they join the ranks' local parts.
    counts = comm.allgather(count)
    labels = labels + sum(counts[: comm.rank])
    shared = np.asarray(topology.interprocess_facets(), dtype=np.int32)
    pairs = np.column_stack([index_map.local_to_global(shared), labels[shared]])
    pairs = np.concatenate(comm.allgather(pairs))
    _, first, same = np.unique(pairs[:, 0], return_index=True, return_inverse=True)
    count, merged = components(pairs[:, 1], pairs[first[same], 1], sum(counts))
    if walls is None:
        return count, merged[labels]
    used = np.unique(comm.allreduce(np.unique(merged[labels[facets]]).tolist()))
    numbers = np.full(count, -1)
    numbers[used] = np.arange(len(used))
    return len(used), numbers[merged[labels]]


def every_part_touches(domain: Domain, facets: np.ndarray, walls: np.ndarray | None = None) -> bool:
    """Whether each part has one of `facets`. Collective."""
    count, labels = label_parts(domain, walls)
    return len(set(domain.comm.allreduce(np.unique(labels[facets]).tolist()))) == count


def is_simple_patch(domain: Domain, facets: np.ndarray) -> bool:
    """Whether boundary `facets` hang together and form a disc, or a sphere. Collective."""
    topology, dim = domain.mesh.topology, domain.dim
    topology.create_connectivity(dim - 1, 0)
    owned = facets[facets < topology.index_map(dim - 1).size_local]
    corners = topology.connectivity(dim - 1, 0).array.reshape(-1, dim)[owned]
    corners = np.concatenate(
        domain.comm.allgather(topology.index_map(0).local_to_global(corners.ravel()))
    )
    vertices, corners = np.unique(corners, return_inverse=True)
    corners = np.sort(corners.reshape(-1, dim), axis=1)
    first, second = corners[:, list(combinations(range(dim), 2))].reshape(-1, 2).T
    if components(first, second, len(vertices))[0] != 1:
        return False
    edges = len(np.unique(first * len(vertices) + second))
    return dim == 2 or len(vertices) - edges + len(corners) >= 1
