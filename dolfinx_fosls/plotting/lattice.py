"""A fine lattice on the triangles of a cut or a surface, which rank 0 draws."""

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from dolfinx_fosls.plotting.sampling import Array, evaluate, flatten, gather

MANY_TRIANGLES = 20_000  # Coarse meshes are subdivided to about this many, to look smooth.


class Lattice:
    """Each of the given triangles has points of its own, so that jumps stay. Collective.

    Attributes:
        points: (points, 3), on rank 0. The other ranks have none.
        triangles: The small triangles, as rows of `points`.
        parents: For each of them, the number of the given triangle that holds it.
    """

    def __init__(self, mesh: Mesh, triangles: Array, cells: Array, *, fine: bool = True) -> None:
        steps = int(np.sqrt(MANY_TRIANGLES / mesh.comm.allreduce(len(cells)))) if fine else 1
        weights, pattern = _subdivision(max(steps, 1))
        self._comm, self._own, self._cells = mesh.comm, weights @ triangles, cells
        points = gather(mesh.comm, self._own)
        self.points = points.reshape(-1, 3)
        self.parents = np.repeat(np.arange(len(points)), len(pattern))
        offsets = len(weights) * np.arange(len(points))[:, None, None]
        self.triangles = (offsets + pattern).reshape(-1, 3)

    def values(self, function: Function) -> Array:
        """(points, components), at `points`. Collective."""
        values = gather(self._comm, flatten(evaluate(function, self._own, self._cells)))
        return values.reshape(-1, values.shape[2])

    def areas(self) -> Array:
        """The area that each point stands for."""
        sizes = np.linalg.norm(normals(self.points[self.triangles]), axis=1)
        return np.bincount(self.triangles.ravel(), np.repeat(sizes / 6, 3), len(self.points))


def normals(corners: Array) -> Array:
    """For triangles (n, 3, 3), the normals whose length is twice the area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _subdivision(steps: int) -> tuple[Array, Array]:
    """The barycentric coordinates and the triangles of a lattice with `steps` an edge."""
    i, j = np.nonzero(np.add.outer(np.arange(steps + 1), np.arange(steps + 1)) <= steps)
    index = np.full((steps + 2, steps + 2), -1)
    index[i, j] = np.arange(len(i))
    upward = np.stack([index[i, j], index[i + 1, j], index[i, j + 1]], axis=1)
    downward = np.stack([index[i + 1, j], index[i + 1, j + 1], index[i, j + 1]], axis=1)
    pattern = np.concatenate([upward, downward])
    return np.stack([steps - i - j, i, j], axis=1) / steps, pattern[(pattern >= 0).all(axis=1)]
