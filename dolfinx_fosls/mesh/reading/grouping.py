"""Groups from a file's tags, names and sets of nodes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_fosls.mesh.arrays import Group
from dolfinx_fosls.mesh.cells.simplices import find_rows, marks, unique_rows
from dolfinx_fosls.mesh.cells.splitting import Cells
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Ints

if TYPE_CHECKING:
    from dolfinx_fosls.mesh.reading.cleaning import CleanMesh


def tagged_groups(
    names: Mapping[tuple[int, int], str], dim: int, members: Ints, tags: Ints
) -> list[Group]:
    """The groups of one dimension, from a tag for each of `members`."""
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    by_number = dict(zip(numbers.tolist(), np.split(members[order], starts)[1:], strict=True))
    by_number.pop(NO_GROUP, None)
    if list(by_number) == [0] and (dim, 0) not in names:  # a column of zeros says nothing
        return []
    by_name: dict[str, list[int]] = {}
    for number in by_number:
        if name := names.get((dim, number)):
            by_name.setdefault(name, []).append(number)
    own_names = {named[0]: name for name, named in by_name.items() if len(named) == 1}
    groups = [(number, own_names.get(number), rows) for number, rows in by_number.items()]
    # A name on several numbers, as is usual in Netgen, becomes a further group that joins them.
    for name, named in by_name.items():
        if len(named) > 1:
            joined = np.concatenate([by_number[number] for number in named])
            groups.append((_spare_number(groups), name, joined))
    return groups


def add_node_sets(
    mesh: "CleanMesh",
    node_sets: Mapping[str, Ints],
    numbers: Mapping[str, int],
    boundary: Ints,
    whole: Cells,
) -> None:
    """Add each set as the boundary facets that it spans, or failing those as edges or points.

    Args:
        mesh: The simplices, with the groups that they have so far.
        node_sets: Rows of the points, by name.
        numbers: The file's own numbers for them, if it has any.
        boundary: The corners of the boundary facets.
        whole: The cells before they were split.
    """
    if not node_sets:
        return
    count, loose = len(mesh.points), {}
    faces = _quadrilaterals(whole, marks(count, boundary))
    regions = {name: rows for _, name, rows in mesh.cell_groups}
    taken = {name for _, name, _ in mesh.facet_groups + mesh.edge_groups}

    def number(name: str) -> int:
        lower = mesh.facet_groups + mesh.edge_groups + mesh.point_groups
        used = {own for own, _, _ in lower}
        is_free = name in numbers and numbers[name] not in used
        return numbers[name] if is_free else 1 + max([*used, *numbers.values()], default=0)

    for name, nodes in node_sets.items():
        inside = marks(count, nodes)
        # A set of all the nodes of a region with its name just stands for that region.
        if name in taken or (name in regions and inside[mesh.cells[regions[name]]].all()):
            continue
        spanned = boundary[inside[boundary].all(axis=1)]
        # Three corners of a quadrilateral span half of it, but no face of the file's mesh.
        if len(partial := faces[inside[faces].sum(axis=1) == 3]):
            spanned = spanned[find_rows(spanned, partial[inside[partial]].reshape(-1, 3)) < 0]
        if len(spanned):
            own = number(name) if numbers else _spare_number(mesh.facet_groups)
            mesh.facet_groups.append((own, name, spanned))
        else:
            loose[name] = np.flatnonzero(inside)[:, None]
    for name, nodes in loose.items():
        if any(name == other for _, other, _ in mesh.point_groups):
            continue
        if mesh.cells.shape[1] == 4 and len(edges := _chains(whole, marks(count, nodes))):
            mesh.edge_groups.append((number(name), name, edges))
        else:
            mesh.point_groups.append((number(name), name, nodes))


def _chains(whole: Cells, inside: np.ndarray) -> Ints:
    """The cells' edges between nodes that are `inside`; none if they miss a corner that is."""
    near = [(shape, corners[inside[corners].any(axis=1)]) for shape, corners in whole]
    edges = np.concatenate([corners[:, shape.edges].reshape(-1, 2) for shape, corners in near])
    spanned = edges[inside[edges].all(axis=1) & (edges[:, 0] != edges[:, 1])]
    return unique_rows(spanned) if np.isin(edges[inside[edges]], spanned).all() else edges[:0]


def _quadrilaterals(whole: Cells, outer: np.ndarray) -> Ints:
    """The cells' quadrilateral faces whose corners are all `outer`."""
    faces = [np.empty((0, 4), np.int64)]
    for shape, corners in whole:
        for side in (side for side in shape.sides if len(side) == 4):
            faces.append(corners[:, side][outer[corners[:, side]].all(axis=1)])
    return np.concatenate(faces)


def _spare_number(groups: list[Group]) -> int:
    return 1 + max((number for number, _, _ in groups), default=0)
