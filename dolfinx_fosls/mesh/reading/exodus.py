"""Exodus II. meshio reads neither side sets nor the numbers and names of blocks."""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.elements import Layout, corner_lists, flat_shape, unsupported
from dolfinx_fosls.mesh.reading.raw import Block, Ints, Numbering, RawMesh

_SHAPES = {  # by the start of the type's name
    **dict.fromkeys(["SPH", "CIR"], shapes.POINT),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD", "LIN"], shapes.LINE),
    **{"TRI": shapes.TRIANGLE, "QUA": shapes.QUADRILATERAL, "TET": shapes.TETRAHEDRON},
    **{"PYR": shapes.PYRAMID, "WED": shapes.PRISM, "HEX": shapes.HEXAHEDRON},
}
_SHELLS = {2: shapes.LINE, 3: shapes.TRIANGLE, 6: shapes.TRIANGLE, 7: shapes.TRIANGLE}
_EDGES = {
    shapes.PRISM: "01 12 20 03 14 25 34 45 53",
    shapes.HEXAHEDRON: "01 12 23 30 04 15 26 37 45 56 67 74",
}
_SIDES = {
    shapes.POINT: "0",
    shapes.LINE: "01 01",
    shapes.TRIANGLE: "01 12 20",
    shapes.QUADRILATERAL: "01 12 23 30",
    shapes.TETRAHEDRON: "013 123 032 021",
    shapes.PYRAMID: "014 124 234 304 0321",
    shapes.PRISM: "0143 1254 0352 021 345",
    shapes.HEXAHEDRON: "0154 1265 2376 0473 0321 4567",
}
_MESH = re.compile(r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns)\d+|(eb|ss|ns)_(prop1|names)")

type _Variables = dict[str, NDArray[Any]]


class _SideSet(NamedTuple):
    number: int
    name: str
    elements: Ints  # counted from 1 through all blocks
    sides: Ints


