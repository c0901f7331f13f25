"""Medit's text format. meshio stops at unknown keywords and rounds version 1 to float32."""

import re

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import Block, Floats, Numbering, RawMesh, not_simplices

# Keyword -> (dimension, nodes)
_SIMPLICES = {
    "edges": (1, 2),
    "triangles": (2, 3),
    "tetrahedra": (3, 4),
    "edgesp2": (1, 3),
    "trianglesp2": (2, 6),
    "tetrahedrap2": (3, 10),
}
_OTHER_SHAPES = re.compile(
    r"(hexah?edra|prisms|pentahedra|pyramids|quadrilaterals|quadrangles)([pq]\d)?"
    r"|(triangles|tetrahedra)p[3-9]"
)
# A word that is not a number; the look-ahead at the start makes the search fast.
_KEYWORD = re.compile(rb"(?=[A-Za-z])(?<!\S)(?!(?i:nan|inf|infinity)\b)(\w+)")


def parse(data: bytes) -> RawMesh:
    """The mesh in a .mesh file; references become tags."""
    text = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", scanning.unix_lines(data))
    _, *pieces = _KEYWORD.split(text)
    sections = [(k.decode().lower(), v) for k, v in zip(pieces[::2], pieces[1::2], strict=True)]
    bodies = dict(sections)
    if "meshversionformatted" not in bodies:
        raise MeshError("it is not a Medit file: it has no MeshVersionFormatted line")
    warnings = [] if "end" in bodies else [scanning.check_ending(text, "End")]
    for required in ("Dimension", "Vertices"):
        if required.lower() not in bodies:
            raise MeshError(f"it has no {required} section: it is truncated or holds no mesh")
    dim = scanning.Cursor(bodies["dimension"], "Dimension").integer("i8")
    points = _table(bodies["vertices"], dim + 1, "Vertices")[:, :dim]
    rows = Numbering(np.arange(1, len(points) + 1), "vertex")
    blocks: list[Block] = []
    for keyword, body in reversed(sections):  # The cells come last and name the cause best.
        where = keyword.capitalize()
        if _OTHER_SHAPES.fullmatch(keyword) and body.split() != [b"0"]:
            raise not_simplices(keyword)
        if keyword in _SIMPLICES:
            block_dim, width = _SIMPLICES[keyword]
            table = scanning.integers(_table(body, width + 1, where), where)
            blocks.insert(0, Block(block_dim, rows(table[:, :-1]), table[:, -1]))
    return RawMesh(points, blocks, warnings=warnings)


def _table(body: bytes, width: int, where: str) -> Floats:
    values = scanning.numbers(body, np.float64, where)
    if not values.size:
        raise MeshError(f"it is truncated or damaged: {where} is empty")
    if len(values) - 1 != values[0] * width:
        raise scanning.wrong_count(where, f"{values[0]:.0f}", f"{(len(values) - 1) / width:.10g}")
    return values[1:].reshape(-1, width)
