"""A Domain from arrays that rank 0 holds, as a file reader produces them."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.checks import check_mesh
from dolfinx_fosls.mesh.domain import Domain, from_patch
from dolfinx_fosls.mesh.exchange import even_ranks
from dolfinx_fosls.mesh.groups import UNTAGGED, Groups, encode_groups
from dolfinx_fosls.mesh.patch import Patch, midpoints, morton_codes

type Group = tuple[int, str | None, np.ndarray]


def domain_from_arrays(
    comm: MPI.Comm,
    points: np.ndarray | None,
    cells: np.ndarray | None,
    cell_groups: Sequence[Group] = (),
    facet_groups: Sequence[Group] = (),
) -> Domain:
    """Distribute a mesh. Collective; only rank 0's arguments are read.

    Args:
        comm: The ranks to spread over; they may outnumber the cells.
        points: Coordinates (n, d) with d = 2 or 3. Unused points are dropped.
        cells: Rows of `points`, (m, d + 1). The row number becomes `original_cell_index`.
        cell_groups: (number, name or None, rows of `cells`). Groups may overlap, and those
            with one number are joined.
        facet_groups: (number, name or None, rows of `points` of shape (k, d)), likewise.
    """
    whole = on_root(comm, lambda: _whole_mesh(points, cells, cell_groups, facet_groups))
    outline = None
    if whole is not None:
        patch = whole[0].take(np.empty(0, int))
        outline = (Patch(patch.points[:0], patch.ids[:0], patch.cells, patch.data), *whole[1:])
    outline = comm.bcast(outline)
    patch, regions, parts = whole or outline
    count = len(patch.cells)
    patch = patch.moved(comm, even_ranks(comm, np.arange(count), max(count, 1)))
    domain = from_patch(comm, patch, regions, parts)
    check_mesh(domain.mesh)
    return domain


def _whole_mesh(
    points: np.ndarray | None,
    cells: np.ndarray | None,
    cell_groups: Sequence[Group],
    facet_groups: Sequence[Group],
) -> tuple[Patch, Groups, Groups]:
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
    regions = parts = Groups()
    if cell_groups:
        groups = [(number, name, np.asarray(rows, np.int64)) for number, name, rows in cell_groups]
        for number, _, rows in groups:
            _check_range(rows, len(cells), f"region {number}", "cell")
        patch.data["cell_values"], regions = encode_groups(len(cells), groups)
    if facet_groups:
        patch.data["facet_values"], parts = _facet_values(points, cells, facet_groups)
    box = np.array([centres.min(axis=0), centres.max(axis=0)])
    if np.ptp(box, axis=0).any():
        patch = patch.take(np.argsort(morton_codes(centres, box), kind="stable"))
    return patch, regions, parts


def _check_range(indices: np.ndarray, count: int, who: str, what: str) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise MeshError(f"{who} refers to a {what} that the mesh does not have")


def _facet_values(
    points: np.ndarray, cells: np.ndarray, groups: Sequence[Group]
) -> tuple[np.ndarray, Groups]:
    """The stored value of each cell's facets."""
    dim = points.shape[1]
    listed = [np.asarray(rows, np.int64).reshape(-1, dim) for _, _, rows in groups]
    tagged = np.concatenate(listed)
    _check_range(tagged, len(points), "a tagged facet", "point")
    touched = np.zeros(len(points), bool)
    touched[tagged] = True
    touches = touched[cells]
    cell, side = np.nonzero(touches.sum(axis=1, keepdims=True) - touches == dim)
    others = np.array([np.delete(np.arange(dim + 1), opposite) for opposite in range(dim + 1)])
    candidates = cells[cell[:, None], others[side]]
    facets, index = np.unique(
        np.sort(np.concatenate([candidates, tagged]), axis=1), axis=0, return_inverse=True
    )
    of_candidates, *of_groups, _ = np.split(index, np.cumsum([len(cell), *map(len, listed)]))
    exists = np.zeros(len(facets), bool)
    exists[of_candidates] = True
    for (number, name, _), rows in zip(groups, of_groups, strict=True):
        if not exists[rows].all():
            stray = points[facets[rows[exists[rows].argmin()]]].tolist()
            raise MeshError(f"the group {name or number!r} lists {stray}, which is no cell's facet")
    values, parts = encode_groups(
        len(facets), [(*group[:2], rows) for group, rows in zip(groups, of_groups, strict=True)]
    )
    result = np.full(cells.shape, UNTAGGED, np.int32)
    result[cell, side] = values[of_candidates]
    return result, parts
