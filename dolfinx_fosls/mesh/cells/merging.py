"""Finding nodes that coincide."""

from numbers import Real

import numpy as np

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.cells.simplices import batches, edge_lengths, lowest_linked, marks
from dolfinx_fosls.mesh.cells.splitting import Cells

COINCIDENT = 1e-6  # The distance of duplicate nodes, relative to the shortest edge at them.
_COLLAPSED = 1e-10  # An edge below this share of its cell's longest has duplicates at its ends.

type Merge = bool | float | None


def check_merge(merge: object) -> None:
    """Refuse all but None, a Boolean and a distance."""
    is_distance = isinstance(merge, Real) and 0 < float(merge) < np.inf
    if not (merge is None or isinstance(merge, bool) or is_distance):
        raise InputError(f"merge must be True, False, None or a positive distance, got {merge!r}")


def merged_nodes(points: np.ndarray, cells: Cells, merge: bool | float) -> np.ndarray:
    """For each node, the one that takes its place."""
    if merge is True:
        return originals(points, _reach(points, cells))
    used = marks(len(points), *(corners for _, corners in cells))
    return originals(points, np.where(used, merge, np.inf))


def _reach(points: np.ndarray, cells: Cells) -> np.ndarray:
    """How near to each node another must be to count as its duplicate; infinite if unused."""
    shortest = np.full(len(points), np.inf)
    for shape, corners in cells:
        for rows in batches(len(corners)):
            lengths = edge_lengths(points, corners[rows], shape.edges)
            proper = lengths > _COLLAPSED * lengths.max(axis=1, keepdims=True)
            least = lengths.min(axis=1, where=proper, initial=np.inf)
            np.minimum.at(shortest, corners[rows].ravel(), least.repeat(shape.corners))
    return COINCIDENT * shortest


def originals(points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each node, the first of those that coincide with it."""
    from scipy.spatial import KDTree  # Slow to import, and only rank 0 needs it.

    first, open_nodes = np.arange(len(points)), np.flatnonzero(np.isfinite(reach))
    # Each round joins every node to its nearest, and so at least halves each cluster.
    while len(open_nodes) > 1:
        x, limits, own = points[open_nodes], reach[open_nodes], np.arange(len(open_nodes))
        tree = KDTree(x, balanced_tree=False)
        distances, found = tree.query(x, k=2, distance_upper_bound=2 * limits.max())
        nearest = np.where(found[:, 0] == own, found[:, 1], found[:, 0]).clip(max=len(x) - 1)
        close = distances[:, 1] <= np.minimum(limits, limits[nearest])
        joined = np.arange(len(points))
        joined[open_nodes] = open_nodes[lowest_linked(own[close], nearest[close], len(x))]
        first, open_nodes = joined[first], np.unique(joined[open_nodes[close]])
    return first
