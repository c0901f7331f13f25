"""From a file's elements to cells, facets and groups, with the checks that all formats share."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.arrays import Group
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Floats, Ints, RawMesh, not_simplices

_PLANAR = 1e-8  # Variation in z, relative to the mesh's size, that counts as rounding.
_COINCIDENT = 1e-6  # Distance of duplicate nodes, relative to the shortest boundary edge.


@dataclass
class CleanMesh:
    """The arguments of `domain_from_arrays`."""

    points: Floats
    cells: Ints
    cell_groups: list[Group]
    facet_groups: list[Group]


def clean(raw: RawMesh) -> CleanMesh:
    """Check `raw` and reduce it to its cells and tagged facets. Adds to `raw.warnings`."""
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if dim < 2:
        raise MeshError(
            "it holds no triangles or tetrahedra "
            "(Gmsh saves only what is in a physical group, so give the domain one too)"
        )
    for block in raw.blocks:
        if block.shape.corners > block.dim + 1:
            raise not_simplices(block.shape.plural)
    if any(block.dim == dim and block.nodes.shape[1] > dim + 1 for block in raw.blocks):
        raw.warnings.append("its higher-order cells were straightened: only their corners are used")
    listed_cells, cell_tags = _simplices(raw, dim)
    points = _coordinates(raw.points, listed_cells, dim)

    # A cell is listed once for each of its groups. Keep the file's order.
    _, first, which = np.unique(_keys(listed_cells), return_index=True, return_inverse=True)
    cells = listed_cells[np.sort(first)]
    cell_groups = _groups(raw, dim, np.argsort(np.argsort(first))[which], cell_tags)

    opposite = [np.delete(np.arange(dim + 1), corner) for corner in range(dim + 1)]
    sides = cells[:, opposite].reshape(-1, dim)
    listed_facets, facet_tags = _simplices(raw, dim - 1)
    keys, listed_keys = np.split(_keys(np.concatenate([sides, listed_facets])), [len(sides)])
    facet_keys, first, cells_at = np.unique(keys, return_index=True, return_counts=True)
    if cells_at.max() > 2:
        raise MeshError(
            f"its cells overlap: {cells_at.max()} of them share the facet "
            f"{points[sides[first[cells_at.argmax()]]].tolist()}"
        )
    boundary = sides[first[cells_at == 1]]
    _warn_of_duplicates(raw, points, boundary)

    attached = facet_keys[np.searchsorted(facet_keys[:-1], listed_keys)] == listed_keys
    if not attached.all():
        raw.warnings.append(
            f"{(~attached).sum()} of its {'lines' if dim == 2 else 'triangles'} are no cell's "
            "side and were left out; is a region missing from the file?"
        )
    facet_groups = _groups(raw, dim - 1, listed_facets[attached], facet_tags[attached])
    taken = {name for _, name, _ in cell_groups + facet_groups}
    if any(named_dim in (dim, dim - 1) for named_dim, _ in raw.names) and not taken:
        raw.warnings.append(
            "it names groups, but no element is in one "
            "(Gmsh's format 2.2 loses them with Mesh.SaveAll=1; use 4.1)"
        )
    for name, nodes in raw.node_sets.items():
        spanned = boundary[np.isin(boundary, nodes).all(axis=1)]
        if len(spanned) and name not in taken:
            facet_groups.append((_spare_number(facet_groups), name, spanned))
    return CleanMesh(points, cells, cell_groups, facet_groups)


def _simplices(raw: RawMesh, dim: int) -> tuple[Ints, Ints]:
    """The corners and the tag of every listed simplex of one dimension."""
    blocks = [block for block in raw.blocks if block.dim == dim]
    none = np.empty((0, dim + 1), np.int64)
    corners = np.concatenate([none, *(block.nodes[:, : dim + 1] for block in blocks)])
    tags = np.concatenate([none[:, 0], *(np.broadcast_to(b.tags, len(b.nodes)) for b in blocks)])
    undefined = (corners < 0) | (corners >= len(raw.points))
    if undefined.any():
        raise MeshError(f"node {corners[undefined][0]} is used but not defined")
    return corners, tags


def _coordinates(points: Floats, cells: Ints, dim: int) -> Floats:
    """The coordinates without a constant z."""
    is_used = np.zeros(len(points), bool)
    is_used[cells] = True
    used = points[is_used]
    if not np.isfinite(used).all():
        bad = used[~np.isfinite(used).all(axis=1)][0]
        raise MeshError(f"it has NaN or infinite coordinates, as in the node {bad.tolist()}")
    if points.shape[1] < dim:
        raise MeshError(f"its nodes have {points.shape[1]} coordinates, but its cells need {dim}")
    if points.shape[1] > dim:
        z = used[:, 2]
        rounding = _PLANAR * np.ptp(used, axis=0).max() + 8 * np.spacing(np.abs(z).max())
        if np.ptp(z) > rounding:
            raise MeshError(
                f"its triangles form a surface in 3D (z runs from {z.min():g} to {z.max():g}); "
                "a 2D mesh must lie in a plane of constant z, and a 3D mesh needs tetrahedra"
            )
    return points[:, :dim]


def _keys(simplices: Ints) -> Ints:
    """One integer a simplex, equal where the corners are the same in any order."""
    base = int(simplices.max()) + 1
    keys, *columns = np.sort(simplices, axis=1).T
    for column in columns:
        if (int(keys.max()) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _groups(raw: RawMesh, dim: int, members: Ints, tags: Ints) -> list[Group]:
    order = np.argsort(tags)
    numbers, starts = np.unique(tags[order], return_index=True)
    by_number = dict(zip(numbers.tolist(), np.split(members[order], starts)[1:], strict=True))
    by_number.pop(NO_GROUP, None)
    if list(by_number) == [0] and (dim, 0) not in raw.names:  # a column of zeros says nothing
        return []
    by_name: dict[str, list[int]] = {}
    for number in by_number:
        if name := raw.names.get((dim, number)):
            by_name.setdefault(name, []).append(number)
    own_names = {named[0]: name for name, named in by_name.items() if len(named) == 1}
    groups = [(number, own_names.get(number), rows) for number, rows in by_number.items()]
    # A name on several numbers, as is usual in Netgen, becomes a further group that joins them.
    for name, named in by_name.items():
        if len(named) > 1:
            joined = np.concatenate([by_number[number] for number in named])
            groups.append((_spare_number(groups), name, joined))
    return groups


def _spare_number(groups: list[Group]) -> int:
    return 1 + max((number for number, _, _ in groups), default=0)


def _warn_of_duplicates(raw: RawMesh, points: Floats, boundary: Ints) -> None:
    """Cells that meet in duplicate nodes are not joined, so their facets count as boundary."""
    from scipy.spatial import KDTree  # Slow to import, and only rank 0 needs it.

    if not len(boundary):
        raise MeshError("its cells overlap: the mesh has no boundary")
    edges = np.linalg.norm(points[boundary] - points[np.roll(boundary, 1, axis=1)], axis=2)
    nodes = points[np.unique(boundary)]
    distances = KDTree(nodes).query(nodes, k=[2])[0][:, 0]
    doubled = distances <= _COINCIDENT * edges.min()
    if doubled.any():
        raw.warnings.append(
            f"it has unmerged duplicate nodes ({doubled.sum()} coincide with another, as at "
            f"{nodes[doubled][0].tolist()}), so it is cut open there; unless that is meant as a "
            "slit, merge them (in Gmsh: Coherence Mesh)"
        )
