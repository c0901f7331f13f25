"""Gmsh's MSH 2 and 4.1, text and binary.

meshio keeps one numbered group an entity, confuses groups of the same name, fails on partly
grouped, partitioned and big-endian files, and allocates what headers claim. Hence this parser.
"""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import (
    NO_GROUP,
    Block,
    Floats,
    Ints,
    Numbering,
    RawMesh,
    not_simplices,
    zero_is_no_group,
)
from dolfinx_fosls.mesh.reading.scanning import Cursor

# Element type -> (dimension, nodes), for orders 1 to 5 and the incomplete triangles.
_SIMPLICES = {
    15: (0, 1),
    **{1: (1, 2), 8: (1, 3), 26: (1, 4), 27: (1, 5), 28: (1, 6)},
    **{2: (2, 3), 9: (2, 6), 21: (2, 10), 23: (2, 15), 25: (2, 21)},
    **{20: (2, 9), 22: (2, 12), 24: (2, 15)},
    **{4: (3, 4), 11: (3, 10), 29: (3, 20), 30: (3, 35), 31: (3, 56)},
}
_OTHER_SHAPES = {
    "hexahedra": {5, 12, 17, 92, 93},
    "prisms": {6, 13, 18},
    "pyramids": {7, 14, 19},
    "quadrilaterals": {3, 10, 16, 36, 37},
}
_QUADRILATERAL_NODES = {3: 4, 10: 9, 16: 8, 36: 16, 37: 25}

type _Sections = dict[str, bytes]
type _Elements = Iterator[tuple[int, Ints, Ints | int]]  # type, node labels, groups


def parse(data: bytes) -> RawMesh:
    """The mesh in an MSH file."""
    if b"$MeshFormat" not in data:
        raise MeshError("it is not a Gmsh 2.2 or 4.1 file: it has no $MeshFormat section")
    sections = _sections(data)
    version, binary, size, *_ = sections["MeshFormat"].split()
    order = None
    if binary == b"1":
        order = ">" if b"\0\0\0\1" in sections["MeshFormat"] else "<"
    else:
        sections = {name: scanning.unix_lines(body) for name, body in sections.items()}
    for required in ("Nodes", "Elements"):
        if required not in sections:
            raise MeshError(f"it has no ${required} section: it is truncated or holds no mesh")
    if version.startswith(b"2"):
        labels, points = _nodes_2(sections["Nodes"], order)
        elements = _elements_2(sections["Elements"], order)
    elif version == b"4.1":
        size_t = f"i{int(size)}"
        labels, points = _nodes_4(Cursor(sections["Nodes"], "$Nodes", order), size_t)
        groups = _entity_groups(sections, order, size_t)
        elements = _elements_4(Cursor(sections["Elements"], "$Elements", order), size_t, groups)
    else:
        raise MeshError(
            f"MSH version {scanning.decode(version)} is not supported; save it as 4.1 or 2.2"
        )
    rows = Numbering(labels, "node")
    blocks, quadrilaterals = [], False
    for kind, nodes, tags in elements:
        # Read on past quadrilaterals: they may be the faces of hexahedra, the better cause.
        if kind in _QUADRILATERAL_NODES:
            quadrilaterals = True
        else:
            blocks.append(Block(_SIMPLICES[kind][0], rows(nodes), tags))
    if quadrilaterals:
        raise not_simplices("quadrilaterals")
    return RawMesh(points, blocks, _names(sections.get("PhysicalNames", b"")))


