"""From a user's marker functions, and from values stored by cell, to mesh entities."""

from collections.abc import Callable, Sequence

import basix
import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.groups import shared_values
from dolfinx_fosls.mesh.patch import midpoints
from dolfinx_fosls.mesh.vectorised import call_on_points

type Marker = Callable[[np.ndarray], np.ndarray]
type Selector = str | int | Marker | Sequence[str | int | Marker]


def parts_of(selector: Selector) -> list:
    """The names, tags and markers that a selector consists of."""
    several = isinstance(selector, list | tuple | set | frozenset | range | np.ndarray)
    return list(selector) if several else [selector]  # type: ignore[arg-type]


def holds_at(mesh: dolfinx.mesh.Mesh, marker: Marker, points: np.ndarray) -> np.ndarray:
    """A marker's answer at points (..., d or 3). Collective."""
    name, answer = "the marker function", np.empty(0, bool)
    rows = points.reshape(-1, points.shape[-1])
    with collective_errors(mesh.comm, name):
        if len(rows):
            answer = call_on_points(marker, rows[:, : mesh.geometry.dim], name)
        if answer.ndim != 1 or not np.isin(answer, (0, 1)).all():
            raise InputError(
                "a marker function must return one Boolean per point: for x of shape "
                f"{rows.T.shape} it returned {answer.dtype} of shape {answer.shape}"
            )
    return answer.astype(bool).reshape(points.shape[:-1])


def marked_entities(mesh: dolfinx.mesh.Mesh, marker: Marker, dim: int) -> np.ndarray:
    """The entities at whose corners and middle a marker holds, ghosts included. Collective."""
    entities, local = (
        owned_cell_entities(mesh, dim),
        np.array(basix.topology(mesh.basix_cell())[dim]),
    )
    points, cells = mesh.geometry.x, mesh.geometry.dofmaps[0][: len(entities)]
    cell, side = np.nonzero(holds_at(mesh, marker, points)[cells][:, local].all(axis=2))
    between = holds_at(mesh, marker, midpoints(points, cells[cell[:, None], local[side]]))
    return with_ghosts(mesh, dim, entities[cell, side][between])


def cell_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """Each cell's vertices, edges or facets, in the order of Basix. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def owned_cell_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """The rows of `cell_entities` that belong to owned cells."""
    return cell_entities(mesh, dim)[: mesh.topology.index_map(mesh.topology.dim).size_local]


def with_ghosts(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """The entities that any rank lists, as sorted local indices. Collective."""
    return np.flatnonzero(shared_values(mesh, dim, entities, 1) == 1).astype(np.int32)
