"""The nodes and elements of MSH 1 and 2."""

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.gmsh.types import Elements, layout_of
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Floats, Ints, zero_is_no_group
from dolfinx_fosls.mesh.reading.scanning import Cursor

_PARAMETERS = np.array([0, 1, 2, 0])  # of a node, by the dimension of its entity


def nodes(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    """The labels and coordinates in $Nodes."""
    count, body = _counted(body, "$Nodes")
    cursor = Cursor(body, "$Nodes", order)
    held = len(body) // 28 if order else cursor.left / 4
    if held != count:
        raise scanning.wrong_count("$Nodes", count, f"{held:.10g}")
    return cursor.labelled("i4", count, 3)


def parametric_nodes(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    """The same in $ParametricNodes, where an entity's dimension, tag and parameters follow."""
    where = "$ParametricNodes"
    count, body = _counted(body, where)
    if order:  # In words of four bytes.
        values = np.frombuffer(body, order + "i4", len(body) // 4)
        lengths = 9 + 2 * _PARAMETERS[np.roll(values, -7).clip(0, 3)]
        starts = scanning.record_starts(lengths, where)
        points = values[starts[:, None] + np.arange(1, 7)].view(order + "f8")
    else:
        values = scanning.numbers(body, np.float64, where)
        starts, lengths = scanning.line_bounds(body)
        starts = starts[lengths >= 6]
        points = values[starts[:, None] + np.arange(1, 4)]
    if len(starts) != count:
        raise scanning.wrong_count(where, count, len(starts))
    return scanning.integers(values[starts], where), points.astype(np.float64)


def elements(body: bytes, order: str | None, *, is_version_1: bool = False) -> Elements:
    """The elements in $Elements, or in the $ELM of version 1."""
    count, body = _counted(body, "$Elements")
    if order:
        return _binary_elements(body, count, order)
    return _text_elements(body, count, is_version_1)


def _counted(body: bytes, where: str) -> tuple[int, bytes]:
    first, _, rest = body.lstrip().partition(b"\n")
    return Cursor(first, where).integer("i8"), rest


def _text_elements(body: bytes, count: int, is_version_1: bool) -> Elements:
    """Each line: label, type, number of tags, the tags (the first is the group), the nodes.

    In version 1: label, type, group, entity, number of nodes, the nodes.
    """
    values = scanning.numbers(body, np.int64, "$Elements")
    starts, lengths = scanning.line_bounds(body)
    if len(starts) != count or (lengths < 4).any():
        raise scanning.wrong_count("$Elements", count, (lengths >= 4).sum())
    kinds = values[starts + 1]
    for kind in np.unique(kinds).tolist():
        layout, first = layout_of(kind), starts[kinds == kind]
        head = np.full(len(first), 5) if is_version_1 else 3 + values[first + 2]
        wrong = lengths[kinds == kind] != head + layout.count
        if wrong.any():
            raise MeshError(f"element {values[first[wrong][0]]} does not have {layout.count} nodes")
        groups = np.abs(values[first + (2 if is_version_1 else 3)]) * (head > 3)
        yield (
            layout,
            values[(first + head)[:, None] + np.arange(layout.count)],
            zero_is_no_group(groups),
        )


def _binary_elements(body: bytes, count: int, order: str) -> Elements:
    """Each record: type, count, number of tags; then for each element label, tags and nodes."""
    values = np.frombuffer(body, order + "i4", len(body) // 4).astype(np.int64)
    held = 0
    while len(values) >= 3:
        kind, in_record, num_tags = values[:3].tolist()
        width = 1 + num_tags + layout_of(kind).count
        if num_tags < 0 or not 0 <= in_record * width <= len(values) - 3:
            raise scanning.wrong_count("$Elements", max(count, in_record), held)
        # Gmsh writes one record an element.
        records = scanning.repeats(values, 3, 3 + in_record * width)
        values = values[records.size :]
        table = records[:, 3:].reshape(-1, width)
        held += len(table)
        tags = zero_is_no_group(np.abs(table[:, 1])) if num_tags else NO_GROUP
        yield layout_of(kind), table[:, 1 + num_tags :], tags
    if held != count:
        raise scanning.wrong_count("$Elements", count, held)
