"""The directions in which vertices may move without changing the shape of any part."""

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.nn.fe.simplices import rank_rows

# Surfaces that meet at a smaller angle than about this count as one plane.
_FLAT = 1e-7


def admissible_directions(
    points: np.ndarray,
    cells: np.ndarray,
    cell_labels: np.ndarray,
    side_labels: np.ndarray,
    held: np.ndarray,
    pinned: np.ndarray | None = None,
) -> sp.csr_array:
    """Orthonormal columns that span the admissible displacements, (vertices * d, directions).

    A vertex stays in the plane of each facet on the boundary, with a label, or between
    different cells; and on each line where such a surface bends, ends or changes its label.

    Args:
        points: Vertex coordinates.
        cells: Rows of `points`.
        cell_labels: A non-negative integer a cell.
        side_labels: One for the facet opposite each vertex of each cell; 0 for none.
        held: Which of those facets must not move at all.
        pinned: Which vertices of each cell must not move either.
    """
    dim = points.shape[1]
    others = np.array([np.delete(np.arange(dim + 1), opposite) for opposite in range(dim + 1)])
    sides = np.sort(cells[:, others].reshape(-1, dim), axis=1)
    facet, region = rank_rows(sides), cell_labels.repeat(dim + 1)
    within_region = rank_rows(np.column_stack([facet, region]))
    kept = (np.bincount(within_region)[within_region] == 1) | (side_labels.ravel() > 0)

    # For each vertex, the sum of the projections on all directions that are closed to it.
    closed = np.zeros((len(points), dim, dim))
    closed[sides[held.ravel()]] = np.eye(dim)
    if pinned is not None:
        closed[cells[pinned]] = np.eye(dim)
    labels = rank_rows(np.column_stack([region, side_labels.ravel()])[kept])
    sides = sides[kept]
    np.add.at(closed, sides, _normal_projections(points[sides])[:, None])
    ridges = _ridges(points, sides, labels)
    np.add.at(closed, ridges, _normal_projections(points[ridges])[:, None])

    strength, axes = np.linalg.eigh(closed)
    vertex, axis = np.nonzero(strength < _FLAT**2)
    rows = vertex[:, None] * dim + np.arange(dim)
    entries = (axes[vertex, :, axis].ravel(), (rows.ravel(), np.arange(len(vertex)).repeat(dim)))
    return sp.csr_array(entries, shape=(points.size, len(vertex)))


def _ridges(points: np.ndarray, facets: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The facets' vertices (2D) or edges (3D) over which a label's surface does not go on flat."""
    dim = points.shape[1]
    ridges = np.concatenate([np.delete(facets, corner, axis=1) for corner in range(dim)])
    inward = points[facets.T.ravel()] - points[ridges[:, 0]]
    inward = np.einsum("rij,rj->ri", _normal_projections(points[ridges]), inward)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    group = rank_rows(np.column_stack([ridges, np.tile(labels, dim)]))
    balance = np.column_stack([np.bincount(group, component) for component in inward.T])
    return ridges[np.linalg.norm(balance, axis=1)[group] > _FLAT]


def _normal_projections(simplices: np.ndarray) -> np.ndarray:
    """For simplices (n, corners, d), the projections on what is orthogonal to them."""
    edges = (simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)
    tangents = np.linalg.qr(edges)[0]
    return np.eye(simplices.shape[2]) - tangents @ tangents.transpose(0, 2, 1)
