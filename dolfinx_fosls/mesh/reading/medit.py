"""Medit files, text and binary.

meshio stops at unknown keywords, drops cells of higher order and rounds version 1 to float32.
"""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.elements import layout_by_position, parse_layouts, unsupported
from dolfinx_fosls.mesh.reading.raw import Block, Floats, Ints, Numbering, RawMesh, zero_is_no_group

# For each shape: its keywords, and "code:nodes" for the orders 1 to 4 in a binary file.
_SHAPES = {
    shapes.LINE: ("edges", "5:2 25:3 92:4 93:5"),
    shapes.TRIANGLE: ("triangles", "6:3 24:6 90:10 91:15"),
    shapes.QUADRILATERAL: ("quadrilaterals quadrangles", "7:4 27:9 88:16 89:25"),
    shapes.TETRAHEDRON: ("tetrahedra tetraedra", "8:4 30:10 96:20 97:35"),
    shapes.PYRAMID: ("pyramids", "49:5 87:14 100:30 101:55"),
    shapes.PRISM: ("prisms pentahedra", "9:6 86:18 102:40 103:75"),
    shapes.HEXAHEDRON: ("hexahedra hexaedra", "10:8 33:27 98:64 99:125"),
}
_LAYOUTS = parse_layouts({shape: codes for shape, (_, codes) in _SHAPES.items()}, {})
_DIMENSION, _VERTICES, _CORNERS, _END, _POLYHEDRA, _POLYGONS = 3, 4, 13, 54, 46, 47
_CODES = {
    **{"vertices": _VERTICES, "corners": _CORNERS, "polyhedra": _POLYHEDRA, "polygons": _POLYGONS},
    **{
        keyword + suffix: int(entry.partition(":")[0])
        for keywords, codes in _SHAPES.values()
        for keyword in keywords.split()
        for order, entry in enumerate(codes.split(), 1)
        for suffix in ([f"p{order}", f"q{order}"] if order > 1 else ["", "p1", "q1"])
    },
}
# A word that is not a number; the look-ahead at the start makes the search fast.
_KEYWORD = re.compile(rb"(?=[A-Za-z])(?<!\S)(?!(?i:nan|inf|infinity)\b)(\w+)")

type _Table = tuple[int, Floats | Ints, Ints]  # a section's code, coordinates or nodes, references


def parse(data: bytes) -> RawMesh:
    """The mesh in a .mesh file; references become tags."""
    text = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", scanning.unix_lines(data))
    _, *pieces = _KEYWORD.split(text)
    keywords = [keyword.decode().lower() for keyword in pieces[::2]]
    if "meshversionformatted" not in keywords:
        raise MeshError("it is not a Medit file: it has no MeshVersionFormatted line")
    if "end" in keywords:
        del keywords[keywords.index("end") :]
    elif not pieces[-1].strip():
        raise MeshError(f"it is truncated: nothing follows {pieces[-2].decode()!r}")
    sections = list(zip(keywords, pieces[1::2], strict=False))
    if "dimension" not in keywords:
        raise MeshError("it has no Dimension section: it is truncated or holds no mesh")
    dim = scanning.Cursor(dict(sections)["dimension"], "Dimension").integer("i8")
    tables = [
        _text_table(_CODES[keyword], body, dim, keyword.capitalize())
        for keyword, body in sections
        if keyword in _CODES and body.split(maxsplit=1) != [b"0"]
    ]
    return _mesh(tables)


def parse_binary(data: bytes) -> RawMesh:
    """The mesh in a .meshb file."""
    if data[:4] not in (b"\1\0\0\0", b"\0\0\0\1"):
        raise MeshError("it is not a binary Medit file: its magic number is wrong")
    order = "<" if data[0] else ">"
    version = scanning.Cursor(data[4:8], "the header", order).integer("i4")
    real, whole = order + ("f4" if version == 1 else "f8"), "i8" if version >= 4 else "i4"
    tables, dim = [], 3
    for code, body in _binary_sections(data, order, 8 if version >= 3 else 4):
        cursor = scanning.Cursor(body, f"section {code}", order)
        if code == _DIMENSION:
            dim = cursor.integer("i4")
        elif code in _CODES.values() and (count := cursor.integer(whole)):
            kind = real if code == _VERTICES else order + whole
            references = ("references", order + whole, (int(code != _CORNERS),))
            record = np.dtype([("values", kind, (_width(code, dim),)), references])
            table = cursor.records(record, count)
            tables.append((code, table["values"], table["references"].ravel().astype(np.int64)))
    return _mesh(tables)


def _binary_sections(data: bytes, order: str, link: int) -> Iterator[tuple[int, bytes]]:
    """Each section starts with its code and the place of the next."""
    start = 8
    while start + 4 <= len(data):
        cursor = scanning.Cursor(data[start : start + 4 + link], "a section", order)
        if (code := cursor.integer("i4")) == _END:
            return
        following = cursor.integer(f"i{link}") or len(data)
        if not start < following <= len(data):
            break
        yield code, data[start + 4 + link : following]
        start = following
    raise MeshError("it is truncated or damaged: the closing keyword is missing")


def _width(code: int, dim: int) -> int:
    if code in (_POLYGONS, _POLYHEDRA):
        raise unsupported("polygons or polyhedra")
    return dim if code == _VERTICES else 1 if code == _CORNERS else _LAYOUTS[code].count


def _text_table(code: int, body: bytes, dim: int, where: str) -> _Table:
    values, width = scanning.numbers(body, np.float64, where), _width(code, dim)
    if not values.size:
        raise MeshError(f"it is truncated or damaged: {where} is empty")
    length = width + (code != _CORNERS)
    if len(values) - 1 != values[0] * length:
        raise scanning.wrong_count(where, f"{values[0]:.0f}", f"{(len(values) - 1) / length:.10g}")
    table = values[1:].reshape(-1, length)
    return code, table[:, :width], scanning.integers(table[:, -1], where)


def _mesh(tables: list[_Table]) -> RawMesh:
    vertices = [table for table in tables if table[0] == _VERTICES]
    if not vertices:
        raise MeshError("it has no Vertices section: it is truncated or holds no mesh")
    if len(vertices) > 1:
        raise MeshError("it has several Vertices sections; write one mesh a file")
    _, points, vertex_references = vertices[0]
    raw = RawMesh(points.astype(np.float64), [])
    rows = Numbering(np.arange(1, len(points) + 1), "vertex")
    for code, values, references in (table for table in tables if table[0] != _VERTICES):
        nodes = rows(scanning.integers(values, "a list of vertices"))
        if code == _CORNERS:
            raw.blocks.append(Block(0, nodes, zero_is_no_group(vertex_references[nodes[:, 0]])))
        else:
            layout = _LAYOUTS[code]
            if layout.count in layout.shape.quadratic:  # Each file may have an order of its own.
                layout = layout_by_position(layout.shape, nodes, raw.points)
            raw.blocks.append(layout.block(nodes, references))
    return raw
