"""XDMF with inline or HDF5 data.

meshio reads files of one grid only, but DOLFINx writes each set of tags as a further grid.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import FileError, MeshError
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

# Topology type, by name and by its code in a mixed topology -> (dimension, nodes)
_BY_NAME = {
    "polyvertex": (0, 1),
    "polyline": (1, 2),
    "edge_3": (1, 3),
    "triangle": (2, 3),
    **dict.fromkeys(["triangle_6", "tri_6"], (2, 6)),
    "tetrahedron": (3, 4),
    **dict.fromkeys(["tetrahedron_10", "tet_10"], (3, 10)),
}
_BY_CODE = {1: (0, 1), 2: (1, 2), 34: (1, 3), 4: (2, 3), 36: (2, 6), 6: (3, 4), 38: (3, 10)}
_SHAPES = {"qua": "quadrilaterals", "hex": "hexahedra", "wed": "prisms", "pyr": "pyramids"}
_SHAPE_CODES = {5: "quadrilaterals", 7: "pyramids", 8: "prisms", 9: "hexahedra"}
_BEST_COMPRESSION = 2000  # deflate reaches about 1000


def parse(data: bytes, folder: Path, tag_array: str | None) -> RawMesh:
    """The first mesh in an .xdmf file, with the tags of the grids that share its points."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", scanning.decode(data)))
    except ElementTree.ParseError as error:
        raise MeshError(f"it is truncated or not XML ({error})") from error
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise MeshError("it holds no XDMF grid with a topology and a geometry")
    steps = [g for g in root.iter("Grid") if g.get("CollectionType") == "Temporal"]
    raw = RawMesh(_points(meshes[0].findall("Geometry")[0], folder), [])
    if len(meshes) > 1:
        if not any(all(mesh in list(series) for mesh in meshes) for series in steps):
            raise MeshError(f"it holds {len(meshes)} meshes; write one mesh a file")
        raw.warnings.append("it is a time series, of which the first mesh was read")

    attributes = meshes[0].findall("Attribute")
    arrays = {a.get("Name", ""): a for a in attributes if _holds_tags(a, tag_array)}
    chosen = choose_tag_array(arrays, tag_array, raw.warnings)
    _add_grid(raw, meshes[0], None if chosen is None else arrays[chosen], folder)
    for grid in grids:
        if grid not in meshes:
            _add_grid(raw, grid, grid.find("Attribute"), folder)
    return raw


def _holds_tags(attribute: Element, wanted: str | None) -> bool:
    item = attribute.find("DataItem")
    if item is None or attribute.get("Center") != "Cell":
        return False
    is_integer = (item.get("DataType") or item.get("NumberType")) in (
        "Int",
        "UInt",
        "Char",
        "UChar",
    )
    is_scalar = item.get("Dimensions", "").split()[1:] in ([], ["1"])
    return is_scalar and (is_integer or attribute.get("Name") == wanted)


def _points(geometry: Element, folder: Path) -> NDArray[np.float64]:
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if layout not in ("XY", "XYZ"):
        raise MeshError(f"geometry type {layout} is not supported, only XY and XYZ")
    return _values(geometry, folder).astype(np.float64).reshape(-1, len(layout))


def _add_grid(raw: RawMesh, grid: Element, attribute: Element | None, folder: Path) -> None:
    runs = list(_cells(grid.findall("Topology")[0], folder))
    ends = np.cumsum([len(nodes) for _, nodes in runs])
    tags = np.full(ends[-1] if runs else 0, NO_GROUP)
    if attribute is not None:
        name = attribute.get("Name", "an attribute")
        values = scanning.integers(_values(attribute, folder), name)
        if len(values) != len(tags):
            raise scanning.wrong_count(name, len(tags), len(values))
        tags = zero_is_no_group(values) if name == "gmsh:physical" else values
    for (dim, nodes), end in zip(runs, ends, strict=True):
        raw.blocks.append(Block(dim, nodes, tags[end - len(nodes) : end]))


def _cells(topology: Element, folder: Path) -> Iterator[tuple[int, Ints]]:
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if kind != "mixed" and kind not in _BY_NAME:
        raise not_simplices(_SHAPES.get(kind[:3], f"a topology of type {kind!r}"))
    values = scanning.integers(_values(topology, folder), "Topology")
    offset = int(topology.get("BaseOffset", 0))
    held = 0
    if kind != "mixed":
        dim, width = _BY_NAME[kind]
        nodes = values.reshape(-1, int(topology.get("NodesPerElement", width)))
        held = len(nodes)
        yield dim, nodes - offset
    while kind == "mixed" and len(values):
        if values[0] not in _BY_CODE:
            raise not_simplices(_SHAPE_CODES.get(values[0], f"cells of XDMF type {values[0]}"))
        dim, width = _BY_CODE[values[0]]
        head = 2 if values[0] in (1, 2) else 1  # Points and lines state their number of nodes.
        run = scanning.repeats(values, head, head + width)
        if not len(run) or (head == 2 and run[0, 1] != width):
            raise MeshError("it is truncated or damaged: a cell of its mixed topology is malformed")
        values = values[run.size :]
        held += len(run)
        yield dim, run[:, head:] - offset
    if int(topology.get("NumberOfElements", held)) != held:
        raise scanning.wrong_count("Topology", topology.get("NumberOfElements"), held)


def _values(parent: Element, folder: Path) -> NDArray[Any]:
    """The flattened contents of the one DataItem in `parent`."""
    item = parent.find("DataItem")
    if item is None or "Reference" in item.attrib or item.get("ItemType", "Uniform") != "Uniform":
        raise MeshError(f"its {parent.tag} needs a plain DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        values = scanning.numbers(text.encode(), np.float64, parent.tag)
    elif storage == "HDF":
        file, _, dataset = text.rpartition(":")
        values = _dataset(folder / file, dataset)
    else:
        raise MeshError(f"data format {storage} is not supported, only XML and HDF")
    claimed = math.prod(map(int, item.get("Dimensions", str(values.size)).split()))
    if claimed != values.size:
        raise scanning.wrong_count(parent.tag, claimed, values.size)
    return values


def _dataset(path: Path, name: str) -> NDArray[Any]:
    h5py = imports.require("h5py", "reading XDMF with HDF5 data")
    if not path.is_file():
        raise FileError(f"the XDMF file keeps its data in {path}, which is missing")
    with h5py.File(path, "r") as file:
        if name not in file:
            raise MeshError(f"{path.name} has no dataset {name}")
        dataset = file[name]
        if dataset.nbytes > _BEST_COMPRESSION * path.stat().st_size:
            raise scanning.wrong_count(name, dataset.size, "far fewer")
        return dataset[()].ravel()
