"""How formats number the nodes and sides of their elements, and groups that have only a name."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.shapes import LINE, POINT, QUADRILATERAL, TRIANGLE, Shape, polygon
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Block, Floats, Ints, RawMesh

_FLAT = {1: POINT, 2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}
_SAMPLE = 100  # Elements that are enough to tell the order of their nodes.


def corner_lists(text: str) -> tuple[tuple[int, ...], ...]:
    """Edges or faces from a text such as "01 12 20"."""
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True)
class Layout:
    """The nodes of one type of element in a file. Its corners come first.

    Attributes:
        shape: Its shape.
        count: The number of its nodes.
        edges: The edges whose middles follow the corners, if not in the order of the shape.
        has_middles: False if the further nodes are something else, whatever their number.
    """

    shape: Shape
    count: int
    edges: str | None = None
    has_middles: bool = True

    def block(self, nodes: Ints, tags: Ints | int = NO_GROUP) -> Block:
        """Elements of this type, with their nodes in the order that `Block` asks for."""
        shape = self.shape
        if not self.has_middles or self.count not in shape.quadratic:
            # One further node is enough to tell that the order is higher.
            nodes = nodes[:, : shape.corners + (shape.dim > 1)]
        elif self.edges:
            listed = [set(edge) for edge in corner_lists(self.edges)]
            middles = [shape.corners + listed.index(set(edge)) for edge in shape.edges]
            inner = range(shape.corners + len(middles), self.count)
            nodes = nodes[:, [*range(shape.corners), *middles, *inner]]
        return Block.of(shape, nodes, tags)

    def runs_without_gaps(self, labels: Ints) -> Iterator[tuple[np.ndarray, "Layout", Ints]]:
        """For formats in which the label 0 omits a further node: which rows, as what, and how."""
        corners = self.shape.corners
        given = labels[:, corners:] != 0
        whole, none = given.all(axis=1), ~given.any(axis=1)
        for rows, layout, columns in [
            (whole, self, range(self.count)),
            (none & ~whole, Layout(self.shape, corners), range(corners)),
            (~none & ~whole, Layout(self.shape, corners + 1, None, False), [*range(corners), 0]),
        ]:
            if rows.any():
                yield rows, layout, labels[rows][:, list(columns)]


def layout_by_position(shape: Shape, nodes: Ints, points: Floats) -> Layout:
    """The layout of second-order elements whose file does not settle the order of its nodes."""
    sample = points[nodes[:: max(1, len(nodes) // _SAMPLE)]]
    middles = sample[:, shape.edges].mean(axis=2)
    distances = np.linalg.norm(middles[:, :, None] - sample[:, None, shape.corners :], axis=3)
    places = distances.mean(axis=0).argmin(axis=1).tolist()
    if sorted(places) != list(range(len(places))):
        return Layout(shape, nodes.shape[1], has_middles=False)
    edges = ("".join(map(str, shape.edges[places.index(place)])) for place in sorted(places))
    return Layout(shape, nodes.shape[1], " ".join(edges))


def flat_shape(corners: int) -> Shape:
    """The point, line or polygon with this many corners."""
    return _FLAT.get(corners) or polygon(corners)


def unsupported(cells: str) -> MeshError:
    """The refusal of cells such as "polyhedra"."""
    return MeshError(
        f"it holds {cells}, which cannot be read; mesh it with triangles, quadrilaterals, "
        "tetrahedra, hexahedra, prisms or pyramids"
    )


def add_named_groups(raw: RawMesh, groups: Iterable[tuple[str, list[Block]]]) -> None:
    """Add groups that have no numbers. In each dimension they take the next free ones."""
    last: Counter[int] = Counter()
    for block in raw.blocks:
        last[block.dim] = max(last[block.dim], int(np.max(block.tags, initial=0)))
    numbers: dict[tuple[int, str], int] = {}
    for name, blocks in groups:
        for block in blocks:
            if (block.dim, name) not in numbers:
                last[block.dim] += 1
                numbers[block.dim, name] = last[block.dim]
            if len(block.nodes):
                raw.names[block.dim, numbers[block.dim, name]] = name
                corners = block.nodes[:, : block.shape.corners]
                raw.blocks.append(Block.of(block.shape, corners, numbers[block.dim, name]))


def parse_layouts(rows: Mapping[Shape, str], edges: Mapping[Shape, str]) -> dict[int, Layout]:
    """Layouts by a format's code for them, from a text of "code:nodes" for each shape."""
    return {
        int(code): Layout(shape, int(count), edges.get(shape))
        for shape, text in rows.items()
        for code, count in (word.split(":") for word in text.split())
    }
