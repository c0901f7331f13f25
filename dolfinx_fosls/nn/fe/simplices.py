"""A simplicial mesh in an order that follows from its geometry alone."""

from functools import cached_property
from itertools import combinations
from math import prod

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.common.checksums import digest
from dolfinx_fosls.errors import MeshError

# Cells that are worked on at once; it keeps temporaries in the cache and the peak memory low.
BLOCK = 2**13


def blocks(count: int) -> list[slice]:
    """range(count) in runs of BLOCK."""
    return [slice(start, start + BLOCK) for start in range(0, count, BLOCK)]


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that starts on a cache line, so that a cell's row lies in as few as possible."""
    size = prod(shape)
    spare = np.empty(size + 64 // dtype.itemsize, dtype)
    return spare[-spare.ctypes.data % 64 // dtype.itemsize :][:size].reshape(shape)


def rank_rows(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows of non-negative integers in lexicographic order."""
    base = int(rows.max(initial=0)) + 1
    key = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    if key.max(initial=0) < 4 * len(key):  # Counting is quicker than sorting.
        return (np.cumsum(np.bincount(key) > 0) - 1)[key]
    return np.unique(key, return_inverse=True)[1]


class Simplices:
    """Vertices in lexicographic order, and cells as ascending rows in lexicographic order.

    Neighbours thus agree on the orientation of all that they share, and nothing depends on
    how the mesh was numbered or partitioned. Instances are never changed.

    Attributes:
        frames: For each cell its first vertex, then the gradients of the barycentric
            coordinates 1 to d: shape (cells, d + 1, d).
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray) -> None:
        self.vertices, self.cells = vertices, cells.astype(np.int32)
        self.num_cells, self.dim = len(cells), vertices.shape[1]
        self.frames = aligned_empty((self.num_cells, self.dim + 1, self.dim), np.dtype(float))
        self._first_gradient = np.empty((self.num_cells, self.dim))
        # Solved for, not summed from the others: that would cancel on needles.
        differences = np.hstack([-np.ones((self.dim, 1)), np.eye(self.dim)])
        for block in self.blocks():
            corners = self.corners(block)
            edges = corners[:, 1:] - corners[:, :1]
            try:
                gradients = np.linalg.solve(edges, differences).transpose(0, 2, 1)
                flat = ~np.isfinite(gradients).all(axis=(1, 2))
            except np.linalg.LinAlgError:
                flat = np.linalg.slogdet(edges)[0] == 0
            if flat.any():
                raise MeshError(f"the cell with corners {corners[flat][0].tolist()} has no volume")
            self.frames[block, 0], self.frames[block, 1:] = corners[:, 0], gradients[:, 1:]
            self._first_gradient[block] = gradients[:, 0]

    def blocks(self) -> list[slice]:
        """The cells in runs of moderate length."""
        return blocks(self.num_cells)

    def corners(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Vertex coordinates, (cells, d + 1, d)."""
        return self.vertices.take(self.cells[cells], axis=0)

    def gradients(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Gradients of all barycentric coordinates, (cells, d + 1, d)."""
        return np.concatenate([self._first_gradient[cells, None], self.frames[cells, 1:]], axis=1)

    def barycentric(self, cells: slice | np.ndarray, points: np.ndarray) -> np.ndarray:
        """Coordinates of points (cells, n, d) in their cells, (cells, n, d + 1)."""
        result = (points - self.frames[cells, :1]) @ self.gradients(cells).transpose(0, 2, 1)
        result[..., 0] += 1
        return result

    def push_forward(self, mapping: str) -> np.ndarray:
        """The Piola matrices that take reference vectors to physical ones, (cells, d, d)."""
        if mapping == "covariant":
            return self.frames[:, 1:].transpose(0, 2, 1)
        return self.contravariant

    @cached_property
    def contravariant(self) -> np.ndarray:
        """The contravariant Piola matrices, which all networks on this mesh share."""
        corners = self.corners()
        jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        return np.ascontiguousarray(jacobians / np.linalg.det(jacobians)[:, None, None])

    def neighbours(self) -> np.ndarray:
        """The cell behind the facet opposite each vertex, or -1: (cells, d + 1)."""
        facets = np.array(list(combinations(range(self.dim + 1), self.dim)))[::-1]
        number = rank_rows(self.cells[:, facets].reshape(-1, self.dim))
        cell = np.repeat(np.arange(self.num_cells), self.dim + 1)
        other = np.bincount(number, weights=cell)[number] - cell
        shared = np.bincount(number)[number] == 2
        return np.where(shared, other, -1).astype(np.int32).reshape(self.cells.shape)

    def incidence(self) -> sp.csr_array:
        """The boolean matrix cells x vertices."""
        starts = np.arange(0, self.cells.size + 1, self.dim + 1)
        entries = (np.ones(self.cells.size, dtype=bool), self.cells.ravel(), starts)
        return sp.csr_array(entries, shape=(self.num_cells, len(self.vertices)), copy=True)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for equal meshes."""
        return digest(self.vertices, self.cells)


def sort_mesh(vertices: np.ndarray, cells: np.ndarray) -> tuple[Simplices, np.ndarray, np.ndarray]:
    """Put any mesh in canonical order, merging vertices at one position and dropping unused ones.

    Returns:
        The mesh; for each of its cells the row of `cells`; and for each of its cells' vertices
        the column in that row.
    """
    if len(cells) == 0:
        raise MeshError("the mesh has no cells")
    used = np.flatnonzero(np.bincount(cells.ravel()))
    if not np.isfinite(vertices[used]).all():
        raise MeshError("the mesh has vertices that are not finite")
    used = used[np.lexsort(vertices[used].T[::-1])]
    positions = vertices[used].astype(np.float64) + 0.0  # Turns -0.0 into 0.0.
    new = np.r_[True, (positions[1:] != positions[:-1]).any(axis=1)]
    number = np.empty(len(vertices), dtype=np.int32)
    number[used] = np.cumsum(new) - 1
    renumbered = number[cells]
    columns = np.argsort(renumbered, axis=1)
    renumbered = np.take_along_axis(renumbered, columns, axis=1)
    place = rank_rows(renumbered)
    if place.max() + 1 < len(cells):
        twice = cells[np.bincount(place)[place] > 1][0]
        raise MeshError(f"the cell with corners {vertices[twice].tolist()} occurs twice")
    rows = np.empty_like(place)
    rows[place] = np.arange(len(cells))
    return Simplices(positions[new], renumbered[rows]), rows, columns[rows]
