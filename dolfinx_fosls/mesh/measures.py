"""The sizes of simplices."""

import numpy as np


def measures(corners: np.ndarray) -> np.ndarray:
    """Lengths, areas or volumes of cells or facets, from coordinates (axis, corner, simplex)."""
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
    if len(edges) == 1:
        return np.hypot(*edges[0])
    if len(corners) == 2:
        (a, b), (c, d) = edges
        return np.abs(a * d - b * c) / 2
    normal = np.cross(edges[0], edges[1], axis=0)
    if len(edges) == 2:
        return np.linalg.norm(normal, axis=0) / 2
    return np.abs((normal * edges[2]).sum(axis=0)) / 6
