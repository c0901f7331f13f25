"""Netgen's .vol format. meshio drops repeated names and those with spaces, and fails on the
sections that Netgen writes today.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.elements import Layout, unsupported
from dolfinx_fosls.mesh.reading.raw import Block, Floats, Ints, Numbering, RawMesh

_LAYOUTS = {
    (shape.dim, count): Layout(shape, count, edges)
    for shape, counts, edges in [
        (shapes.TRIANGLE, (3, 6), "12 02 01"),
        (shapes.QUADRILATERAL, (4, 8), "01 23 03 12"),
        (shapes.TETRAHEDRON, (4, 10), "01 02 03 12 13 23"),
        (shapes.PYRAMID, (5, 13), "01 23 03 12 04 14 24 34"),
        (shapes.PRISM, (6, 12, 15), "01 02 12 03 14 25 34 35 45"),
        (shapes.HEXAHEDRON, (8, 20), "01 23 03 12 45 67 47 56 04 15 26 37"),
    ]
    for count in counts
}
_NAMES = ["materials", "bcnames", "cd2names", "cd3names"]  # by codimension
# Keyword -> the values of an entry, besides those that it has for each of its nodes.
_WIDTHS = {
    **{"points": 3, "pointelements": 2, "facedescriptors": 5, "volumeelements": 2},
    **{"edgesegments": 4, "edgesegmentsgi": 6, "edgesegmentsgi2": 12, "edgesegmentsgi3": 7},
    **{"surfaceelements": 5, "surfaceelementsgi": 5, "surfaceelementsuv": 5},
}
_PER_NODE = {
    "volumeelements": 1,
    "surfaceelements": 1,
    "surfaceelementsgi": 2,
    "surfaceelementsuv": 3,
}
_WORD = re.compile(rb"(?=[A-Za-z])(?<!\S)(?!(?i:nan|inf)\b)\S+")
_NAME = re.compile(rb"\s*(\d+)(?![^\s])([^\n]*)")


def parse(data: bytes) -> RawMesh:
    """The mesh in a .vol file; materials and boundary conditions become groups."""
    text = re.sub(rb"\n[ \t]*#[^\n]*", b"", b"\n" + scanning.unix_lines(data))
    sections, names = _sections(text)
    if "mesh3d" not in sections:
        raise MeshError("it is not a Netgen mesh: it does not start with 'mesh3d'")
    if "endmesh" not in sections and not text.rstrip(b" \t").endswith(b"\n"):
        raise MeshError("it is truncated: it stops within a line, before 'endmesh'")
    if "points" not in sections:
        raise MeshError("it has no points section: it is truncated or holds no mesh")
    dim = scanning.Cursor(sections.get("dimension", b"3"), "dimension").integer("i8")
    tables = {key: _Entries(body, key) for key, body in sections.items() if key in _WIDTHS}
    raw = RawMesh(tables["points"].columns(0, 3), [])
    raw.names = {(dim - codim, tag): name for (codim, tag), name in names.items() if name}
    if "endmesh" not in sections:
        raw.warnings.append("it lacks the closing 'endmesh', so it may be truncated")
    rows = Numbering(np.arange(1, len(raw.points) + 1), "point")
    materials = sum(codim == 0 for codim, _ in names)
    for keyword, table in tables.items():
        if keyword == "volumeelements":
            raw.blocks += _elements(table, 3, table.column(0), rows)
        elif keyword.startswith("surfaceelements"):
            descriptors = tables.get("facedescriptors")
            tags = table.column(1) if dim == 3 else _regions(table, descriptors, materials)
            raw.blocks += _elements(table, 2, tags, rows)
        elif keyword.startswith(("edgesegments", "pointelements")):
            nodes, tags = _segments_or_points(table, dim)
            own_dim, kept = nodes.shape[1] - 1, np.ones(len(tags), bool)
            if own_dim < dim - 1:  # Netgen numbers every edge and vertex of the geometry.
                named = (key for key, name in raw.names.items() if name != "default")
                kept = np.isin(tags, [tag for at, tag in named if at == own_dim])
            raw.blocks.append(Block(own_dim, rows(nodes[kept]), tags[kept]))
    return raw


def _sections(text: bytes) -> tuple[dict[str, bytes], dict[tuple[int, int], str]]:
    """The numbers after each word, and the names by codimension and number.

    Like Netgen, this takes keywords wherever they stand and passes over other words.
    """
    sections: dict[str, bytes] = {}
    names = {}
    word = _WORD.search(text)
    while word and "endmesh" not in sections:
        keyword, position = scanning.decode(word[0]), word.end()
        is_new = keyword not in sections
        if is_new and keyword in _NAMES and (count := _NAME.match(text, position)):
            position = count.end(1)
            for held in range(int(count[1])):
                if not (entry := _NAME.match(text, position)):
                    raise scanning.wrong_count(keyword, int(count[1]), held)
                names[_NAMES.index(keyword), int(entry[1])] = scanning.decode(entry[2].strip())
                position = entry.end()
        word = _WORD.search(text, position)
        body = text[position : word.start() if word else None]
        # The word may also stand in a heading, or be a name in a section that is not read.
        if is_new or not sections[keyword].strip():
            sections[keyword] = body
    return sections, names


class _Entries:
    """A section: a count, then that many entries of numbers, not all of one length."""

    def __init__(self, body: bytes, where: str) -> None:
        self.where = where
        values = scanning.numbers(body, np.float64, where)
        if not len(values):
            raise MeshError(f"it is truncated or damaged: {where} is empty")
        count, self._values = values[0], values[1:]
        lengths = np.full(len(self._values), _WIDTHS[where])
        if where in _PER_NODE:
            nodes = np.nan_to_num(np.roll(self._values, 1 - _WIDTHS[where])).clip(0, 99)
            lengths += _PER_NODE[where] * np.where(nodes, nodes, 3).astype(np.int64)
        self._starts = lengths[:0]
        with suppress(MeshError):
            self._starts = scanning.record_starts(lengths, where)
        self._lengths = lengths[self._starts]
        if len(self._starts) != count:
            # Other programs write an entry a line, with more or fewer values than Netgen does.
            starts, on_line = scanning.line_bounds(body)
            self._starts, self._lengths = starts[1:] - 1, on_line[1:]
        if len(self._starts) != count:
            raise scanning.wrong_count(where, f"{count:.0f}", len(self._starts))

    def columns(self, first: int, count: int, rows: slice | np.ndarray = np.s_[:]) -> Floats:
        if (self._lengths[rows] < first + count).any():
            raise MeshError(f"it is damaged: a line of {self.where} is too short")
        return self._values[self._starts[rows, None] + np.arange(first, first + count)]

    def integers(self, first: int, count: int, rows: slice | np.ndarray = np.s_[:]) -> Ints:
        return scanning.integers(self.columns(first, count, rows), self.where)

    def column(self, index: int) -> Ints:
        return self.integers(index, 1)[:, 0]


def _elements(table: _Entries, dim: int, tags: Ints, rows: Numbering) -> Iterator[Block]:
    head = _WIDTHS[table.where]
    counts = table.column(head - 1)
    counts[counts == 0] = 3
    for count in np.unique(counts).tolist():
        if (dim, count) not in _LAYOUTS:
            raise unsupported(f"elements with {count} nodes")
        nodes = rows(table.integers(head, count, counts == count))
        yield _LAYOUTS[dim, count].block(nodes, tags[counts == count])


def _regions(table: _Entries, descriptors: _Entries | None, materials: int) -> Ints:
    """The regions of a 2D mesh, whose cells state a surface, a condition and two domains."""
    keys = table.integers(0, 4)
    conditions, domains = keys[:, 1], keys[:, 2]
    if descriptors is not None and len(keys):
        # Netgen numbers the regions as it lists their descriptors. Earlier versions let several
        # descriptors share a material through their condition.
        listed = descriptors.integers(0, 5)[:, [0, 4, 1, 2]] + [1, 0, 0, 0]
        which = np.unique(np.concatenate([listed, keys]), axis=0, return_inverse=True)[1]
        numbers = np.zeros(len(which), np.int64)
        numbers[which[: len(listed)]] = np.arange(1, len(listed) + 1)
        regions = numbers[which[len(listed) :]]
        if regions.all() and not 0 < len(np.unique(conditions)) == materials < regions.max():
            return regions
    tell_more = domains.all() and len(np.unique(domains)) > len(np.unique(conditions))
    return domains if tell_more else conditions


def _segments_or_points(table: _Entries, dim: int) -> tuple[Ints, Ints]:
    if table.where == "pointelements":
        return table.integers(0, 1), table.column(1)
    if table.where == "edgesegmentsgi3":
        return table.integers(0, 2), table.column(6) + 1
    has_edge_numbers = dim == 3 and table.where == "edgesegmentsgi2"
    return table.integers(2, 2), table.column(8 if has_edge_numbers else 0)