def _sections(data: bytes) -> _Sections:
    sections: _Sections = {}
    opening = re.compile(rb"\$(\w*)[ \t]*(?:\r\n|\r|\n|\Z)")
    position = data.index(b"$MeshFormat")
    while match := opening.search(data, position):
        name = match[1].decode()
        end = data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise MeshError(f"it is truncated: ${name} has no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise MeshError(f"it has several ${name} sections; open it in Gmsh and save it again")
        sections[name] = data[match.end() : end]
        position = end + len("$End") + len(name)
    return sections


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(rb"^\s*(\d)[ \t]+-?(\d+)[ \t]+(.*?)\s*$", body, re.MULTILINE)
    return {(int(dim), int(tag)): scanning.decode(name.strip(b'"')) for dim, tag, name in lines}


def _node_count(kind: int) -> int:
    if kind in _SIMPLICES:
        return _SIMPLICES[kind][1]
    if kind in _QUADRILATERAL_NODES:
        return _QUADRILATERAL_NODES[kind]
    shapes = (name for name, kinds in _OTHER_SHAPES.items() if kind in kinds)
    raise not_simplices(next(shapes, f"elements of Gmsh type {kind}"))


def _counted(body: bytes, where: str) -> tuple[int, bytes]:
    first, _, rest = body.lstrip().partition(b"\n")
    return Cursor(first, where).integer("i8"), rest


def _nodes_2(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    count, body = _counted(body, "$Nodes")
    if order:
        record = np.dtype([("label", order + "i4"), ("x", order + "f8", 3)])
        if len(body) // record.itemsize != count:
            raise scanning.wrong_count("$Nodes", count, len(body) // record.itemsize)
        nodes = np.frombuffer(body, record, count)
        return nodes["label"].astype(np.int64), nodes["x"].astype(np.float64)
    values = scanning.numbers(body, np.float64, "$Nodes")
    if len(values) != 4 * count:
        raise scanning.wrong_count("$Nodes", count, f"{len(values) / 4:.10g}")
    return scanning.integers(values[::4], "$Nodes"), values.reshape(-1, 4)[:, 1:]


def _elements_2(body: bytes, order: str | None) -> _Elements:
    count, body = _counted(body, "$Elements")
    yield from _binary_elements_2(body, count, order) if order else _text_elements_2(body, count)


def _text_elements_2(body: bytes, count: int) -> _Elements:
    """Each line: label, type, number of tags, the tags (the first is the group), the nodes."""
    values = scanning.numbers(body, np.int64, "$Elements")
    starts, lengths = scanning.line_bounds(body)
    if len(starts) != count or (lengths < 4).any():
        raise scanning.wrong_count("$Elements", count, (lengths >= 4).sum())
    kinds = values[starts + 1]
    for kind in np.unique(kinds).tolist():
        width = _node_count(kind)
        first = starts[kinds == kind]
        num_tags = values[first + 2]
        wrong = lengths[kinds == kind] != 3 + num_tags + width
        if wrong.any():
            raise MeshError(f"element {values[first[wrong][0]]} does not have {width} nodes")
        nodes = values[(first + 3 + num_tags)[:, None] + np.arange(width)]
        yield kind, nodes, zero_is_no_group(np.abs(values[first + 3]) * (num_tags > 0))


def _binary_elements_2(body: bytes, count: int, order: str) -> _Elements:
    """Each record: type, count, number of tags; then for each element label, tags and nodes."""
    values = np.frombuffer(body, order + "i4", len(body) // 4).astype(np.int64)
    held = 0
    while len(values) >= 3:
        kind, in_record, num_tags = values[:3].tolist()
        width = 1 + num_tags + _node_count(kind)
        if num_tags < 0 or not 0 <= in_record * width <= len(values) - 3:
            raise scanning.wrong_count("$Elements", max(count, in_record), held)
        # Gmsh writes one record an element.
        records = scanning.repeats(values, 3, 3 + in_record * width)
        values = values[records.size :]
        table = records[:, 3:].reshape(-1, width)
        held += len(table)
        tags = zero_is_no_group(np.abs(table[:, 1])) if num_tags else NO_GROUP
        yield kind, table[:, 1 + num_tags :], tags
    if held != count:
        raise scanning.wrong_count("$Elements", count, held)


def _entity_groups(
    sections: _Sections, order: str | None, size_t: str
) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity, by (dimension, tag)."""
    groups = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections:
            continue
        cursor = Cursor(sections[name], f"${name}", order)
        partitioned = name == "PartitionedEntities"
        if partitioned:
            cursor.take(size_t, 1)
            cursor.take("i4", 2 * cursor.integer(size_t))  # ghost entities
        for dim, count in enumerate(cursor.take(size_t, 4).tolist()):
            for _ in range(count):
                tag, parent_dim = cursor.integer("i4"), dim
                if partitioned:
                    parent_dim = cursor.take("i4", 2)[0]
                    cursor.take("i4", cursor.integer(size_t))
                cursor.take("f8", 6 if dim else 3)  # bounding box
                physical = np.abs(cursor.take("i4", cursor.integer(size_t))).tolist()
                # The cuts between partitions inherit groups that are meant for their parent.
                groups[dim, tag] = physical if parent_dim == dim else []
                if dim:
                    cursor.take("i4", cursor.integer(size_t))  # bounding entities
    return groups


def _nodes_4(cursor: Cursor, size_t: str) -> tuple[Ints, Floats]:
    num_blocks, total = cursor.take(size_t, 4)[:2].tolist()
    labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(num_blocks):
        dim, _, parametric = cursor.take("i4", 3).tolist()
        count = cursor.integer(size_t)
        width = 3 + (dim if parametric else 0)
        labels.append(cursor.take(size_t, count))
        points.append(cursor.take("f8", count * width).reshape(count, width)[:, :3])
    cursor.finish()
    if (held := sum(map(len, labels))) != total:
        raise scanning.wrong_count("$Nodes", total, held)
    return np.concatenate(labels), np.concatenate(points)


def _elements_4(cursor: Cursor, size_t: str, groups: dict[tuple[int, int], list[int]]) -> _Elements:
    num_blocks, total = cursor.take(size_t, 4)[:2].tolist()
    held = 0
    for _ in range(num_blocks):
        dim, entity, kind = cursor.take("i4", 3).tolist()
        count, width = cursor.integer(size_t), 1 + _node_count(kind)
        nodes = cursor.take(size_t, count * width).reshape(count, width)[:, 1:]
        held += count
        for tag in groups.get((dim, entity)) or [NO_GROUP]:
            yield kind, nodes, tag or NO_GROUP
    cursor.finish()
    if held != total:
        raise scanning.wrong_count("$Elements", total, held)
