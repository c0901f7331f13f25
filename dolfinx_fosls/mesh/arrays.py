"""A Domain from arrays that rank 0 holds, as a file reader produces them."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.checks import check_mesh
from dolfinx_fosls.mesh.curved.walls import quadratic_shape
from dolfinx_fosls.mesh.domain import Domain, from_patch
from dolfinx_fosls.mesh.exchange import even_ranks
from dolfinx_fosls.mesh.groups import UNTAGGED, Groups, encode_groups
from dolfinx_fosls.mesh.patch import Patch, edges, midpoints, morton_codes

type Group = tuple[int, str | None, np.ndarray]


def domain_from_arrays(
    comm: MPI.Comm,
    points: np.ndarray | None,
    cells: np.ndarray | None,
    cell_groups: Sequence[Group] = (),
    facet_groups: Sequence[Group] = (),
    *,
    edge_groups: Sequence[Group] = (),
    point_groups: Sequence[Group] = (),
    curved_edges: np.ndarray | None = None,
    curved_midpoints: np.ndarray | None = None,
) -> Domain:
    """Distribute a mesh. Collective; only rank 0's arguments are read.

    Args:
        comm: The ranks to spread over; they may outnumber the cells.
        points: Coordinates (n, d) with d = 2 or 3. Unused points are dropped.
        cells: Rows of `points`, (m, d + 1). The row number becomes `original_cell_index`.
        cell_groups: (number, name or None, rows of `cells`). Groups may overlap, and those
            with one number are joined.
        facet_groups: (number, name or None, rows of `points` of shape (k, d)), likewise.
        edge_groups: Likewise of shape (k, 2), in 3D. Pairs that are no edge are dropped.
        point_groups: Likewise of shape (k, 1). Points that no cell uses are dropped.
        curved_edges: Rows of `points`, (k, 2). Other edges are straight.
        curved_midpoints: Where those edges truly are half way between their ends, (k, d).
    """
    groups = cell_groups, facet_groups, edge_groups, point_groups
    curves = curved_edges, curved_midpoints
    whole = on_root(comm, lambda: _whole_mesh(points, cells, *groups, *curves))
    outline = None
    if whole is not None:
        patch = whole[0].take(np.empty(0, int))
        outline = (Patch(patch.points[:0], patch.ids[:0], patch.cells, patch.data), *whole[1:])
    outline = comm.bcast(outline)
    patch, *meanings = whole or outline
    count = len(patch.cells)
    patch = patch.moved(comm, even_ranks(comm, np.arange(count), max(count, 1)))
    mesh = patch.to_mesh(comm)
    check_mesh(mesh)
    if "bulges" in patch.data:
        bulges = patch.data.pop("bulges")
        patch.data |= quadratic_shape(mesh, patch.data, bulges)
    return from_patch(comm, patch, *meanings, mesh=mesh)


def _whole_mesh(
    points: np.ndarray | None,
    cells: np.ndarray | None,
    cell_groups: Sequence[Group],
    facet_groups: Sequence[Group],
    edge_groups: Sequence[Group],
    point_groups: Sequence[Group],
    curved_edges: np.ndarray | None,
    curved_midpoints: np.ndarray | None,
) -> tuple[Patch, Groups, Groups, Groups, Groups]:
    points, cells = np.asarray(points, np.float64), np.asarray(cells, np.int64)
    if (points.shape[1:], cells.shape[1:]) not in (((2,), (3,)), ((3,), (4,))):
        raise MeshError(
            f"points of shape {points.shape} and cells of shape {cells.shape} are neither "
            "triangles in 2D nor tetrahedra in 3D"
        )
    if len(cells) == 0:
        raise MeshError("the mesh has no cells")
    _check_range(cells, len(points), "a cell", "point")
    centres = midpoints(points, cells)
    if not np.isfinite(centres).all():
        raise MeshError("the mesh has NaN or infinite coordinates")
    patch = Patch(points, np.arange(len(points)), cells, {"original": np.arange(len(cells))})
    regions = parts = lines = spots = Groups()
    if cell_groups:
        groups = [(number, name, np.asarray(rows, np.int64)) for number, name, rows in cell_groups]
        for number, _, rows in groups:
            _check_range(rows, len(cells), f"region {number}", "cell")
        patch.data["cell_values"], regions = encode_groups(len(cells), groups)
    if facet_groups:
        sides = [np.delete(np.arange(cells.shape[1]), corner) for corner in range(cells.shape[1])]
        patch.data["facet_values"], parts = _values(patch, np.array(sides), facet_groups, "facet")
    if edge_groups:
        if points.shape[1] == 2:
            raise MeshError("in 2D, a group of edges is a group of facets")
        patch.data["edge_values"], lines = _values(patch, np.array(edges(3)), edge_groups, "edge")
    if point_groups:
        corners = np.arange(cells.shape[1])[:, None]
        patch.data["point_values"], spots = _values(patch, corners, point_groups, "vertex")
    if curved_edges is not None and len(curved_edges):
        patch.data["bulges"] = _bulges(patch, curved_edges, np.asarray(curved_midpoints, float))
    box = np.array([centres.min(axis=0), centres.max(axis=0)])
    if np.ptp(box, axis=0).any():
        patch = patch.take(np.argsort(morton_codes(centres, box), kind="stable"))
    return patch, regions, parts, lines, spots


def _check_range(indices: np.ndarray, count: int, who: str, what: str) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise MeshError(f"{who} refers to a {what} that the mesh does not have")


def _matched(
    patch: Patch, local: np.ndarray, listed: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """Find listed entities among those of the cells, whose corners within a cell are `local`.

    Returns:
        The cells' entities that may be listed, as (cells, rows of `local`); a number for each of
        them; and a number for each listed entity. Equal entities have equal numbers.
    """
    touched = np.zeros(len(patch.points), bool)
    touched[listed] = True
    cell, side = np.nonzero(touched[patch.cells][:, local].all(axis=2))
    both = np.concatenate([patch.cells[cell[:, None], local[side]], listed])
    numbers = np.unique(np.sort(both, axis=1), axis=0, return_inverse=True)[1]
    return (cell, side), numbers[: len(cell)], numbers[len(cell) :]


def _values(
    patch: Patch, local: np.ndarray, groups: Sequence[Group], kind: str
) -> tuple[np.ndarray, Groups]:
    """The stored value of each cell's facets, edges or vertices."""
    listed = [np.asarray(rows, np.int64).reshape(-1, local.shape[1]) for _, _, rows in groups]
    tagged = np.concatenate(listed)
    _check_range(tagged, len(patch.points), f"a tagged {kind}", "point")
    where, of_cells, of_tagged = _matched(patch, local, tagged)
    exists = np.zeros(len(of_cells) + len(of_tagged), bool)
    exists[of_cells] = True
    of_groups, found = np.split(of_tagged, np.cumsum(list(map(len, listed)))[:-1]), []
    for (number, name, _), corners, rows in zip(groups, listed, of_groups, strict=True):
        if kind == "facet" and not exists[rows].all():
            stray = patch.points[np.sort(corners[exists[rows].argmin()])].tolist()
            raise MeshError(f"the group {name or number!r} lists {stray}, which is no cell's facet")
        if kind == "facet" or exists[rows].any():
            found.append((number, name, rows[exists[rows]]))
    values, meaning = encode_groups(len(exists), found)
    result = np.full((len(patch.cells), len(local)), UNTAGGED, np.int32)
    result[where] = values[of_cells]
    return result, meaning


def _bulges(patch: Patch, ends: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """From the middle of each cell's edges to that of the curved edge."""
    ends, local = np.asarray(ends, np.int64), np.array(edges(patch.points.shape[1]))
    _check_range(ends, len(patch.points), "a curved edge", "point")
    if not np.isfinite(middles).all():
        raise MeshError("the mesh has NaN or infinite coordinates in its second-order nodes")
    first, last = patch.points[ends.T]
    bulges = middles - (first + last) / 2
    astray = np.linalg.norm(bulges, axis=1) > np.linalg.norm(last - first, axis=1)
    if astray.any():
        raise MeshError(
            f"the second-order node {middles[astray][0].tolist()} is far from its edge, from "
            f"{first[astray][0].tolist()} to {last[astray][0].tolist()}"
        )
    where, of_cells, of_listed = _matched(patch, local, ends)
    table = np.zeros((len(of_cells) + len(of_listed), bulges.shape[1]))
    table[of_listed] = bulges
    result = np.zeros((len(patch.cells), len(local), bulges.shape[1]))
    result[where] = table[of_cells]
    return result
