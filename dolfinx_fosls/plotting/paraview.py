"""Fields as one VTU file. Each cell has its own nodes, so that every space is held exactly."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from dolfinx_fosls.common import imports
from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.plotting.sampling import (
    Array,
    degree_of,
    evaluate,
    flatten,
    gather,
    owned_corners,
)


def write_fields(solution: Any, path: PathLike) -> None:
    """Write fields for ParaView, exactly, in one file for any number of ranks.

    Args:
        solution: A `Solution`, whose indicators and regions are written too; a run's `Snapshot`;
            or a dict of DOLFINx functions on one mesh, by name.
        path: Ends in .vtu.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"fields are written as VTU, so {path} must end in .vtu")
    is_solution, has_domain = hasattr(solution, "indicators"), hasattr(solution, "domain")
    given: Mapping[str, Function] = (
        {**solution.fields, **getattr(solution, "derived", {})} if has_domain else solution
    )
    functions = {_escaped(name): function for name, function in given.items()}
    if is_solution:
        functions[_unused("indicator", functions)] = solution.indicators
    meshes = [function.function_space.mesh for function in functions.values()]
    if not meshes or any(other.ufl_domain() is not meshes[0].ufl_domain() for other in meshes):
        raise InputError("writing fields needs at least one function, and all on one mesh")
    mesh = meshes[0]
    degree = max(1, *map(degree_of, functions.values()))
    points = _nodes(mesh, degree) @ owned_corners(mesh)
    cells = np.arange(len(points))
    point_data, cell_data = {}, {}
    for name, function in functions.items():
        if degree_of(function) == 0:
            values = gather(mesh.comm, evaluate(function, points[:, :1], cells))
            cell_data[name] = [_padded(values, mesh.geometry.dim)]
        else:
            values = gather(mesh.comm, evaluate(function, points, cells))
            point_data[name] = _padded(values, mesh.geometry.dim)
    if has_domain and (tags := solution.domain.cell_tags) is not None:
        regions = np.zeros(len(cells), np.int32)
        owned = tags.indices < len(cells)
        regions[tags.indices[owned]] = tags.values[owned]
        cell_data[_unused("region", functions)] = [gather(mesh.comm, regions)]
    points = gather(mesh.comm, points)

    def write() -> None:
        meshio = imports.require("meshio", "writing fields")
        shape = mesh.topology.cell_name()
        kind = shape.removesuffix("hedron") if degree == 1 else f"VTK_LAGRANGE_{shape.upper()}"
        nodes = np.arange(points.size // 3).reshape(points.shape[:2])
        grid = meshio.Mesh(points.reshape(-1, 3), [(kind, nodes)], point_data, cell_data)
        with atomic_path(path) as temporary:
            meshio.vtu.write(temporary, grid, header_type="UInt64")

    on_root(mesh.comm, write)


def _escaped(name: object) -> str:
    """`name` for an XML attribute. meshio writes it as it is, and in the locale's encoding."""
    text = str(name)
    if not text or re.search(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", text):
        raise InputError(f"a VTU file cannot hold a field with the name {name!r}")
    text = escape(text, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"})
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _unused(name: str, functions: Mapping[str, Function]) -> str:
    return _unused(f"{name}_", functions) if name in functions else name


def _nodes(mesh: Mesh, degree: int) -> Array:
    """The barycentric coordinates of the nodes of a Lagrange cell, in VTK's order."""
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), degree, variant).points
    points = points[np.argsort(perm_vtk(mesh.topology.cell_type, len(points)))]
    return np.column_stack([1 - points.sum(axis=1), points])


def _padded(values: Array, dim: int) -> Array:
    """One row a node. ParaView knows vectors and tensors only with three entries an index."""
    shape = values.shape[2:]
    if shape in ((dim,), (dim, dim)):
        values = np.pad(values, [(0, 0), (0, 0), *[(0, 3 - dim)] * len(shape)])
    values = flatten(values)
    return values.ravel() if values.shape[2] == 1 else values.reshape(-1, values.shape[2])
