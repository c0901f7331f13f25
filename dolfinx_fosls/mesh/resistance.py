"""A guaranteed bound on a function's mean in a cell, by the energy along a path to the boundary.

For a facet F of a cell K with the opposite vertex P, the divergence theorem gives

    mean_F v - mean_K v = int_K (x - P) . grad v / (d |K|).

So crossing K between two facets changes the mean by at most the root of
|P_1 - P_2|^2 / (d^2 |K| a_K) times the energy norm on K, and by Cauchy-Schwarz these costs add
up along a path, like resistances in series.
"""

from itertools import combinations, pairwise, permutations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.domain import Domain, cell_facets
from dolfinx_fosls.mesh.exchange import Route
from dolfinx_fosls.mesh.groups import num_local
from dolfinx_fosls.mesh.sizes import measures

type _Pairs = dict[tuple[int, int], np.ndarray]

# Paths of equal cost differ by rounding, which is not worth another round between the ranks.
_ROUNDING = 1e-12


def path_resistance(
    domain: Domain, facets: np.ndarray, conductivity: np.ndarray, contact: np.ndarray | float = 0.0
) -> np.ndarray:
    """R_K with |mean_K v| <= sqrt(R_K) ||a^(1/2) grad v|| if v vanishes on `facets`. Collective.

    Args:
        domain: The mesh.
        facets: Local indices.
        conductivity: A positive lower bound of a on each local cell; ghosts are not read.
        contact: For a v that does not vanish on the facets, the resistance of each: its mean
            there is at most the root of this times the facet's own part of the energy norm.

    Returns:
        R_K for each owned cell; infinite in a part of the mesh that has none of `facets`.
    """
    mesh, dim = domain.mesh, domain.dim
    owned = mesh.topology.index_map(dim).size_local
    sides = np.ascontiguousarray(cell_facets(mesh)[:owned].T)
    corners = mesh.geometry.x.T[:dim].take(mesh.geometry.dofmaps[0][:owned].T, axis=1)
    unit = 1 / (dim**2 * measures(corners) * conductivity[:owned])
    squares: _Pairs = {}
    for i, j in combinations(range(dim + 1), 2):
        edge = corners[:, i] - corners[:, j]
        squares[i, j] = squares[j, i] = _dot(edge, edge)

    start = np.full(num_local(mesh, dim - 1), np.inf)
    start[facets] = contact
    graph = _graph(len(start), sides, squares, unit * _revisit_factor(corners, squares))
    distance = _distances(domain, graph, start)

    # The path to a cell's nearest facet does not cross that cell, so the last step just adds.
    # It costs the mean of |x - P|^2. Taking the worst P keeps ties between facets harmless.
    spokes = np.max([sum(squares[i, j] for j in _others(i, dim)) for i in range(dim + 1)], axis=0)
    edges = sum(squares[pair] for pair in combinations(range(dim + 1), 2))
    last_step = unit * (spokes - edges / (dim + 2)) / (dim + 1)
    return distance.take(sides).min(axis=0) + last_step


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ic,ic->c", a, b)


def _others(corner: int, dim: int) -> list[int]:
    return [other for other in range(dim + 1) if other != corner]


def _revisit_factor(corners: np.ndarray, squares: _Pairs) -> np.ndarray:
    """By how much a cell's costs must grow to hold for a path that takes several steps in it.

    Such steps draw on the same energy, so they cost the square of their sum, which at an obtuse
    angle exceeds the sum of their squares. The factor is between 1 and d.
    """
    dim = len(corners)
    factor = np.ones(corners.shape[-1])
    for length in range(3, dim + 2):
        for walk in permutations(range(dim + 1), length):
            if walk[0] < walk[-1]:
                steps = sum(squares[step] for step in pairwise(walk))
                np.maximum(factor, squares[walk[0], walk[-1]] / steps, out=factor)
    if dim == 3:  # A path may also leave a tetrahedron and come back through its other two faces.
        for i, j, k, m in [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)]:
            overlap = np.abs(_dot(corners[:, i] - corners[:, j], corners[:, k] - corners[:, m]))
            np.maximum(factor, 1 + 2 * overlap / (squares[i, j] + squares[k, m]), out=factor)
    return factor


def _graph(
    count: int, sides: np.ndarray, squares: _Pairs, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each facet's neighbours in its two cells and their costs; itself where a cell is missing."""
    dim, cells = len(sides) - 1, np.arange(sides.shape[1], dtype=np.int32)
    one_cell = np.empty(count, np.int32)
    one_cell[sides] = cells
    targets = np.repeat(np.arange(count, dtype=np.int32), 2 * dim)
    costs = np.ones(len(targets))
    for i, side in enumerate(sides):
        slots = dim * (2 * side.astype(np.intp) + (one_cell.take(side) != cells))
        for column, j in enumerate(_others(i, dim)):
            targets[column:][slots] = sides[j]
            costs[column:][slots] = unit * squares[i, j]
    return targets.reshape(count, 2 * dim), costs.reshape(count, 2 * dim)


def _distances(
    domain: Domain, graph: tuple[np.ndarray, np.ndarray], start: np.ndarray
) -> np.ndarray:
    """Search on each rank, and again from the facets that other ranks have reached cheaper."""
    index_map = domain.mesh.topology.index_map(domain.dim - 1)
    route, owned = Route(domain.comm, index_map.owners), index_map.size_local
    ghosted = route.send(index_map.ghosts) - index_map.local_range[0]
    distance, offered = np.full(len(start), np.inf), start
    while True:
        np.minimum.at(offered, ghosted, route.send(offered[owned:]))
        offered[owned:] = route.reply(offered[ghosted])
        seeds = np.flatnonzero(offered < (1 - _ROUNDING) * distance)
        if not any_rank(domain.comm, len(seeds)):
            return distance
        if len(seeds):
            np.minimum(distance, _search(*graph, seeds, offered[seeds]), out=distance)
        offered = distance.copy()


def _search(
    targets: np.ndarray, costs: np.ndarray, seeds: np.ndarray, head_start: np.ndarray
) -> np.ndarray:
    """Dijkstra's search from one more node, which reaches `seeds` at the costs `head_start`."""
    count, width = targets.shape
    offsets = np.arange(count + 2, dtype=np.int32) * width
    offsets[-1] = targets.size + len(seeds)
    links = np.append(costs, head_start), np.append(targets, seeds.astype(np.int32)), offsets
    return dijkstra(csr_array(links, shape=(count + 1, count + 1)), indices=count)[:count]
