"""Meshes that a file does not list whole: structured grids, pieces, and facets kept apart."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.cells.simplices import marks
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Floats, Ints, RawMesh

_FREE_POINTS = 2**21  # A grid may have this many points however small its file is.
_SAME_NODE = 1e-6  # As a share of the largest coordinate: what single precision keeps.


def lattice(counts: Sequence[int], num_points: int) -> tuple[shapes.Shape, Ints]:
    """The cells of a grid with `counts` points along its axes, of which the first runs fastest."""
    if math.prod(counts) != num_points or min(counts) < 1:
        raise scanning.wrong_count("the grid", math.prod(counts), num_points)
    numbers = np.arange(num_points).reshape([count for count in counts[::-1] if count > 1])
    shape = (shapes.POINT, shapes.LINE, shapes.QUADRILATERAL, shapes.HEXAHEDRON)[numbers.ndim]
    strides = np.array(numbers.strides[::-1], np.int64) // numbers.itemsize
    steps = np.array([0, 1, 3, 2, 4, 5, 7, 6][: shape.corners])[:, None] >> np.arange(shape.dim) & 1
    return shape, numbers[(np.s_[:-1],) * shape.dim].reshape(-1, 1) + steps @ strides


def check_lattice_size(counts: Sequence[int], file_size: int) -> None:
    """Refuse a grid that a few bytes declare to be enormous."""
    if math.prod(counts) > max(_FREE_POINTS, scanning.BEST_COMPRESSION * file_size):
        raise MeshError(
            f"it is damaged or too large: {file_size} bytes announce a grid of "
            f"{' x '.join(map(str, counts))} points"
        )


def lattice_points(axes: Sequence[np.ndarray], file_size: int) -> Floats:
    """All combinations of the coordinates along some axes, of which the first runs fastest."""
    check_lattice_size([len(axis) for axis in axes], file_size)
    grids = np.meshgrid(*axes[::-1], indexing="ij")
    return np.column_stack([grid.ravel() for grid in grids[::-1]]).astype(np.float64)


def joined(pieces: list[RawMesh]) -> RawMesh:
    """One mesh from the pieces of a partition, which repeat the points that they share."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([piece.points for piece in pieces])
    counts = [len(piece.points) for piece in pieces]
    owners = np.arange(len(pieces)).repeat(counts)
    _, first, which = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    # Duplicates within the first piece that has them stay apart, as they do in a single piece.
    rows = np.where(owners[first[which]] == owners, np.arange(len(points)), first[which])
    raw = RawMesh(points, [])
    for piece, own in zip(pieces, np.split(rows, np.cumsum(counts)[:-1]), strict=True):
        raw.blocks += [replace(b, nodes=_renumbered(b.nodes, own)) for b in piece.blocks]
        raw.warnings += piece.warnings
        for name, nodes in piece.node_sets.items():
            earlier = raw.node_sets.get(name, rows[:0])
            raw.node_sets[name] = np.concatenate([earlier, _renumbered(nodes, own)])
    return raw


def add_facets(raw: RawMesh, other: RawMesh) -> None:
    """Take the groups of facets, edges and points from `other`, in place of those in `raw`."""
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    tagged = [
        b for b in other.blocks if b.dim < dim and len(b.nodes) and np.any(b.tags != NO_GROUP)
    ]
    if not tagged and not other.node_sets:
        raise MeshError(
            " ".join(["it holds no tagged facets", *map("({})".format, other.warnings)])
        )
    tagged = [replace(block, nodes=block.nodes[:, : block.shape.corners]) for block in tagged]
    rows = np.arange(len(other.points))
    used = _renumbered(np.concatenate([rows[:0], *(b.nodes.ravel() for b in tagged)]), rows)
    used = np.flatnonzero(marks(len(rows), used, *other.node_sets.values()))
    own, theirs = (np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (raw.points, other.points))
    if min(raw.points.shape[1], other.points.shape[1]) == 2:  # One of them was stripped of its z.
        own, theirs = own[:, :2], theirs[:, :2]
    corners = [b.nodes[:, : b.shape.corners].ravel() for b in raw.blocks if b.dim == dim]
    vertices = np.unique(_renumbered(np.concatenate(corners), np.arange(len(own))))
    tolerance = _SAME_NODE * np.abs(own[vertices]).max()
    # Equal numbering comes first, since it tells the two sides of a slit apart.
    if used.max(initial=0) >= len(own) or np.abs(own[used] - theirs[used]).max() > tolerance:
        from scipy.spatial import KDTree  # Slow to import.

        distances, nearest = KDTree(own[vertices]).query(theirs[used])
        rows[used] = np.where(distances <= tolerance, vertices[nearest], -1)
    dims = {block.dim for block in tagged}
    raw.blocks = [block for block in raw.blocks if block.dim not in dims]
    raw.names = {key: name for key, name in raw.names.items() if key[0] not in dims}
    raw.names |= {key: name for key, name in other.names.items() if key[0] in dims}
    for block in tagged:
        if len(strays := block.nodes[rows[block.nodes] < 0]):
            raise MeshError(f"its node {other.points[strays[0]].tolist()} is no vertex of the mesh")
        raw.blocks.append(replace(block, nodes=rows[block.nodes]))
    raw.node_sets |= {name: rows[own][rows[own] >= 0] for name, own in other.node_sets.items()}
    raw.warnings += other.warnings


def _renumbered(nodes: Ints, rows: Ints) -> Ints:
    if len(undefined := nodes[(nodes < 0) | (nodes >= len(rows))]):
        raise MeshError(f"node {undefined[0]} is used but not defined")
    return rows[nodes]
