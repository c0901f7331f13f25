"""Netgen's .vol format. meshio drops repeated names and those with spaces, and fails on the
sections that Netgen writes today.
"""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import Block, Ints, Numbering, RawMesh, not_simplices

_SHAPES = {
    2: {4: "quadrilaterals", 8: "quadrilaterals"},
    3: {5: "pyramids", 13: "pyramids", 6: "prisms", 15: "prisms", 8: "hexahedra", 20: "hexahedra"},
}
_SIMPLEX_NODES = {2: (3, 6), 3: (4, 10)}


def parse(data: bytes) -> RawMesh:
    """The mesh in a .vol file; materials and boundary conditions become groups."""
    text = re.sub(rb"\n[ \t]*#[^\n]*", b"", b"\n" + scanning.unix_lines(data))
    text, closed, _ = text.partition(b"\nendmesh")
    _, *pieces = re.split(rb"\n[ \t]*([a-z]\w*)[ \t]*(?=\n|\Z)", text)
    sections = {k.decode(): v for k, v in zip(pieces[::2], pieces[1::2], strict=True)}
    if "mesh3d" not in sections:
        raise MeshError("it is not a Netgen mesh: it does not start with 'mesh3d'")
    warnings = [] if closed else [scanning.check_ending(text, "endmesh")]
    if "points" not in sections:
        raise MeshError("it has no points section: it is truncated or holds no mesh")
    dim = scanning.Cursor(sections.get("dimension", b"3"), "dimension").integer("i8")
    points = _Lines(sections["points"], "points").columns(0, 3)
    rows = Numbering(np.arange(1, len(points) + 1), "point")

    blocks = []
    for keyword, body in sorted(sections.items(), reverse=True):  # volumes first
        if keyword == "volumeelements":
            found = _elements(_Lines(body, keyword), 3, tag_column=0, count_column=1)
        elif keyword.startswith("surfaceelements"):
            found = _elements(_Lines(body, keyword), 2, tag_column=1, count_column=4)
        elif keyword.startswith("edgesegments") and dim == 2:
            found = _segments(_Lines(body, keyword), keyword)
        else:
            continue
        blocks += [Block(block_dim, rows(nodes), tags) for block_dim, nodes, tags in found]

    names: dict[tuple[int, int], str] = {}
    for codim, keyword in enumerate(["materials", "bcnames"]):
        lines = re.findall(rb"\n[ \t]*(\d+)[ \t]+(\S[^\n]*)", sections.get(keyword, b""))
        names |= {(dim - codim, int(tag)): scanning.decode(name.strip()) for tag, name in lines}
    return RawMesh(points, blocks, names, warnings=warnings)


class _Lines:
    """A section: a count, then that many lines of numbers, not all of one length."""

    def __init__(self, body: bytes, where: str) -> None:
        self.where = where
        self._values = scanning.numbers(body, np.float64, where)
        starts, lengths = scanning.line_bounds(body)
        if not len(starts):
            raise MeshError(f"it is truncated or damaged: {where} is empty")
        if self._values[0] != len(starts) - 1:
            raise scanning.wrong_count(where, f"{self._values[0]:.0f}", len(starts) - 1)
        self._starts, self._lengths = starts[1:], lengths[1:]

    def columns(self, first: int, count: int, lines: slice | np.ndarray = np.s_[:]) -> np.ndarray:
        if (self._lengths[lines] < first + count).any():
            raise MeshError(f"it is damaged: a line of {self.where} is too short")
        return self._values[self._starts[lines, None] + np.arange(first, first + count)]

    def integers(self, first: int, count: int, lines: slice | np.ndarray = np.s_[:]) -> Ints:
        return scanning.integers(self.columns(first, count, lines), self.where)


def _elements(
    lines: _Lines, dim: int, tag_column: int, count_column: int
) -> Iterator[tuple[int, Ints, Ints]]:
    counts = lines.integers(count_column, 1)[:, 0]
    for count in np.unique(counts).tolist():
        if count not in _SIMPLEX_NODES[dim]:
            raise not_simplices(_SHAPES[dim].get(count, f"elements with {count} nodes"))
        chosen = counts == count
        tags = lines.integers(tag_column, 1, chosen)[:, 0]
        yield dim, lines.integers(count_column + 1, count, chosen), tags


def _segments(lines: _Lines, keyword: str) -> Iterator[tuple[int, Ints, Ints]]:
    if keyword == "edgesegmentsgi3":
        yield 1, lines.integers(0, 2), lines.integers(6, 1)[:, 0] + 1
    else:
        yield 1, lines.integers(2, 2), lines.integers(0, 1)[:, 0]