def parse(data: bytes) -> RawMesh:
    """The mesh in an Exodus file; element blocks, side sets and node sets become groups."""
    variables, types = _variables(data)
    axes = [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    if not axes and "coord" not in variables:
        raise MeshError("it is a netCDF file, but no Exodus mesh: it has no coordinates")
    raw = RawMesh(np.column_stack(axes or list(variables["coord"])).astype(np.float64), [])
    rows = Numbering(np.arange(1, len(raw.points) + 1), "node")
    kinds = []
    for index, number, name in _entities(variables, "eb", "connect"):
        kinds.append(types[f"connect{index}"].upper())
        nodes = variables[f"connect{index}"].astype(np.int64)
        raw.blocks.append(_layout(kinds[-1], nodes).block(rows(nodes), number))
        raw.names[raw.blocks[-1].dim, number] = name
    side_sets = []
    for index, number, name in _entities(variables, "ss", "elem_ss"):
        elements, sides = (variables[f"{x}_ss{index}"].astype(np.int64) for x in ("elem", "side"))
        side_sets.append(_SideSet(number, name, elements, sides))
    _add_side_sets(raw, kinds, side_sets)
    for index, number, name in _entities(variables, "ns", "node_ns"):
        name = name or f"nodeset_{number}"
        raw.node_sets[name] = rows(variables[f"node_ns{index}"].astype(np.int64))
        raw.node_set_numbers[name] = number
    return raw


def _variables(data: bytes) -> tuple[_Variables, dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block."""
    if data.startswith((b"CDF\1", b"CDF\2")):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(data), mmap=False) as file:
            found = {name: own for name, own in file.variables.items() if _MESH.fullmatch(name)}
            arrays = {name: own.data for name, own in found.items()}
            types = {name: getattr(own, "elem_type", b"") for name, own in found.items()}
    elif data.startswith(b"\x89HDF"):
        with imports.require("h5py", "reading Exodus files").File(io.BytesIO(data), "r") as file:
            names = [name for name in file if _MESH.fullmatch(name)]
            arrays = {name: scanning.hdf5_array(file[name], len(data)) for name in names}
            types = {name: np.ravel(file[name].attrs.get("elem_type", b""))[0] for name in names}
    elif data.startswith(b"CDF\5"):
        raise MeshError("its storage, CDF-5, is not supported; convert it with 'nccopy -k nc4'")
    else:
        raise MeshError("it is not an Exodus file: it is neither netCDF nor HDF5")
    return arrays, {name: _text(np.bytes_(kind)) for name, kind in types.items()}


def _text(characters: Any) -> str:
    return scanning.decode(characters.tobytes().partition(b"\0")[0]).strip()


def _entities(variables: _Variables, kind: str, prefix: str) -> Iterator[tuple[int, int, str]]:
    """The place, number and name of each block or set that is not empty."""
    found = (re.fullmatch(rf"{prefix}(\d+)", name) for name in variables)
    numbers, names = (variables.get(f"{kind}_{part}", np.empty(0)) for part in ("prop1", "names"))
    places = sorted(int(match[1]) for match in found if match)
    is_numbered = len(set(np.ravel(numbers).tolist())) == len(numbers) >= max(places, default=0)
    for place in (place for place in places if variables[f"{prefix}{place}"].size):
        name = _text(names[place - 1]) if 0 < place <= len(names) else ""
        yield place, int(numbers[place - 1]) if is_numbered else place, name


def _layout(kind: str, nodes: Ints) -> Layout:
    count = nodes.shape[-1]
    shape = _SHELLS.get(count, shapes.QUADRILATERAL) if kind[:3] == "SHE" else _SHAPES.get(kind[:3])
    if shape is None or nodes.ndim != 2 or count < shape.corners:
        raise unsupported(f"elements of type {kind}")
    return Layout(shape, count, _EDGES.get(shape))


def _add_side_sets(raw: RawMesh, kinds: list[str], side_sets: list[_SideSet]) -> None:
    """Add the sides to `raw`, which holds the blocks of elements, of the types `kinds`."""
    cells = list(raw.blocks)
    ends = np.cumsum([len(block.nodes) for block in cells])
    for number, name, elements, _ in side_sets:
        if not 1 <= elements.min() <= elements.max() <= ends[-1]:
            raise MeshError(f"it is damaged: side set {name or number} lists undefined elements")
    is_shell = _shells(raw, kinds, ends, side_sets)
    # Blocks and side sets are numbered apart, but a block of shells may lie on solid cells.
    taken = {(block.dim, int(np.max(block.tags))) for block in cells}
    highest = max([own.number for own in side_sets] + [number for _, number in taken], default=0)
    for spare, (number, name, elements, sides) in enumerate(side_sets, highest + 1):
        for block, end, has_faces in zip(cells, ends, is_shell, strict=True):
            rows = elements - 1 - (end - len(block.nodes))
            own = (rows >= 0) & (rows < len(block.nodes))
            for side in _sides(block.shape, has_faces, block.nodes[rows[own]], sides[own]):
                is_taken = (side.dim, number) in taken
                side.tags = tag = spare if is_taken else number
                raw.names[side.dim, tag] = name or f"sideset_{number}" * is_taken
                raw.blocks.append(side)


def _shells(raw: RawMesh, kinds: list[str], ends: Ints, side_sets: list[_SideSet]) -> list[bool]:
    """For each block, whether its sides 1 and 2 are its two faces, which its edges follow.

    That is so for triangles with three coordinates, but some programs write a plane mesh in that
    way and still number the edges from 1. The sides that are used tell which.
    """
    is_triangle = np.array([kind.startswith("TRI") for kind in kinds]) & (raw.points.shape[1] == 3)
    used = {
        side
        for *_, elements, sides in side_sets
        for side in np.unique(sides[is_triangle[np.searchsorted(ends, elements)]]).tolist()
    }
    has_solids = any(block.dim == 3 for block in raw.blocks)
    are_shells = has_solids or bool(used & {4, 5}) or used == {3}
    if used == {3} and not has_solids:
        raw.warnings.append("side 3 of its triangles was taken as their first edge, as for shells")
    return [
        block.dim == 2 and ("SHELL" in kind or bool(are_shells and triangle))
        for kind, block, triangle in zip(kinds, raw.blocks, is_triangle, strict=True)
    ]


def _sides(shape: shapes.Shape, is_shell: bool, nodes: Ints, sides: Ints) -> Iterator[Block]:
    table = (tuple(range(shape.corners)),) * 2 * is_shell + corner_lists(_SIDES[shape])
    for side in np.unique(sides).tolist():
        if not 1 <= side <= len(table):
            raise MeshError(f"it is damaged: {shape.plural} have no side {side}")
        yield Block.of(flat_shape(len(table[side - 1])), nodes[sides == side][:, table[side - 1]])
