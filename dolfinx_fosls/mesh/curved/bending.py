"""Bending inner edges along with the walls, where cells are thinner than the gap.

In a boundary layer or a thin shell, a wall that bulges alone would cross the edges beside it.
"""

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.curved.nodes import Nodes
from dolfinx_fosls.mesh.curved.untangling import SQUEEZED, signed_volumes, volume_slopes
from dolfinx_fosls.mesh.patch import Patch, edge_numbers, edges
from dolfinx_fosls.mesh.sizes import CellSizes

# Shares of a cell's natural volume, as in `untangling`.
_ROOMY, _FOLDED = 0.4, 0.05
_THIN, _RINGS = 0.1, 2
_ITERATIONS, _TOLERANCE = 1000, 1e-9


def inner_bulges(mesh: dolfinx.mesh.Mesh, data: dict[str, np.ndarray]) -> np.ndarray:
    """The cells' bulges, with inner edges bent only where a cell needs that. Collective."""
    nodes = Nodes(mesh, data)
    lines, free = nodes.of_cells[:, nodes.dim + 1 :], ~nodes.bound()
    free[: nodes.num_vertices] = False
    bulges = nodes.offsets - nodes.linear(nodes.offsets)

    def cramped(changed: np.ndarray, bulges: np.ndarray) -> np.ndarray:
        """The free edges of the cells, at changed edges, that these bulges leave little room."""
        rows = np.flatnonzero(changed.take(lines).any(axis=1))
        corners = nodes.points[nodes.cells[rows]]
        shares = _shares(corners, data["lags"][rows], bulges[lines[rows]], data["volumes"][rows])
        helps = _has_free_edge(free[lines[rows]], nodes.dim)
        found = np.zeros(nodes.count, bool)
        found[lines[rows[(helps & (shares < _ROOMY)).any(axis=1)]]] = True
        return nodes.combined(found, np.maximum) & free

    bent = nodes.combined(bulges.any(axis=1), np.maximum)
    in_the_way = cramped(bent & ~free, bulges) & ~bent
    if any_rank(nodes.comm, in_the_way.any()):
        bulges += _harmonic(nodes, bulges, _nearby(nodes, in_the_way) & free & ~bent)
    kept = changed = ~free
    while any_rank(nodes.comm, changed.any()):
        changed = cramped(changed, bulges * kept[:, None]) & ~kept
        kept = kept | changed
    return (bulges * kept[:, None]).take(lines, axis=0)


def cut_first(mesh: dolfinx.mesh.Mesh, data: dict[str, np.ndarray]) -> np.ndarray:
    """Whether each cell's edges should be bisected before longer ones. Collective.

    A corner whose edges all lie in one smooth wall flattens, and bisection may keep it whole for
    ever. Cutting the inner edge opposite it first parts it.
    """
    nodes = Nodes(mesh, data)
    lines, free = nodes.of_cells[:, nodes.dim + 1 :], ~nodes.bound()
    shares = _shares(nodes.points[nodes.cells], data["lags"], data["bulges"], data["volumes"])
    flattens = (shares < _ROOMY) & ~_has_free_edge(free[lines], nodes.dim)
    found = np.zeros(nodes.count, bool)
    found[lines[flattens.any(axis=1)]] = True
    return (nodes.combined(found, np.maximum) & free)[lines]


def too_coarse(patch: Patch) -> np.ndarray:
    """Whether moving its vertices would squeeze each cell only because its edges stay straight."""
    data, result = patch.data, np.zeros(len(patch.cells), bool)
    rows = np.flatnonzero(data["lags"].any(axis=(1, 2)))
    corners, lags, volumes = (
        patch.points[patch.cells[rows]],
        data["lags"][rows],
        data["volumes"][rows],
    )
    straight = signed_volumes(corners + lags) / np.copysign(volumes, signed_volumes(corners))
    bent = _shares(corners, lags, data["bulges"][rows], volumes).min(axis=1)
    result[rows] = (bent > _FOLDED) & (straight < np.minimum(SQUEEZED, bent / 2))
    return result


