"""A user's DOLFINx mesh: looking for defects in it, and splitting its cells."""

from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import collective_errors, on_root
from dolfinx_fosls.errors import warn
from dolfinx_fosls.mesh.cells.cuts import describe_cuts
from dolfinx_fosls.mesh.cells.merging import Merge, check_merge
from dolfinx_fosls.mesh.cells.shapes import QUADRILATERAL, SHAPES, SIMPLICES, Shape
from dolfinx_fosls.mesh.cells.sides import lone_sides, unmatched
from dolfinx_fosls.mesh.cells.simplices import marks
from dolfinx_fosls.mesh.checks import is_simplicial
from dolfinx_fosls.mesh.exchange import Route

type Tags = dolfinx.mesh.MeshTags | None

# DOLFINx lists the corners of a quadrilateral row by row.
_ROUND = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


class Simplicial(NamedTuple):
    """A mesh of simplices with its tags, and how many cells of each shape were split for it."""

    mesh: dolfinx.mesh.Mesh
    cell_tags: Tags
    facet_tags: Tags
    split: dict[str, int]


def as_simplicial(
    mesh: dolfinx.mesh.Mesh, cell_tags: Tags, facet_tags: Tags, merge: Merge
) -> Simplicial:
    """The mesh itself, or a new one if cells must be split or nodes merged. Collective.

    Refuses cells that overlap, and warns where the mesh is cut open.
    """
    check_merge(merge)
    if is_simplicial(mesh) and not merge:
        result, remarks = (
            Simplicial(mesh, cell_tags, facet_tags, {}),
            _inspect(mesh, facet_tags, merge),
        )
    else:
        result, remarks = _rebuild(mesh, cell_tags, facet_tags, merge)
    for remark in remarks:
        warn(remark)
    return result


def _inspect(mesh: dolfinx.mesh.Mesh, facet_tags: Tags, merge: Merge) -> list[str]:
    """Each rank matches its own cells' sides; only those left over go to rank 0."""
    geometry, dim = mesh.geometry, mesh.topology.dim
    with collective_errors(mesh.comm):
        owned = geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
        sides = lone_sides(geometry.x, owned)
    index_map = geometry.index_map()
    ids = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    facets, values = _tagged_facets(mesh, facet_tags)
    points, (rows, facets) = _gather_nodes(mesh, ids, [sides, facets])
    values = _gather(mesh, values)

    def describe() -> list[str]:
        boundary = unmatched(points, rows) if mesh.comm.size > 1 else rows
        order = np.argsort(values)
        groups = np.split(facets[order], np.flatnonzero(np.diff(values[order])) + 1)
        return describe_cuts(points, boundary, groups) if merge is None else []

    return list(mesh.comm.bcast(on_root(mesh.comm, describe)))


def _rebuild(
    mesh: dolfinx.mesh.Mesh, cell_tags: Tags, facet_tags: Tags, merge: Merge
) -> tuple[Simplicial, list[str]]:
    """Treat the mesh like a file, in the numbering that it was made with."""
    # These build a Domain, whose module imports this one.
    from dolfinx_fosls.mesh.reading.cleaning import domain_from_raw
    from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Block, RawMesh

    topology, geometry, dim = mesh.topology, mesh.geometry, mesh.topology.dim
    shapes: list[Shape] = []
    cells, originals, tags = [], [], []
    for kind, cell_type in enumerate(topology.entity_types[dim]):
        shapes.append(SHAPES[cell_type.name])
        layout, owned = geometry.cmaps[kind].create_dof_layout(), topology.index_maps(dim)[kind]
        corners = _ROUND.get(cell_type.name, range(shapes[-1].corners))
        columns = [layout.entity_dofs(0, corner)[0] for corner in corners]
        cells.append(geometry.dofmaps[kind][: owned.size_local, columns])
        originals.append(topology._cpp_object.original_cell_indices[kind][: owned.size_local])
        values = np.full(owned.size_local + owned.num_ghosts, NO_GROUP)
        if cell_tags is not None:
            values[cell_tags.indices] = cell_tags.values
        tags.append(values[: owned.size_local])
    facets, values = _tagged_facets(mesh, facet_tags)
    points, (*cells, facets) = _gather_nodes(mesh, geometry.input_global_indices, [*cells, facets])
    orders = [np.argsort(_gather(mesh, numbers), kind="stable") for numbers in originals]
    blocks = [
        Block.of(shape, rows[order], _gather(mesh, own)[order])
        for shape, rows, own, order in zip(shapes, cells, tags, orders, strict=True)
    ]
    facet_shape = QUADRILATERAL if facets.shape[1] == 4 else SIMPLICES[dim - 1]
    blocks.append(Block.of(facet_shape, facets, _gather(mesh, values)))
    # The empty names keep a tag 0 that is the only one.
    raw = RawMesh(points, blocks, {(dim, 0): "", (dim - 1, 0): ""})
    if any(cmap.degree > 1 for cmap in geometry.cmaps):
        raw.warnings.append("the higher-order cells were straightened: only their corners are used")
    domain, remarks = domain_from_raw(mesh.comm, lambda: raw, merge=merge)
    for new, old in (domain.cell_tags, cell_tags), (domain.facet_tags, facet_tags):
        if new is not None and old is not None:
            new.name = old.name
    return Simplicial(domain.mesh, domain.cell_tags, domain.facet_tags, domain.split_cells), remarks


def _tagged_facets(mesh: dolfinx.mesh.Mesh, tags: Tags) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the owned tagged facets, going round each, and their values."""
    dim = mesh.topology.dim
    if tags is None:
        return np.empty((0, dim), np.int32), np.empty(0, np.int64)
    owned = tags.indices < mesh.topology.index_map(dim - 1).size_local
    is_square = mesh.topology.cell_type.name == "hexahedron"
    corners = _ROUND["quadrilateral"] if is_square else list(range(dim))
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, tags.indices[owned])
    return nodes[:, corners], tags.values[owned].astype(np.int64)


def _gather(mesh: dolfinx.mesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks on rank 0, and none on the others."""
    return Route(mesh.comm, np.zeros(len(rows), int)).send(rows)


def _gather_nodes(
    mesh: dolfinx.mesh.Mesh, ids: np.ndarray, tables: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Gather tables of local nodes as rows of one array of points, ordered by their `ids`."""
    ids = np.asarray(ids, np.int64)
    used = marks(len(ids), *tables)
    known, first = np.unique(_gather(mesh, ids[used]), return_index=True)
    points = _gather(mesh, mesh.geometry.x[used, : mesh.topology.dim])[first]
    return points, [np.searchsorted(known, _gather(mesh, ids[table])) for table in tables]
