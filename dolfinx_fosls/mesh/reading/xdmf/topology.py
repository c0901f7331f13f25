"""The points and the cells of one XDMF grid."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.elements import Layout, flat_shape, parse_layouts, unsupported
from dolfinx_fosls.mesh.reading.pieces import lattice, lattice_points
from dolfinx_fosls.mesh.reading.raw import Block, Floats, Ints
from dolfinx_fosls.mesh.reading.xdmf.document import Document, option

_SHAPES = {
    **{"polyvertex": shapes.POINT, "polyline": shapes.LINE, "edge": shapes.LINE},
    **{"tri": shapes.TRIANGLE, "quad": shapes.QUADRILATERAL, "tet": shapes.TETRAHEDRON},
    **{"pyramid": shapes.PYRAMID, "wedge": shapes.PRISM, "hex": shapes.HEXAHEDRON},
}
# The codes in a mixed topology. Points, lines and polygons state their number of nodes.
_POLYVERTEX, _POLYLINE, _POLYGON, _POLYHEDRON = 1, 2, 3, 16
_LAYOUTS = parse_layouts(
    {
        shapes.LINE: "34:3",
        shapes.TRIANGLE: "4:3 36:6",
        shapes.QUADRILATERAL: "5:4 35:9 37:8",
        shapes.TETRAHEDRON: "6:4 38:10",
        shapes.PYRAMID: "7:5 39:13",
        shapes.PRISM: "8:6 40:15 41:18",
        shapes.HEXAHEDRON: "9:8 48:20 49:24 50:27 51:64 52:125",
    },
    {},
)

type Cells = list[Block]  # In place of tags, each block has its cells' places in the topology.


def points_of(document: Document, geometry: Element) -> Floats:
    """The coordinates."""
    layout, items = (
        option(geometry, "GeometryType", "Type", default="XYZ"),
        document.items(geometry),
    )
    if layout in ("xy", "xyz"):
        return items[0].astype(np.float64).reshape(-1, len(layout))
    if layout in ("x_y", "x_y_z"):
        return np.column_stack([item.ravel() for item in items]).astype(np.float64)
    if layout in ("vxvy", "vxvyvz"):
        return lattice_points([item.ravel() for item in items], document.size)
    raise MeshError(f"its geometry type {layout.upper()} is not supported; list the points")


def cells_of(document: Document, topology: Element, num_points: int) -> tuple[int, Cells]:
    """The number of cells, and the cells."""
    kind = option(topology, "TopologyType", "Type")
    stated = (topology.get("NumberOfElements") or topology.get("Dimensions") or "").split()
    if re.fullmatch(r"[23]d(s|rect)mesh", kind):
        cell, nodes = lattice([int(count) for count in stated[::-1]], num_points)
        return len(nodes), [Block.of(cell, nodes, np.arange(len(nodes)))]
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if shape is None and kind not in ("mixed", "polygon"):
        raise unsupported(f"a topology of type {kind!r}")
    values = scanning.integers(document.items(topology)[0], "Topology")
    offset = int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        held, blocks = _mixed(values.ravel(), offset)
    else:
        named = re.search(r"\d+$", kind)
        usual = int(named[0]) if named else shape.corners if shape else values.shape[-1]
        width = int(topology.get("NodesPerElement") or 0) or usual
        nodes = values.reshape(-1, width) - offset
        if order := topology.get("Order"):
            nodes = nodes[:, np.array(order.split(), np.int64)]
        held, layout = len(nodes), Layout(shape or flat_shape(width), width)
        if width < layout.shape.corners:
            raise MeshError(f"it is damaged: its {layout.shape.plural} have {width} nodes")
        blocks = [layout.block(nodes, np.arange(held))]
    if "NumberOfElements" in topology.attrib and int(stated[0]) != held:
        raise scanning.wrong_count("Topology", stated[0], held)
    return held, blocks


def _mixed(values: Ints, offset: int) -> tuple[int, Cells]:
    widths = np.zeros(max(_LAYOUTS) + 2, np.int64)
    widths[list(_LAYOUTS)] = [layout.count for layout in _LAYOUTS.values()]
    is_counted = np.isin(values, [_POLYVERTEX, _POLYLINE, _POLYGON])
    counts = np.where(is_counted, np.roll(values, -1), widths.take(values, mode="clip"))
    # An unknown code ends the list, so that it is reported and not what follows it.
    rest = len(values) - np.arange(len(values))
    starts = scanning.record_starts(np.where(counts > 0, 1 + is_counted + counts, rest), "Topology")
    codes, counts, blocks = values[starts], counts[starts], []
    for code in np.unique(codes).tolist():
        for count in np.unique(counts[codes == code]).tolist():
            if count <= 0:
                raise unsupported("polyhedra" if code == _POLYHEDRON else f"cells of type {code}")
            rows = np.flatnonzero((codes == code) & (counts == count))
            first = starts[rows] + 1 + (code not in _LAYOUTS)
            nodes = values[first[:, None] + np.arange(count)] - offset
            if code in (_POLYVERTEX, _POLYLINE):
                links = np.arange(count + 1 - code)[:, None] + np.arange(code)
                nodes, rows, count = (
                    nodes[:, links].reshape(-1, code),
                    rows.repeat(len(links)),
                    code,
                )
            blocks.append(
                (_LAYOUTS.get(code) or Layout(flat_shape(count), count)).block(nodes, rows)
            )
    return len(starts), blocks
