"""What there is to draw of a mesh: its cells in 2D, a cut and the surface in 3D."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.plotting.sampling import Array, owned_corners

type Plane = tuple[int, float] | int | None

# With a tetrahedron's corners sorted by height: the edges that a plane cuts, in order around
# the cut, for one, two and three corners below it. A triangle repeats its last corner.
_CUT_EDGES = np.array(
    [
        [[0, 1], [0, 2], [0, 3], [0, 3]],
        [[0, 2], [0, 3], [1, 3], [1, 2]],
        [[0, 3], [1, 3], [2, 3], [2, 3]],
    ]
)


@dataclass(frozen=True)
class Section:
    """This rank's polygons, each within one cell."""

    polygons: Array  # (polygons, 3 or 4 corners, 3)
    cells: Array
    axes: list[int]  # the two coordinates in the plane
    plane: tuple[int, float] | None

    def triangles(self) -> tuple[Array, Array]:
        """The polygons split into triangles, and the cell of each."""
        if self.polygons.shape[1] == 3:
            return self.polygons, self.cells
        four = (self.polygons[:, 2] != self.polygons[:, 3]).any(axis=1)
        return (
            np.concatenate([self.polygons[:, :3], self.polygons[four][:, [0, 2, 3]]]),
            np.concatenate([self.cells, self.cells[four]]),
        )


def section(mesh: Mesh, plane: Plane, motion: Array | None = None) -> Section:
    """The cells of a 2D mesh, or the cut of a 3D mesh with `plane`. Collective.

    `motion` has the size of each component of a vector field that a default cut should show.
    """
    dim, comm = mesh.topology.dim, mesh.comm
    if mesh.topology.cell_name() not in ("triangle", "tetrahedron") or mesh.geometry.dim != dim:
        raise UnsupportedError("only meshes of triangles in 2D or tetrahedra in 3D can be drawn")
    corners = owned_corners(mesh)
    low = np.min(comm.allgather(corners.min(axis=(0, 1), initial=np.inf)), axis=0)
    high = np.max(comm.allgather(corners.max(axis=(0, 1), initial=-np.inf)), axis=0)
    if dim == 2:
        if plane is not None:
            raise InputError("plane= applies to 3D meshes only")
        return Section(corners, np.arange(len(corners)), [0, 1], None)

    if plane is None:  # Across the thinnest direction, where the cut is largest.
        loss = high - low
        if motion is not None and motion.any():
            loss = np.where(loss <= 2 * loss.min(), motion, np.inf)
        plane = int(np.flatnonzero(loss <= 1.01 * loss.min())[-1])
    axis, position = plane if isinstance(plane, tuple | list) else (plane, None)
    if not isinstance(axis, int) or axis not in range(3):
        raise InputError(f"plane must be an axis 0, 1 or 2, or (axis, position), not {plane!r}")
    if position is None:
        position = _near_middle(comm, corners[:, :, axis], (low[axis] + high[axis]) / 2)
    heights = corners[:, :, axis] - position
    polygons, cells = _cut(corners, -heights if position >= high[axis] else heights)
    if comm.allreduce(len(cells)) == 0:
        raise InputError(
            f"the plane x[{axis}] = {position:g} misses the mesh, "
            f"which lies between {low[axis]:g} and {high[axis]:g}"
        )
    axes = [other for other in range(3) if other != axis]
    return Section(polygons, cells, axes, (axis, float(position)))


def surface(mesh: Mesh) -> tuple[Array, Array]:
    """This rank's boundary triangles, anticlockwise from outside, and their cells. Collective."""
    topology = mesh.topology
    topology.create_connectivity(2, 3)
    outer, neighbours = exterior_facet_indices(topology), topology.connectivity(2, 3)
    cells = neighbours.array[neighbours.offsets[outer]]
    # Facet i of a cell lies opposite its corner i.
    inner = topology.connectivity(3, 2).array.reshape(-1, 4)[cells] == outer[:, None]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, :4]]
    triangles = corners[~inner].reshape(-1, 3, 3)
    inward = np.linalg.det(triangles - corners[inner][:, None]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return triangles, cells


def _near_middle(comm: MPI.Comm, heights: Array, middle: float) -> float:
    """`middle`, or if that lies between parts of the mesh, the nearest cell's centre."""
    if comm.allreduce(
        int(((heights.min(axis=1) <= middle) & (heights.max(axis=1) > middle)).sum())
    ):
        return float(middle)
    centres = heights.mean(axis=1)
    nearest = centres[np.argsort(np.abs(centres - middle))[:1]]
    return float(min(np.concatenate(comm.allgather(nearest)), key=lambda c: abs(c - middle)))


def _cut(corners: Array, heights: Array) -> tuple[Array, Array]:
    below = (heights <= 0).sum(axis=1)
    # A cell that touches the plane from above counts only if it does so with a whole facet.
    cells = np.flatnonzero((below < 4) & ((heights < 0).any(axis=1) | (below == 3)))
    order = np.argsort(heights[cells], axis=1)
    rows = np.arange(len(cells))[:, None, None]
    edges = order[rows, _CUT_EDGES[below[cells] - 1]]
    ends, end_heights = corners[cells][rows, edges], heights[cells][rows, edges]
    share = end_heights[..., :1] / (end_heights[..., :1] - end_heights[..., 1:])
    return (1 - share) * ends[:, :, 0] + share * ends[:, :, 1], cells
