"""Nodes, coordinate systems and elements."""

import re
from pathlib import Path

import numpy as np

from dolfinx_fosls.errors import FileError, MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.elements import Layout, layout_by_position
from dolfinx_fosls.mesh.reading.nastran.cards import Cards
from dolfinx_fosls.mesh.reading.raw import Floats, Ints, Numbering, RawMesh, zero_is_no_group

_LAYOUTS = {
    name: Layout(shape, count, edges)
    for names, shape, count, edges in [
        ("CROD CBAR CBEAM CTUBE", shapes.LINE, 2, None),
        ("CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3", shapes.TRIANGLE, 3, None),
        ("CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6", shapes.TRIANGLE, 6, None),
        ("CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4", shapes.QUADRILATERAL, 4, None),
        ("CQUAD8 CQUADX8 CPLSTN8 CPLSTS8", shapes.QUADRILATERAL, 8, None),
        ("CQUAD CQUAD9 CQUADX", shapes.QUADRILATERAL, 9, None),
        ("CTETRA", shapes.TETRAHEDRON, 10, None),
        ("CPYRAM CPYRA", shapes.PYRAMID, 13, None),
        ("CPENTA", shapes.PRISM, 15, "01 12 20 03 14 25 34 45 53"),
        ("CHEXA", shapes.HEXAHEDRON, 20, "01 12 23 30 04 15 26 37 45 56 67 74"),
    ]
    for name in names.split()
}
_OTHER_CELLS = re.compile(r"C(TRI|QUAD|QDMEM|TRM|TET|PYR|PEN|HEX|IHEX|WEDGE|TRAP|IF)\w*")
_INCLUDE = rb"""(?i)\n[ \t]*include[ \t]*(?P<name>'[^']*'|"[^"]*"|\S+)"""
# How HyperMesh, Femap and ANSA name a property, in comments.
_NAMES = re.compile(
    rb'(?m)^\$(?:HMNAME PROP +(\d+) *"([^"\n]*)"|.*Femap.* Property (\d+) : ([^\r\n]*)'
    rb"|ANSA_NAME_COMMENT;(\d+);P\w+;([^;\n]*))"
)


def parse(data: bytes, folder: Path) -> RawMesh:
    """The mesh in a bulk data file; the elements' properties become groups."""
    missing, warnings = list[FileError](), list[str]()
    text = scanning.with_includes(data, folder, rb"\$[^\n]*|\n(?://|#)[^\n]*", _INCLUDE, missing)
    decks = re.split(rb"\n[ \t]*BEGIN +BULK[^\n]*", text.upper().expandtabs(8), maxsplit=1)
    bulk, closed, _ = decks[-1].partition(b"\nENDDATA")
    with scanning.despite(missing, warnings):
        raw = _mesh(Cards(bulk))
    if len(decks) > 1 and not closed:
        warnings.append("it lacks the closing ENDDATA, so it may be truncated")
    raw.warnings += warnings
    for match in _NAMES.finditer(data):
        number, name = (group for group in match.groups() if group is not None)
        for block in (block for block in raw.blocks if np.any(block.tags == int(number))):
            raw.names[block.dim, int(number)] = scanning.decode(name).strip()
    return raw


def _mesh(cards: Cards) -> RawMesh:
    if "GRID" not in cards.names:
        raise MeshError("it has no GRID cards: it is truncated or no Nastran mesh")
    labels, points = _Systems(cards).nodes()
    # A card may be repeated, as long as it says the same.
    labels, first, which = np.unique(labels, return_index=True, return_inverse=True)
    if len(differing := which[(points[first][which] != points).any(axis=1)]):
        raise MeshError(f"node {labels[differing[0]]} is defined twice")
    raw, rows = RawMesh(points[first], []), Numbering(labels, "node")
    for name in sorted(cards.names):
        if name in _LAYOUTS:
            layout = _LAYOUTS[name]
            fields = [2, 4, 6, 3, 5, 7] if name == "CTRIAX6" else range(2, 2 + layout.count)
            table = cards.integers(name, [1, *fields])
            if layout.count == 9 and not table[:, -1].all():
                layout, table = Layout(layout.shape, 8), table[:, :-1]
            for chosen, own, listed in layout.runs_without_gaps(table[:, 1:]):
                nodes = rows(listed)
                if (own.shape, own.count) == (shapes.PYRAMID, 13):  # Gmsh keeps its own order.
                    own = layout_by_position(own.shape, nodes, raw.points)
                raw.blocks.append(own.block(nodes, zero_is_no_group(table[chosen, 0])))
        elif _OTHER_CELLS.fullmatch(name):
            raw.warnings.append(f"its elements of the unknown type {name} were left out")
    return raw


class _Systems:
    """The coordinate systems that nodes are given in, which may build on each other."""

    def __init__(self, cards: Cards) -> None:
        self._labels = cards.integers("GRID", [0])[:, 0]
        self._local = cards.reals("GRID", [2, 3, 4])
        default = b"%d" % cards.integers("GRDSET", [1]).max(initial=0)
        self._systems = scanning.integers(cards.reals("GRID", [1], default)[:, 0], "GRID")
        self._by_points: dict[int, tuple[str, int, Floats]] = {}
        self._by_nodes: dict[int, tuple[str, Ints]] = {}
        for kind in "RCS":
            for row in cards.reals(f"CORD2{kind}", range(11)):
                self._by_points[int(row[0])] = (kind, int(row[1]), row[2:].reshape(3, 3))
            for labels in cards.integers(f"CORD1{kind}", range(8)).reshape(-1, 4):
                self._by_nodes[int(labels[0])] = (kind, labels[1:])

    def nodes(self) -> tuple[Ints, Floats]:
        """The labels, and the coordinates in the basic system."""
        return self._labels, self._placed(np.arange(len(self._labels)), ())

    def _placed(self, rows: Ints, chain: tuple[int, ...]) -> Floats:
        points, systems = self._local[rows], self._systems[rows]
        for system in np.unique(systems).tolist():
            points[systems == system] = self._basic(points[systems == system], system, chain)
        return points

    def _basic(self, points: Floats, system: int, chain: tuple[int, ...]) -> Floats:
        if system == 0:
            return points
        if system in chain:
            raise MeshError(f"coordinate system {system} is defined by itself")
        if system in self._by_points:
            kind, reference, given = self._by_points[system]
            origin, on_z, in_xz = self._basic(given, reference, (*chain, system))
        elif system in self._by_nodes:
            kind, labels = self._by_nodes[system]
            rows = Numbering(self._labels, "node")(labels)
            origin, on_z, in_xz = self._placed(rows, (*chain, system))
        else:
            raise MeshError(f"coordinate system {system} is used but not defined")
        z = on_z - origin
        y = np.cross(z, in_xz - origin)
        if not y.any():
            raise MeshError(f"the points of coordinate system {system} lie on one line")
        axes = np.array([np.cross(y, z), y, z])
        first, second, third = points.T
        if kind == "S":  # The angle from the axis comes before the one around it.
            polar = np.radians(second)
            first, second, third = first * np.sin(polar), third, first * np.cos(polar)
        if kind != "R":
            first, second = first * np.cos(np.radians(second)), first * np.sin(np.radians(second))
        unit = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        return origin + np.column_stack([first, second, third]) @ unit
