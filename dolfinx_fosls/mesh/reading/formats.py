"""Choosing a file's parser, and reading collectively."""

import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.errors import FoslsError, InputError, MeshError, warn
from dolfinx_fosls.mesh.cells.merging import Merge
from dolfinx_fosls.mesh.domain import Domain
from dolfinx_fosls.mesh.reading import abaqus, gmsh, medit, netgen, scanning, via_meshio, xdmf
from dolfinx_fosls.mesh.reading.cleaning import domain_from_raw
from dolfinx_fosls.mesh.reading.raw import RawMesh

# Extension -> parser of (bytes, the file's folder, the name of the tag array).
_PARSERS: dict[str, Callable[[bytes, Path, str | None], RawMesh]] = {
    ".msh": lambda data, folder, array: gmsh.parse(data),
    ".xdmf": xdmf.parse,
    ".vtu": lambda data, folder, array: via_meshio.parse_vtu(data, array),
    ".vtk": lambda data, folder, array: via_meshio.parse_vtk(data, array),
    ".mesh": lambda data, folder, array: medit.parse(data),
    ".meshb": lambda data, folder, array: via_meshio.parse_meshb(data),
    ".inp": lambda data, folder, array: abaqus.parse(data, folder),
    ".vol": lambda data, folder, array: netgen.parse(data),
}
_ALIASES = {".msh2": ".msh", ".msh22": ".msh", ".msh4": ".msh", ".msh41": ".msh", ".xmf": ".xdmf"}


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tag_array: str | None = None,
    merge: Merge = None,
    curved: bool = False,
) -> Domain:
    """Read a mesh with its groups, and split its cells into simplices. Collective.

    Args:
        path: A Gmsh (.msh), XDMF (.xdmf), VTK (.vtu, .vtk), Medit (.mesh, .meshb), Abaqus (.inp)
            or Netgen (.vol) file, which may be gzipped (.gz). Only rank 0 opens it.
        comm: The ranks to spread the mesh over.
        tag_array: For XDMF and VTK, the cell array that holds the tags. By default the only
            integer array, or one with a customary name.
        merge: True joins duplicate nodes, and a number joins nodes up to that distance. False
            says that the mesh is meant to be cut open where cells touch without being joined.
        curved: Whether refinement follows the file's second-order boundaries and interfaces;
            see `Domain.follow`. Otherwise the corners alone make the shape.

    Raises:
        FileError: The file is missing or unreadable.
        MeshError: It is damaged, or holds degenerate or folded cells or a surface in 3D.

    Warns:
        FoslsWarning: Curved cells were straightened, nodes are duplicated or hang, or facets
            belong to no cell.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh takes a path, not {type(path).__name__}")
    try:
        domain, remarks = domain_from_raw(
            comm, lambda: _read(Path(path), tag_array), curved=curved, merge=merge
        )
    except MeshError as error:
        raise MeshError(f"cannot use {path}: {error}") from error.__cause__
    for remark in remarks:
        warn(f"{path}: {remark}")
    return domain


def _read(path: Path, tag_array: str | None) -> RawMesh:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    suffix = _ALIASES.get(suffix, suffix)
    if suffix not in _PARSERS and path.is_file():
        raise MeshError(f"its extension is none of {', '.join(_PARSERS)}")
    if tag_array is not None and suffix not in (".xdmf", ".vtu", ".vtk"):
        raise InputError("tag_array applies to XDMF and VTK files only")
    try:
        data = scanning.load(path)
        if not data or data.isspace():
            raise MeshError("it is empty")
        if data.startswith(b"version https://git-lfs"):
            raise MeshError("it is a Git LFS pointer; fetch the file with 'git lfs pull'")
        raw = _PARSERS[suffix](data, path.parent, tag_array)
    except FoslsError:
        raise
    except Exception as error:  # whatever else damage makes a parser trip over
        raise MeshError(f"it is truncated or damaged ({type(error).__name__}: {error})") from error
    return raw
