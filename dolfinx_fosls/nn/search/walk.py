"""The quick way to most points' cells on a CPU: a hint from the grids, then a short walk.

In NumPy, whose gathers and masks cost a fraction of torch's at these sizes. It answers only
where the answer is certain; `Locator` settles the rest.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.nn.fe.simplices import Simplices
from dolfinx_fosls.nn.search.grids import box_coordinates, build_tree
from dolfinx_fosls.nn.search.halfspaces import half_spaces

OUTSIDE, UNDECIDED = -1, -2
_MAX_STEPS = 40
_BLOCK = 2**12


class Walker:
    """The search structures of one mesh in one precision. Never changed, so copies share it."""

    def __init__(self, mesh: Simplices, dtype: np.dtype) -> None:
        spaces = half_spaces(mesh, dtype)
        self.planes, self.tree = spaces.planes, build_tree(spaces)
        self.low, self.high = spaces.low.min(axis=0), spaces.high.max(axis=0)
        self.neighbours = mesh.neighbours().ravel()
        self.unresolved = int((spaces.blur > 0.25).sum())
        # Deeper inside a cell than this, a point is beyond the reach of all other cells.
        at_vertex = np.zeros(len(mesh.vertices))
        np.maximum.at(at_vertex, mesh.cells.ravel(), np.repeat(spaces.reach, mesh.dim + 1))
        self.margin = 2 * reduce(np.maximum, at_vertex[mesh.cells.T])

    def __deepcopy__(self, memo: dict) -> "Walker":
        return self

    def locate(self, x: np.ndarray) -> np.ndarray:
        """For points (n, d) the cell, OUTSIDE, or UNDECIDED close to a facet or the boundary."""
        result = np.full(len(x), OUTSIDE)
        within = [(xj >= a) & (xj <= b) for xj, a, b in zip(x.T, self.low, self.high, strict=True)]
        active = np.flatnonzero(reduce(np.logical_and, within))
        cell = self.tree.hint.take(self._boxes(x.take(active, axis=0)))
        onward = np.flatnonzero(cell >= 0)
        for _ in range(_MAX_STEPS):
            active, cell = active.take(onward), cell.take(onward).astype(np.int64)
            if len(active) == 0:
                return result
            depth, facet = self._nearest_facet(cell, x.take(active, axis=0))
            result[active] = np.where(depth > self.margin.take(cell), cell, UNDECIDED)
            cell = self.neighbours.take(cell * self.planes.shape[1] + facet)
            onward = np.flatnonzero((depth <= 0) & (cell >= 0))
        return result

    def cells_at(self, points: np.ndarray) -> sp.csr_array:
        """The boolean matrix cells x points of all cells that hold each point."""
        x, tree = points.astype(self.planes.dtype), self.tree
        lists = (np.ones(len(tree.candidates), dtype=bool), tree.candidates, tree.starts)
        boxes = sp.csr_array(lists, shape=(len(tree.hint), len(self.planes)))
        pairs = boxes[self._boxes(x)].tocoo()
        pairs.data = self._nearest_facet(pairs.col, x[pairs.row])[0] > 0
        pairs.eliminate_zeros()
        return pairs.T.tocsr()

    def _boxes(self, x: np.ndarray) -> np.ndarray:
        tree = self.tree
        box = np.zeros(len(x), dtype=np.int64)
        for j, stride in enumerate(tree.strides[0, :-1]):
            box += stride * box_coordinates(x[:, j], *tree.axes[0, :, j])
        active, grid = np.arange(len(x)), tree.child.take(box)
        for _ in range(tree.levels - 1):
            deeper = np.flatnonzero(grid > 0)
            active, grid = active.take(deeper), grid.take(deeper)
            axes, strides = tree.axes.take(grid, axis=0), tree.strides.take(grid, axis=0)
            points, found = x.take(active, axis=0), strides[:, -1].copy()
            for j in range(x.shape[1]):
                found += strides[:, j] * box_coordinates(points[:, j], *axes[..., j].T)
            box[active], grid = found, tree.child.take(found)
        return box

    def _nearest_facet(self, cell: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least signed distance from the cells' facets, and the facet that has it."""
        d = x.shape[1]
        distance = np.empty((d + 1, len(x)), dtype=x.dtype)
        for start in range(0, len(x), _BLOCK):
            block = slice(start, start + _BLOCK)
            planes, points = self.planes.take(cell[block], axis=0).T, x[block].T
            for i in range(d + 1):
                row = distance[i, block]
                np.add(planes[d, i], planes[0, i] * points[0], out=row)
                for j in range(1, d):
                    row += planes[j, i] * points[j]
        depth, facet = distance[0], np.zeros(len(x), dtype=np.int8)
        for i in range(1, d + 1):
            facet = np.maximum(facet, (distance[i] < depth).view(np.int8) * np.int8(i))
            depth = np.minimum(depth, distance[i])
        return depth, facet
