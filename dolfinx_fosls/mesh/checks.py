"""What a mesh and its tags must satisfy to become a Domain."""

from collections.abc import Mapping
from os import PathLike

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError, MeshError, UnsupportedError
from dolfinx_fosls.mesh.cells.simplices import orientations
from dolfinx_fosls.mesh.groups import UNTAGGED, Groups, is_integer, shared_values, to_meshtags


def is_simplicial(mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether all cells are triangles, or all tetrahedra."""
    shapes = [shape.name for shape in mesh.topology.entity_types[mesh.topology.dim]]
    return shapes in (["triangle"], ["tetrahedron"])


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse all but 2D and 3D meshes in float64, and simplices that are curved or flat."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        hint = "; read a file with read_mesh" if isinstance(mesh, str | PathLike) else ""
        raise InputError(f"expected a Domain or a dolfinx Mesh, got {type(mesh).__name__}{hint}")
    dim, geometry = mesh.topology.dim, mesh.geometry
    if dim < 2:
        raise UnsupportedError(f"{dim}D meshes are not supported: use triangles or tetrahedra")
    if geometry.dim != dim:
        raise UnsupportedError(
            f"manifold meshes are not supported: this is a {dim}D surface in {geometry.dim}D"
        )
    if is_simplicial(mesh) and (degree := geometry.cmaps[0].degree) != 1:
        raise UnsupportedError(
            f"curved cells are not supported: the geometry has degree {degree}; "
            "read_mesh takes such a mesh from a file"
        )
    if geometry.x.dtype != np.float64:
        raise UnsupportedError(f"the mesh has {geometry.x.dtype} coordinates; float64 is needed")
    if not any(cells.size_global for cells in mesh.topology.index_maps(dim)):
        raise MeshError("the mesh has no cells")
    with collective_errors(mesh.comm):
        if not np.isfinite(geometry.x).all():
            raise MeshError("the mesh has NaN or infinite coordinates")
        if is_simplicial(mesh):
            orientations(geometry.x, geometry.dofmaps[0])


def checked_tags(
    mesh: dolfinx.mesh.Mesh,
    dim: int,
    tags: dolfinx.mesh.MeshTags | None,
    names: Mapping[str, int] | None,
) -> tuple[dolfinx.mesh.MeshTags | None, Groups]:
    """A user's tags, completed on ghosts and as int32, and the groups that they define."""
    kind = "cell" if dim == mesh.topology.dim else "facet"
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(
        isinstance(name, str) and is_integer(number) for name, number in names.items()
    ):
        raise InputError(f"{kind}_names must map names to tag numbers, got {names!r}")
    if tags is None:
        if names:
            raise InputError(f"{kind}_names needs {kind}_tags")
        return None, Groups()
    if any(len(mesh.topology.entity_types[d]) > 1 for d in (dim, mesh.topology.dim)):
        raise UnsupportedError(
            f"{kind}_tags are ambiguous on a mesh with several shapes of {kind}s or cells, which "
            "DOLFINx numbers separately; select with markers, or read the file with read_mesh"
        )
    with collective_errors(mesh.comm):
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise InputError(f"{kind}_tags must be dolfinx MeshTags, got {type(tags).__name__}")
        if tags.dim != dim:
            raise InputError(f"{kind}_tags must have dimension {dim}, not {tags.dim}")
        if tags.topology is not mesh.topology._cpp_object:
            raise InputError(f"{kind}_tags belong to another mesh")
        numbers = np.unique(tags.values)
        if not all(UNTAGGED < number < 2**31 and number % 1 == 0 for number in numbers.tolist()):
            raise InputError(f"{kind}_tags must hold whole numbers that fit in 32 bits")
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    known = np.unique(np.concatenate(mesh.comm.allgather(numbers))).astype(int).tolist()
    complete = to_meshtags(mesh, dim, shared_values(mesh, dim, tags.indices, tags.values))
    complete.name = tags.name
    return complete, Groups({n: (n,) for n in known}, {k: int(n) for k, n in names.items()})