def _has_free_edge(free: np.ndarray, dim: int) -> np.ndarray:
    """At each vertex of each cell, given which of its edges are free."""
    return np.pad(free, ((0, 0), (0, 1)))[:, edge_numbers(dim)].any(axis=2)


def _shares(
    corners: np.ndarray, lags: np.ndarray, bulges: np.ndarray, volumes: np.ndarray
) -> np.ndarray:
    """The Jacobian of each displaced cell at its vertices, over the natural one."""
    dim, moved = corners.shape[2], corners + lags
    # Row v: the vertex v itself, and from there along the tangents of its edges.
    bends = np.pad(bulges, ((0, 0), (0, 1), (0, 0)))[:, edge_numbers(dim)]
    tangent = signed_volumes(moved[:, None] + 4 * bends)
    return tangent / np.copysign(volumes, signed_volumes(corners))[:, None]


def _nearby(nodes: Nodes, found: np.ndarray) -> np.ndarray:
    """The edges within a few cells of those found, not counting thin cells."""
    lines, sizes = nodes.of_cells[:, nodes.dim + 1 :], CellSizes(nodes.mesh)
    thin, rings, count = lines[sizes.height < _THIN * sizes.diameter], 0, None
    while rings < _RINGS:
        before, count = count, nodes.comm.allreduce(int(found.sum()))
        crossed, rings = (lines, rings + 1) if count == before else (thin, rings)
        found[crossed[found.take(crossed).any(axis=1)]] = True
        nodes.combined(found, np.maximum)
    return found


def _harmonic(nodes: Nodes, bulges: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Bulges of the free edges that give the displacement the least gradient.

    That is nearly constant across thin cells. Conjugate gradients need about as many steps as
    there are layers of those.
    """
    rows = np.flatnonzero(free.take(nodes.of_cells).any(axis=1))
    lines, stiffness = (
        nodes.of_cells[rows, nodes.dim + 1 :],
        _stiffness(nodes.points[nodes.cells[rows]]),
    )
    freedom, owned = nodes.freedom(free), nodes.owned()

    def summed(values: np.ndarray) -> np.ndarray:
        columns = values.reshape(lines.size, values.shape[2]).T
        sums = [np.bincount(lines.ravel(), column, nodes.count) for column in columns]
        return nodes.combined(np.column_stack(sums).astype(float), np.add)

    def forces(values: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", freedom, summed(stiffness @ values.take(lines, axis=0)))

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return float(nodes.comm.allreduce(np.einsum("n,ni,ni->", owned, a, b)))

    diagonal = summed(np.einsum("cii->ci", stiffness)[:, :, None])
    diagonal[diagonal == 0] = 1  # where nothing moves
    result, residual = np.zeros_like(bulges), -forces(bulges)
    direction = residual / diagonal
    first = size = dot(residual, direction)
    for _ in range(_ITERATIONS):
        if size <= _TOLERANCE**2 * first:
            break
        response = forces(direction)
        step = size / dot(direction, response)
        result += step * direction
        residual -= step * response
        previous, size = size, dot(residual, residual / diagonal)
        direction = residual / diagonal + size / previous * direction
    return result


def _stiffness(corners: np.ndarray) -> np.ndarray:
    """Up to a factor, the products of the gradients of each cell's edge bubbles."""
    dim, slopes = corners.shape[2], volume_slopes(corners)
    metric = slopes @ slopes.transpose(0, 2, 1) / np.abs(signed_volumes(corners))[:, None, None]
    low, high = np.transpose(edges(dim))
    pairs, mass = [(low, high), (high, low)], 1 + np.eye(dim + 1)
    terms = [mass[i[:, None], k] * metric[:, j[:, None], m] for i, j in pairs for k, m in pairs]
    return np.sum(terms, axis=0)
