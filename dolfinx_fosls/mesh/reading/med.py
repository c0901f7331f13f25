"""MED, as Salome, Code_Aster and Gmsh write it.

meshio fails on families without groups, on fields of many kinds and on half of the cells of
second order.
"""

import io
from collections import defaultdict
from typing import Any

import numpy as np

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.elements import Layout, add_named_groups, flat_shape, unsupported
from dolfinx_fosls.mesh.reading.raw import (
    NO_GROUP,
    Block,
    Ints,
    Numbering,
    RawMesh,
    zero_is_no_group,
)

# Each name ends in its number of nodes. These are mirror images of VTK's, with the same edges.
_SHAPES = {
    name: shape
    for shape, names in [
        (shapes.POINT, "PO1"),
        (shapes.LINE, "SE2 SE3 SE4"),
        (shapes.TRIANGLE, "TR3 TR6 TR7"),
        (shapes.QUADRILATERAL, "QU4 QU8 QU9"),
        (shapes.TETRAHEDRON, "TE4 T10"),
        (shapes.PYRAMID, "PY5 P13"),
        (shapes.PRISM, "PE6 P15 P18"),
        (shapes.HEXAHEDRON, "HE8 H20 H27"),
    ]
    for name in names.split()
}
_NAME_LENGTH = 80


def parse(data: bytes) -> RawMesh:
    """The mesh in a .med file, with its groups of elements and of nodes."""
    h5py = imports.require("h5py", "reading MED files")
    if not data.startswith(b"\x89HDF"):
        raise MeshError("it is not a MED file: it is no HDF5 file")
    with h5py.File(io.BytesIO(data), "r") as file:
        names = list(file.get("ENS_MAA", []))
        if len(names) != 1:
            raise MeshError(f"it holds {len(names)} MED meshes {names}; write one mesh a file")
        mesh = file["ENS_MAA"][names[0]]
        families = mesh.get("FAS", file.get(f"FAS/{names[0]}", {}))
        steps = [mesh] if "NOE" in mesh else [mesh[name] for name in sorted(mesh) if name != "FAS"]
        if "NOE/COO" not in steps[0] or "MAI" not in steps[0]:
            raise MeshError(
                "its mesh is a structured grid or has no cells; save it as unstructured"
            )
        raw = _mesh(steps[0], families, len(data))
        if len(steps) > 1:
            raw.warnings.append("it is a time series, of which the first mesh was read")
        return raw


def _mesh(step: Any, families: Any, file_size: int) -> RawMesh:
    def integers(group: Any, name: str) -> Ints:
        return scanning.hdf5_array(group[name], file_size).astype(np.int64)

    coordinates = step["NOE/COO"]
    points = scanning.hdf5_array(coordinates, file_size).reshape(-1, coordinates.attrs["NBR"]).T
    raw = RawMesh(points.astype(np.float64), [])
    rows, cells = Numbering(np.arange(1, len(points) + 1), "node"), []
    # Version 2 keeps the faces and edges of cells apart.
    for kind, group in (
        entry for key in ("MAI", "FAC", "ARE") for entry in step.get(key, {}).items()
    ):
        if (kind not in _SHAPES and kind != "POG") or "NOD" not in group:
            raise unsupported("polyhedra" if kind == "POE" else f"cells of MED type {kind}")
        nodes = rows(integers(group, "NOD"))
        if kind == "POG":
            bounds = integers(group, "INN") - 1
        else:
            count = int(kind.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
            nodes, bounds = nodes.reshape(count, -1).T.ravel(), np.arange(0, len(nodes) + 1, count)
        sizes = np.diff(bounds)
        tags = integers(group, "FAM") if "FAM" in group else np.zeros_like(sizes)
        for size in np.unique(sizes).tolist():
            layout = Layout(_SHAPES.get(kind) or flat_shape(size), size)
            own = nodes[bounds[:-1][sizes == size, None] + np.arange(size)]
            cells.append(layout.block(own, tags[sizes == size]))

    groups = _groups(families.get("ELEME", {}))
    # Without groups, the families are all that there is to select by.
    raw.blocks = [
        Block.of(b.shape, b.nodes, NO_GROUP if groups else zero_is_no_group(np.asarray(b.tags)))
        for b in cells
    ]
    add_named_groups(
        raw,
        [
            (name, [Block.of(block.shape, block.nodes[inside])])
            for name, numbers in groups.items()
            for block in cells
            if (inside := np.isin(block.tags, numbers)).any()
        ],
    )
    if "NOE/FAM" in step:
        tags = integers(step, "NOE/FAM")
        for name, numbers in _groups(families.get("NOEUD", {})).items():
            raw.node_sets[name] = np.flatnonzero(np.isin(tags, numbers))
    return raw


def _groups(families: Any) -> dict[str, list[int]]:
    """The numbers of the families in each group, in the order of the groups' names."""
    groups = defaultdict(list)
    for family in (family for family in families.values() if "GRO/NOM" in family):
        text = np.asarray(family["GRO/NOM"][()]).tobytes()
        for start in range(0, len(text), _NAME_LENGTH):
            if name := text[start : start + _NAME_LENGTH].partition(b"\0")[0].strip():
                groups[scanning.decode(name)].append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
