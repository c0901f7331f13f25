"""VTU, legacy VTK and binary Medit through meshio, with checks on what it would drop silently."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.arrays import choose_tag_array
from dolfinx_fosls.mesh.reading.raw import (
    NO_GROUP,
    Block,
    Ints,
    RawMesh,
    not_simplices,
    zero_is_no_group,
)

_DIMS = {"vertex": 0, "line": 1, "curve": 1, "triangle": 2, "tetra": 3, "tetrahedron": 3}
_SHAPES = {
    "hexahedron": "hexahedra",
    "voxel": "hexahedra",
    "wedge": "prisms",
    "pyramid": "pyramids",
    "polyhedron": "polyhedra",
    "quad": "quadrilaterals",
    "quadrilateral": "quadrilaterals",
    "pixel": "quadrilaterals",
    "polygon": "polygons",
}


def parse_vtu(data: bytes, tag_array: str | None) -> RawMesh:
    """The mesh in a .vtu file."""
    if b"<VTKFile" not in data:
        raise MeshError("it is not a VTU file: it has no VTKFile element")
    if b"</VTKFile>" not in data[-200:] and not data.rstrip().endswith(b">"):
        raise MeshError("it is truncated: VTKFile is not closed")
    head, appended, rest = data.partition(b"<AppendedData")
    counts = re.findall(rb"NumberOfCells\s*=\s*[\"']\s*(\d+)", head)
    if len(counts) > 1:
        raise MeshError("it has several pieces; merge them (in ParaView: Clean to Grid)")
    # meshio refuses the version that DOLFINx and ParaView write, though the layout is the same.
    head = re.sub(rb"(<VTKFile[^>]*\sversion=)\"2\.\d\"", rb'\1"1.0"', head)
    head = re.sub(rb"^\s*<\?xml[^>]*>", b"", scanning.decode(head).encode())
    return _convert(_read("vtu", ".vtu", head + appended + rest), counts, tag_array)


def parse_vtk(data: bytes, tag_array: str | None) -> RawMesh:
    """The mesh in a legacy .vtk file."""
    header = re.match(
        rb"\s*(# vtk DataFile Version [\d.]+)[^\r\n]*(?:\r\n|\r|\n)[^\r\n]*\s+(\w+)[ \t]*\r?\n?",
        data,
    )
    if not header:
        raise MeshError("it is not a VTK file: it does not start with '# vtk DataFile'")
    body = data[header.end() :]
    if header[2].upper() == b"ASCII":
        body = scanning.decode(scanning.unix_lines(body)).encode()
    dataset = re.search(rb"(?i)DATASET\s+(\w+)", body)
    if dataset and dataset[1].upper() != b"UNSTRUCTURED_GRID":
        raise MeshError(f"it holds a {dataset[1].decode()}, not an UNSTRUCTURED_GRID")
    counted = rb"(?i)\n(POINTS|CELLS|CELL_TYPES|CELL_DATA|POINT_DATA)((?: +\d+)+)"
    for keyword, claims in re.findall(counted, body):
        if (claim := max(map(int, claims.split()))) > len(body):
            raise scanning.wrong_count(keyword.decode(), claim, f"only {len(body)} bytes")
    # meshio needs a title in UTF-8, and a line end after the data, which Gmsh leaves out.
    mesh = _read("vtk", ".vtk", b"\n".join([header[1], b"mesh", header[2], body, b""]))
    return _convert(mesh, re.findall(rb"(?i)\nCELL_TYPES +(\d+)", body), tag_array)


def parse_meshb(data: bytes) -> RawMesh:
    """The mesh in a binary Medit file."""
    if data[:4] not in (b"\1\0\0\0", b"\0\0\0\1"):
        raise MeshError("it is not a binary Medit file: its magic number is wrong")
    _check_meshb_counts(data)
    return _convert(_read("medit", ".meshb", data), [], "medit:ref")


def _check_meshb_counts(data: bytes) -> None:
    """Follow the sections, each of which starts with a keyword, the next's place and a count."""

    def integer(start: int, size: int) -> int:
        return int.from_bytes(data[start : start + size], "little" if data[0] else "big")

    version, start = integer(4, 4), 8
    link, count = 8 if version >= 3 else 4, 8 if version >= 4 else 4
    while (following := integer(start + 4, link)) > start:
        is_mesh = integer(start, 4) in range(4, 11)  # the keywords of vertices and cells
        if is_mesh and (claim := integer(start + 4 + link, count)) > len(data):
            raise scanning.wrong_count("a section", claim, f"only {len(data)} bytes")
        start = following


def _read(reader: str, suffix: str, data: bytes) -> Any:
    meshio = imports.require("meshio", f"reading {suffix} files")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stderr(io.StringIO()) as complaints,
    ):
        path = Path(folder, "mesh" + suffix)
        path.write_bytes(data)
        try:
            # Not `meshio.read`, which ends the process on a bad file.
            mesh = getattr(meshio, reader).read(path)
        except Exception as error:
            detail = f"{type(error).__name__}: {error}".rstrip(": ")
            raise MeshError(f"it is truncated or damaged (meshio: {detail})") from error
    said = " ".join(complaints.getvalue().split())
    if "End-of-file" in said:
        raise MeshError("it is truncated: the closing keyword is missing")
    if lost := re.search(r"cannot handle \((type \d+)\)|Gmf(\w+[PQ]\d) type", said):
        raise not_simplices(f"cells of {lost[1] or lost[2]}")
    return mesh


def _convert(mesh: Any, claimed: list[bytes], tag_array: str | None) -> RawMesh:
    held = sum(len(block.data) for block in mesh.cells)
    if claimed and int(claimed[0]) != held:
        raise scanning.wrong_count("the list of cells", int(claimed[0]), held)
    kinds = [re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower()) for block in mesh.cells]
    kinds = [
        "triangle" if kind == "polygon" and np.shape(block.data)[1] == 3 else kind
        for kind, block in zip(kinds, mesh.cells, strict=True)
    ]
    if others := set(kinds) - set(_DIMS):
        raise not_simplices(next((v for k, v in _SHAPES.items() if k in others), min(others)))

    raw = RawMesh(np.asarray(mesh.points, np.float64), [])
    arrays = {
        name: parts
        for name, parts in mesh.cell_data.items()
        if all(part.size == len(part) for part in parts)
        and (name == tag_array or all(part.dtype.kind in "iu" for part in parts))
    }
    chosen = choose_tag_array(arrays, tag_array, raw.warnings)
    for index, (kind, block) in enumerate(zip(kinds, mesh.cells, strict=True)):
        tags: Ints | int = NO_GROUP
        if chosen is not None:
            tags = scanning.integers(arrays[chosen][index].ravel(), chosen)
            if chosen in ("gmsh:physical", "CellEntityIds"):
                tags = zero_is_no_group(tags.clip(0))
        raw.blocks.append(Block(_DIMS[kind], np.asarray(block.data, np.int64), tags))
    return raw
