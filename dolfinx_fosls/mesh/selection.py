"""From names, tags and marker functions to a Domain's entities. All of it is collective."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import basix
import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.curved.gaps import true_places
from dolfinx_fosls.mesh.entities import owned_cell_entities, with_ghosts
from dolfinx_fosls.mesh.groups import Groups, is_integer
from dolfinx_fosls.mesh.patch import midpoints
from dolfinx_fosls.mesh.vectorised import call_on_points

if TYPE_CHECKING:
    from dolfinx_fosls.mesh.domain import Domain

type Marker = Callable[[np.ndarray], np.ndarray]
type Selector = str | int | Marker | Sequence[str | int | Marker]


def select(domain: "Domain", selector: Selector, dim: int) -> np.ndarray:
    """As `Domain.cells` or `Domain.facets`, whichever has this dimension."""
    (kind, groups), parts = _kind(domain, dim), _parts_of(selector)
    with collective_errors(domain.comm):
        values = [v for p in parts if not callable(p) for v in groups.stored_values(p, kind)]
    is_cell = dim == domain.dim
    marked = _marked_cells if is_cell else _marked_boundary
    found = [marked(domain, part) for part in parts if callable(part)]
    tags = domain.cell_tags if is_cell else domain.facet_tags
    if tags is not None and values:
        found.append(tags.indices[np.isin(tags.values, values)])
    return found[0] if len(found) == 1 else _union(found)


def select_highest(domain: "Domain", on: Selector, dims: list[int]) -> tuple[int, np.ndarray]:
    """As `Domain.entities`, among the descending `dims`."""
    found = [_highest(domain, part, dims) for part in _parts_of(on)]
    kinds = {dim for dim, entities in found if any_rank(domain.comm, len(entities))}
    if len(kinds) > 1:
        mixed = " and ".join(f"{_kind(domain, dim)[0]}s" for dim in sorted(kinds))
        raise InputError(f"{on!r} selects both {mixed}; give each kind separately")
    dim = max(kinds, default=dims[0])
    domain.mesh.topology.create_connectivity(dim, domain.dim)
    return dim, _union([entities for _, entities in found])


def describe_groups(domain: "Domain") -> str:
    """List the groups of facets, and any of edges and points, for a message. Not collective."""
    kinds = (_kind(domain, dim) for dim in range(domain.dim - 1, -1, -1))
    return "; ".join(g.describe(kind) for kind, g in kinds if g.values or kind == "facet")


def _kind(domain: "Domain", dim: int) -> tuple[str, Groups]:
    if dim == domain.dim:
        return "cell", domain.cell_groups
    if dim == domain.dim - 1:
        return "facet", domain.facet_groups
    return ("edge", domain.edge_groups) if dim else ("point", domain.point_groups)


def _union(found: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int32), *found]))


def _highest(domain: "Domain", part: str | int | Marker, dims: list[int]) -> tuple[int, np.ndarray]:
    if not callable(part):
        known = [dim for dim in dims if part in _kind(domain, dim)[1]]
        with collective_errors(domain.comm):
            if not known and len(dims) > 1 and (isinstance(part, str) or is_integer(part)):
                raise InputError(f"no facet has the tag {part!r}; {describe_groups(domain)}")
        dims = (known or dims)[:1]
    for dim in dims:
        entities = domain.facets(part) if dim == domain.dim - 1 else np.empty(0, np.int32)
        if not any_rank(domain.comm, len(entities)):
            entities = _anywhere(domain, part, dim)
        if any_rank(domain.comm, len(entities)):
            break
    return dim, entities


def _anywhere(domain: "Domain", part: str | int | Marker, dim: int) -> np.ndarray:
    if callable(part):
        return _marked_entities(domain.mesh, part, dim)
    kind, groups = _kind(domain, dim)
    with collective_errors(domain.comm):
        values = groups.stored_values(part, kind)
    chosen = np.isin(domain.cell_data[f"{kind}_values"], values)
    return with_ghosts(domain.mesh, dim, owned_cell_entities(domain.mesh, dim)[chosen])


def _marked_cells(domain: "Domain", marker: Marker) -> np.ndarray:
    geometry = domain.mesh.geometry
    inside = _holds_at(domain.mesh, marker, midpoints(geometry.x, geometry.dofmaps[0]))
    return np.flatnonzero(inside).astype(np.int32)


def _marked_boundary(domain: "Domain", marker: Marker) -> np.ndarray:
    mesh, dim, boundary = domain.mesh, domain.dim, domain.facets()
    if domain.is_curved:
        # Ask on the true shape, where a vertex may not have arrived yet.
        facets = owned_cell_entities(mesh, dim - 1)
        sides = np.nonzero(np.isin(facets, boundary))
        holds = _holds_at(mesh, marker, true_places(mesh, domain.cell_data, *sides))
        inside = holds[:, :dim].all(axis=1)
        between, chosen = holds[inside], with_ghosts(mesh, dim - 1, facets[sides][inside])
    else:
        corners = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, boundary).reshape(-1, dim)
        inside = _holds_at(mesh, marker, mesh.geometry.x[corners]).all(axis=1)
        between = _holds_at(mesh, marker, midpoints(mesh.geometry.x, corners[inside]))
        chosen = boundary[inside]
    domain.has_fragile_marker |= any_rank(domain.comm, not between.all())
    return chosen


def _parts_of(selector: Selector) -> list:
    """The names, tags and markers that a selector consists of."""
    several = isinstance(selector, list | tuple | set | frozenset | range | np.ndarray)
    return list(selector) if several else [selector]  # type: ignore[arg-type]


def _holds_at(mesh: dolfinx.mesh.Mesh, marker: Marker, points: np.ndarray) -> np.ndarray:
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


def _marked_entities(mesh: dolfinx.mesh.Mesh, marker: Marker, dim: int) -> np.ndarray:
    """The entities at whose corners and middle a marker holds, ghosts included. Collective."""
    entities, local = (
        owned_cell_entities(mesh, dim),
        np.array(basix.topology(mesh.basix_cell())[dim]),
    )
    points, cells = mesh.geometry.x, mesh.geometry.dofmaps[0][: len(entities)]
    cell, side = np.nonzero(_holds_at(mesh, marker, points)[cells][:, local].all(axis=2))
    between = _holds_at(mesh, marker, midpoints(points, cells[cell[:, None], local[side]]))
    return with_ghosts(mesh, dim, entities[cell, side][between])
