"""The sizes of a mesh's cells."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np


class CellSizes:
    """Arrays over this rank's owned cells, each computed on first use. Nothing communicates.

    Attributes:
        stretch: The factor of each coordinate in `diameter` and `height`. In space-time, `speed`
            turns the time x[0] into a length.
    """

    def __init__(self, mesh: Any, speed: float = 1.0) -> None:
        self.dim = dim = mesh.topology.dim
        self.count = mesh.topology.index_map(dim).size_local
        self._geometry = mesh.geometry
        self.stretch = np.r_[speed, np.ones(dim - 1)]

    @cached_property
    def _edges(self) -> list[np.ndarray]:
        """From vertex 0 to the others, each (axis, cell)."""
        points = np.ascontiguousarray(self._geometry.x[:, : self.dim].T)
        first, *others = (points.take(c, axis=1) for c in self._geometry.dofmaps[0][: self.count].T)
        return [(other - first) * self.stretch[:, None] for other in others]

    @cached_property
    def _normals(self) -> list[np.ndarray]:
        """Of the facets opposite vertices 1 to d, inward up to the cell's orientation."""
        if self.dim == 2:
            a, b = self._edges
            return [np.stack([b[1], -b[0]]), np.stack([-a[1], a[0]])]
        return [np.cross(self._edges[i - 2], self._edges[i - 1], axis=0) for i in range(3)]

    @cached_property
    def _determinants(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self._edges[0], self._normals[0])

    @cached_property
    def volume(self) -> np.ndarray:
        """Areas in 2D."""
        return np.abs(self._determinants) / (math.factorial(self.dim) * self.stretch[0])

    @property
    def handedness(self) -> np.ndarray:
        """The sign of the Jacobian's determinant."""
        return np.sign(self._determinants)

    @cached_property
    def diameter(self) -> np.ndarray:
        """The longest edge."""
        return _longest([*self._edges, *(a - b for a, b in combinations(self._edges, 2))])

    @cached_property
    def height(self) -> np.ndarray:
        """The least distance from a vertex to the opposite facet."""
        return np.abs(self._determinants) / _longest([*self._normals, sum(self._normals)])

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """The gradients of the reference coordinates: (coordinate, direction, cell)."""
        return np.stack(self._normals) * self.stretch[:, None] / self._determinants


def _longest(vectors: list[Any]) -> np.ndarray:
    return np.sqrt(np.max([np.einsum("ij,ij->j", v, v) for v in vectors], axis=0))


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
