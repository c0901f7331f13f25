"""The search structures of a mesh as arrays, and the kernel's search in them."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.nn.fe.simplices import Simplices, blocks
from dolfinx_fosls.nn.kernel import calls
from dolfinx_fosls.nn.search.grids import box_coordinates, build_tree
from dolfinx_fosls.nn.search.halfspaces import half_spaces

OUTSIDE = -1


class Index:
    """The search structures of one mesh in one precision. Never changed, so copies share it.

    Attributes:
        bounds: The lowest and the highest corner of a box around all cells, (2, d).
        unresolved: The number of cells that are too small for this precision.
    """

    def __init__(self, mesh: Simplices, dtype: np.dtype) -> None:
        spaces = half_spaces(mesh, dtype)
        self.mesh, self.planes, self.tree = mesh, spaces.planes, build_tree(spaces)
        self.bounds = np.stack([spaces.low.min(axis=0), spaces.high.max(axis=0)])
        self.unresolved = int((spaces.blur > 0.25).sum())
        self._reach = spaces.reach

    def __deepcopy__(self, memo: dict) -> "Index":
        return self

    def locate(self, x: np.ndarray, rounded: bool) -> np.ndarray:
        """The kernel's cells for contiguous points (n, d), which were float32 if `rounded`."""
        cells, arguments = np.empty(len(x), dtype=np.int64), self._kernel_arguments
        calls.in_threads(
            lambda part: calls.native.locate(*arguments, rounded, x[part], cells[part]),
            len(x),
            calls.POINTS_PER_THREAD,
        )
        return cells

    def cells_at(self, points: np.ndarray) -> sp.csr_array:
        """The boolean matrix cells x points of all cells that hold each point."""
        x, tree = points.astype(self.planes.dtype), self.tree
        lists = (np.ones(len(tree.candidates), dtype=bool), tree.candidates, tree.starts)
        boxes = sp.csr_array(lists, shape=(len(tree.hint), len(self.planes)))
        pairs = boxes[self._boxes(x)].tocoo()
        for block in blocks(pairs.nnz):
            planes = self.planes[pairs.col[block]]
            distance = np.einsum("nij,nj->ni", planes[..., :-1], x[pairs.row[block]])
            pairs.data[block] = (distance + planes[..., -1] > 0).all(axis=1)
        pairs.eliminate_zeros()
        return pairs.T.tocsr()

    def _boxes(self, x: np.ndarray) -> np.ndarray:
        tree = self.tree
        box, grid = np.zeros((2, len(x)), dtype=np.int64)
        active = np.arange(len(x))
        while len(active):
            place = box_coordinates(x[active], *tree.axes[grid].swapaxes(0, 1))
            box[active] = (place * tree.strides[grid, :-1]).sum(axis=1) + tree.strides[grid, -1]
            grid = tree.child[box[active]]
            active, grid = active[grid > 0], grid[grid > 0]
        return box

    @cached_property
    def _kernel_arguments(self) -> tuple:
        tree = self.tree
        boxes = np.zeros(len(tree.hint), dtype=[("entry", np.int32), ("margin", np.float32)])
        # The cell where a walk starts, OUTSIDE, or below that the grid that refines the box.
        boxes["entry"] = np.where(tree.child > 0, OUTSIDE - tree.child, tree.hint)
        # Deeper inside a cell than this, a point is beyond the reach of the box's other cells.
        filled = np.flatnonzero(np.diff(tree.starts))
        margin = 2 * np.maximum.reduceat(self._reach[tree.candidates], tree.starts[filled])
        with np.errstate(over="ignore"):
            boxes["margin"][filled] = np.maximum(margin, np.finfo(np.float32).tiny)
        arrays = (self.planes, tree.axes, self.bounds, tree.strides, tree.starts, tree.candidates)
        contiguous = map(np.ascontiguousarray, (*arrays, self.mesh.neighbours()))
        return self.mesh.dim, self.planes.dtype == np.float32, *contiguous, boxes.view(np.int64)
