"""Choosing a file's parser, and reading collectively."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.errors import FoslsError, InputError, MeshError, warn
from dolfinx_fosls.mesh.cells.merging import Merge
from dolfinx_fosls.mesh.domain import Domain
from dolfinx_fosls.mesh.reading import (
    abaqus,
    exodus,
    gmsh,
    med,
    medit,
    nastran,
    netgen,
    scanning,
    vtk,
    xdmf,
)
from dolfinx_fosls.mesh.reading.arrays import TagChoice
from dolfinx_fosls.mesh.reading.cleaning import domain_from_raw
from dolfinx_fosls.mesh.reading.foreign import other_format
from dolfinx_fosls.mesh.reading.pieces import add_facets
from dolfinx_fosls.mesh.reading.raw import RawMesh

# Extension -> parser of (bytes, the file's folder, the choice of arrays with tags).
_PARSERS: dict[str, Callable[[bytes, Path, TagChoice], RawMesh]] = {
    ".msh": lambda data, folder, choice: gmsh.parse(data),
    ".xdmf": xdmf.parse,
    ".vtu": vtk.parse_xml,
    ".vtk": lambda data, folder, choice: vtk.parse_legacy(data, choice),
    ".mesh": lambda data, folder, choice: medit.parse(data),
    ".meshb": lambda data, folder, choice: medit.parse_binary(data),
    ".inp": lambda data, folder, choice: abaqus.parse(data, folder),
    ".vol": lambda data, folder, choice: netgen.parse(data),
    ".e": lambda data, folder, choice: exodus.parse(data),
    ".med": lambda data, folder, choice: med.parse(data),
    ".bdf": lambda data, folder, choice: nastran.parse(data, folder),
}
_ALIASES = {
    alias: extension
    for extension, aliases in {
        ".msh": ".msh1 .msh2 .msh22 .msh4 .msh40 .msh41 .gmsh",
        ".xdmf": ".xmf .xdmf2 .xdmf3 .xmf2 .xmf3",
        ".vtu": ".vtp .vts .vtr .vti .pvtu .pvtp .pvts .pvtr .pvti",
        ".e": ".exo .ex2 .exii .exodus .g .gen",
        ".med": ".mmed .rmed",
        ".bdf": ".nas .fem .dat .blk",
    }.items()
    for alias in aliases.split()
}
_PAIR = (
    "If it is the facet file of a pair, read the other file, with this one as facets= (--facets)"
)


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tag_array: str | Sequence[str] | None = None,
    facets: PathLike | None = None,
    merge: Merge = None,
    curved: bool = False,
) -> Domain:
    """Read a mesh with its groups, and split its cells into simplices. Collective.

    Args:
        path: A Gmsh (.msh), XDMF (.xdmf), VTK (.vtu, .vtk), Medit (.mesh, .meshb), Abaqus (.inp),
            Netgen (.vol), Exodus (.e, .exo), MED (.med) or Nastran (.bdf, .nas) file, which may
            be gzipped (.gz). Only rank 0 opens it.
        comm: The ranks to spread the mesh over.
        tag_array: For XDMF and VTK, the cell array that holds the tags. By default the only
            array of whole numbers, or one with a customary name. Where cells and facets have
            arrays of their own, a list may name one for each.
        facets: A second file, with the tagged facets of the mesh.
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
    if not isinstance(facets, str | os.PathLike | None):
        raise InputError(f"facets takes a path, not {type(facets).__name__}")
    names = (
        tag_array if isinstance(tag_array, list | tuple) else [tag_array] * (tag_array is not None)
    )
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"tag_array takes the name of an array, or a list of names, not {tag_array!r}"
        )
    paths = [Path(file) for file in (path, facets) if file is not None]
    try:
        domain, remarks = domain_from_raw(
            comm, lambda: _read(paths, TagChoice(map(str, names))), curved=curved, merge=merge
        )
    except MeshError as error:
        is_surface = "surface in 3D" in str(error) and _extension(paths[0]) == ".xdmf"
        advice = f". {_PAIR}" if is_surface else ""
        raise MeshError(f"cannot use {path}: {error}{advice}") from error.__cause__
    for remark in remarks:
        warn(f"{path}: {remark}")
    return domain


def _extension(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return _ALIASES.get(suffix, suffix)


def _read(paths: list[Path], choice: TagChoice) -> RawMesh:
    """The mesh in the first file, with the facets in the second if there is one."""
    if choice.wanted and not {".xdmf", ".vtu", ".vtk"} & set(map(_extension, paths)):
        raise InputError("tag_array applies to XDMF and VTK files only")
    raw = _parse(paths[0], choice)
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if dim == 1 and _extension(paths[0]) in (".xdmf", ".vtu", ".vtk"):
        raise MeshError(f"it holds only lines, and no triangles or tetrahedra. {_PAIR}")
    for path in paths[1:]:
        try:
            other = _parse(path, choice)
            choice.check_found()
            add_facets(raw, other)
        except MeshError as error:
            raise MeshError(f"with the facet file {path}: {error}") from error.__cause__
    choice.check_found()
    return raw


def _parse(path: Path, choice: TagChoice) -> RawMesh:
    extension, data = _extension(path), b""
    try:
        data = scanning.load(path)
        if not data or data.isspace():
            raise MeshError("it is empty")
        if data.startswith(b"version https://git-lfs"):
            raise MeshError("it is a Git LFS pointer; fetch the file with 'git lfs pull'")
        if extension not in _PARSERS:
            raise MeshError(f"its extension is none of {', '.join(_PARSERS)}")
        raw = _PARSERS[extension](data, path.parent, choice)
    except MemoryError as error:
        raise FoslsError(f"there is not enough memory to read {path}") from error
    except Exception as error:
        if isinstance(error, FoslsError) and not isinstance(error, MeshError):
            raise
        if other := other_format(data, extension):
            raise MeshError(f"it is in {other}") from error
        if isinstance(error, MeshError):
            raise
        # Whatever else damage makes a parser trip over.
        raise MeshError(f"it is truncated or damaged ({type(error).__name__}: {error})") from error
    raw.warnings += choice.warnings
    choice.warnings.clear()
    return raw
