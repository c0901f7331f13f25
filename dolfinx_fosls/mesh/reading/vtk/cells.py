"""From the pieces of a VTK dataset, however it was stored, to blocks of elements."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.arrays import TagChoice
from dolfinx_fosls.mesh.reading.elements import (
    Layout,
    flat_shape,
    layout_by_position,
    parse_layouts,
    unsupported,
)
from dolfinx_fosls.mesh.reading.pieces import joined, lattice
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Block, Floats, Ints, RawMesh

_LAYOUTS = parse_layouts(
    {
        shapes.POINT: "1:1",
        shapes.LINE: "3:2 21:3 35:4",
        shapes.TRIANGLE: "5:3 22:6 34:7",
        shapes.QUADRILATERAL: "8:4 9:4 23:8 28:9 30:6",
        shapes.TETRAHEDRON: "10:4 24:10",
        shapes.HEXAHEDRON: "11:8 12:8 25:20 29:27 33:24",
        shapes.PRISM: "13:6 26:15 31:12 32:18",
        shapes.PYRAMID: "14:5 27:13 37:19",
    },
    {},
)
_EMPTY, _POLYGON, _PIXEL, _VOXEL, _QUADRATIC_POLYGON = 0, 7, 8, 11, 36
_LAGRANGE_HEXAHEDRON = 72
_CHAINS = {2: shapes.POINT, 4: shapes.LINE, 6: shapes.TRIANGLE}  # Each further node adds one.
# Lagrange cells from type 68 and Bezier cells from 75, with their numbers of nodes at order 2.
_ANY_ORDER = [
    (shapes.LINE, [3]),
    (shapes.TRIANGLE, [6, 7]),
    (shapes.QUADRILATERAL, [9]),
    (shapes.TETRAHEDRON, [10, 15]),
    (shapes.HEXAHEDRON, [27]),
    (shapes.PRISM, [18, 21]),
    (shapes.PYRAMID, [19]),
]
_OTHERS = {15: "pentagonal prisms", 16: "hexagonal prisms", 41: "point sets", 42: "polyhedra"}
POLY_TYPES = (2, 4, 7, 6)  # of the vertices, lines, polygons and strips of polygonal data
GHOSTS = "vtkGhostType"
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32

type Cells = tuple[Ints, Ints, Ints]  # the type of each, its number of nodes, and all their nodes


@dataclass
class Piece:
    """Points and cells, with the scalar arrays on the cells and the points' ghost flags."""

    points: Floats
    cells: Cells
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    point_ghosts: NDArray[Any] | None = None


def concatenated(lists: list[Cells]) -> Cells:
    """Several lists of cells as one."""
    types, sizes, nodes = (
        np.concatenate([np.empty(0, np.int64), *(cells[part] for cells in lists)])
        for part in range(3)
    )
    return types, sizes, nodes


def structured_cells(counts: list[int], num_points: int) -> Cells:
    """The cells of a structured grid with this many points along each axis."""
    shape, nodes = lattice(counts, num_points)
    kind = (1, 3, 9, 12)[shape.dim]
    return np.full(len(nodes), kind), np.full(len(nodes), shape.corners), nodes.ravel()


def mesh_of(pieces: list[Piece], choice: TagChoice) -> RawMesh:
    """The mesh that the pieces form, with tags from one of their arrays."""
    pieces = [piece for piece in pieces if len(piece.cells[0])]
    if not pieces:
        raise MeshError("it has no cells: it is truncated or holds no mesh")
    for piece in pieces:
        for name, values in piece.arrays.items():
            if len(values) != len(piece.cells[0]):
                raise scanning.wrong_count(name, len(piece.cells[0]), len(values))
    shared = [name for name in pieces[0].arrays if all(name in p.arrays for p in pieces)]
    arrays = {name: np.concatenate([piece.arrays[name] for piece in pieces]) for name in shared}
    candidates = choice.candidates(arrays)
    chosen = choice.choose(list(candidates))
    ends = np.cumsum([len(piece.cells[0]) for piece in pieces])
    tags = np.full(ends[-1], NO_GROUP) if chosen is None else candidates[chosen]
    return joined(
        [
            RawMesh(piece.points, list(_blocks(piece, own)))
            for piece, own in zip(pieces, np.split(tags, ends[:-1]), strict=True)
        ]
    )


def _blocks(piece: Piece, tags: Ints) -> Iterator[Block]:
    types, sizes, listed = piece.cells
    if len(types) != len(sizes):
        raise scanning.wrong_count("the list of cell types", len(sizes), len(types))
    if sizes.min() < 0 or sizes.sum() > len(listed):
        raise scanning.wrong_count("the list of cells", sizes.sum(), len(listed))
    if len(listed) and not 0 <= listed.min() <= listed.max() < len(piece.points):
        undefined = listed[(listed < 0) | (listed >= len(piece.points))]
        raise MeshError(f"node {undefined[0]} is used but not defined")
    starts, base = np.cumsum(sizes) - sizes, sizes.max() + 1
    shown = (types != _EMPTY) & (sizes > 0)
    if GHOSTS in piece.arrays:
        shown &= piece.arrays[GHOSTS].astype(np.int64) & _HIDDEN_CELL == 0
    for key in np.unique((types * base + sizes)[shown]).tolist():
        kind, size = divmod(key, int(base))
        rows = np.flatnonzero(shown & (types == kind) & (sizes == size))
        nodes = listed[starts[rows, None] + np.arange(size)]
        if piece.point_ghosts is not None:
            whole = ~(piece.point_ghosts.astype(np.int64) & _HIDDEN_POINT)[nodes].any(axis=1)
            rows, nodes = rows[whole], nodes[whole]
        if len(rows):
            yield _block(kind, nodes, tags[rows], piece.points)


def _block(kind: int, nodes: Ints, tags: Ints, points: Floats) -> Block:
    size = nodes.shape[1]
    if kind in _CHAINS:
        shape = _CHAINS[kind]
        links = np.arange(size - shape.dim)[:, None] + np.arange(shape.corners)
        return Block.of(shape, nodes[:, links].reshape(-1, shape.corners), tags.repeat(len(links)))
    if kind in (_POLYGON, _QUADRATIC_POLYGON):
        layout = Layout(flat_shape(size if kind == _POLYGON else size // 2), size)
    elif 68 <= kind < 82:
        shape, quadratic = _ANY_ORDER[(kind - 68) % 7]
        layout = Layout(shape, max(size, shape.corners), None, kind < 75 and size in quadratic)
    elif kind in _LAYOUTS:
        layout = _LAYOUTS[kind]
        if size > layout.count == layout.shape.corners:  # as Gmsh writes what VTK has no type for
            layout = Layout(layout.shape, size, has_middles=False)
    else:
        raise unsupported(_OTHERS.get(kind, f"cells of VTK type {kind}"))
    if layout.count != size:
        raise MeshError(
            f"it is damaged: a cell of type {kind} has {size} nodes, not {layout.count}"
        )
    if kind in (_PIXEL, _VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: layout.shape.corners]]
    if (kind, size) == (_LAGRANGE_HEXAHEDRON, 27):
        # VTK 9 exchanged two edges, and other programs do not say whom they follow.
        layout = layout_by_position(layout.shape, nodes, points)
    return layout.block(nodes, tags)
