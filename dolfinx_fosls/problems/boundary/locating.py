"""Where conditions hold on a mesh, and for which components."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems.boundary.kinds import (
    Condition,
    Dirichlet,
    Essential,
    Neumann,
    Outflow,
    Pressure,
    Slip,
    Where,
    describe,
    given_components,
)
from dolfinx_fosls.problems.data.context import is_constant

_NEAR = 1e-5


@dataclass(frozen=True, eq=False)
class Facets:
    """Facets that are already located.

    Attributes:
        indices: Local, ghosts included.
        directions: Orthonormal rows, the components of a vector that the condition sets; None
            for all.
        origin: The condition as the user gave it, for messages.
    """

    indices: np.ndarray
    directions: np.ndarray | None = None
    origin: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Support(Facets):
    """Vertices or edges, in place of any facet.

    Attributes:
        dim: Theirs.
        entities: Local, ghosts included.
    """

    dim: int
    entities: np.ndarray


def locate(
    conditions: Sequence[Condition], domain: Domain, whole: np.ndarray, *, anywhere: bool = False
) -> list[Condition]:
    """Resolve each `on` to `Facets`, with `whole` for None; refuse empty and overlapping ones.

    Conditions on single components may share facets with each other and with one load. With
    `anywhere`, a `Dirichlet` may also lie on inner facets, or be a `Support`.
    """
    if all(isinstance(condition.on, Facets) for condition in conditions):
        return list(conditions)
    located: list[Condition] = []
    for condition in _expand(conditions, domain):
        new = condition
        if not isinstance(condition.on, Facets):
            new = _located(condition, domain, whole, anywhere and isinstance(condition, Dirichlet))
        clashes = [
            not _may_overlap(old, new) and np.isin(new.on.indices, old.on.indices).any()
            for old in located
        ]
        first = domain.comm.allreduce([*clashes, True].index(True), op=MPI.MIN)
        if first < len(located):
            raise two_conditions(located[first], new)
        located.append(new)
    return located


def two_conditions(first: Condition, second: Condition) -> InputError:
    """The error for located conditions that contradict each other."""
    return InputError(f"two conditions on one facet: {first.on.origin} and {second.on.origin}")


def _located(condition: Condition, domain: Domain, whole: np.ndarray, anywhere: bool) -> Condition:
    on, value, origin, directions = condition.on, condition.value, describe(condition), None
    if is_given := given_components(value):
        if not any(is_given):
            raise InputError(f"{origin} sets nothing, since all its components are None")
        value = tuple(0.0 if entry is None else entry for entry in value)
        if isinstance(condition, Dirichlet | Essential):
            directions = np.eye(len(value))[is_given]
    if (points := _coordinates(on, domain)) is not None:
        dim, found = 0, _vertices_at(points, domain, origin)
    elif on is None:
        dim, found = domain.dim - 1, whole
    elif callable(on) and not anywhere:
        dim, found = domain.dim - 1, np.intersect1d(domain.facets(on), whole)
    else:
        dim, found = domain.entities(on)
    if not any_rank(domain.comm, len(found)):
        raise InputError(f"{origin} selects no boundary facet")
    if dim < domain.dim - 1:
        if not anywhere:
            raise only_supports(origin)
        support = Support(found[:0], directions, origin, dim=dim, entities=found)
        return condition.changed(on=support, value=value)
    if not anywhere and any_rank(domain.comm, not np.isin(found, whole).all()):
        raise InputError(
            f"{origin} selects facets where no boundary condition can hold: "
            "inside the domain, or at the initial or final time"
        )
    return condition.changed(on=Facets(found, directions, origin), value=value)


def only_supports(origin: str) -> InputError:
    """The error for a condition on vertices or edges that cannot be there."""
    return InputError(
        f"{origin} selects no boundary facet, only points or edges; only a Dirichlet condition on "
        "a displacement or a velocity can hold there"
    )


def _coordinates(on: Where, domain: Domain) -> np.ndarray | None:
    """(point, axis), unless `on` is a selector. Whole numbers are tags if they can be."""
    if not isinstance(on, list | tuple | np.ndarray) or not len(on) or not is_constant(on):
        return None
    try:
        points = np.array(on)
    except ValueError:
        raise InputError(f"on={on!r} is neither a list of tags nor of points") from None
    if points.ndim == 1 and points.dtype.kind in "iu":
        groups = (domain.facet_groups, domain.edge_groups, domain.point_groups)
        are_tags = len(set(on)) == len(on) and any(all(t in g for t in on) for g in groups)
        if are_tags or not isinstance(on, tuple) or len(on) != domain.dim:
            return None
    if points.ndim > 2 or points.shape[-1] != domain.dim or not np.isfinite(points).all():
        raise InputError(f"a point needs {domain.dim} finite coordinates, but on={on!r}")
    return points.reshape(-1, domain.dim).astype(float)


def _vertices_at(points: np.ndarray, domain: Domain, origin: str) -> np.ndarray:
    """The vertex nearest to each point, which must be as near as a file's rounding explains."""
    mesh, dim = domain.mesh, domain.dim
    vertices, first = np.unique(mesh.topology.connectivity(dim, 0).array, return_index=True)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0].ravel()[first], :dim]
    own = x[KDTree(x).query(points)[1]] if len(x) else np.full_like(points, np.inf)
    candidates = np.array(domain.comm.allgather(own))
    distances = np.linalg.norm(candidates - points, axis=2)
    nearest, worst = candidates[distances.argmin(axis=0), range(len(points))], distances.min(axis=0)
    if worst.max() > _NEAR * np.ptp(domain.bounding_box, axis=0).max():
        raise InputError(
            f"{origin}: the mesh has no vertex at {as_text(points[worst.argmax()])}; "
            f"the nearest is {as_text(nearest[worst.argmax()])}"
        )
    return vertices[KDTree(nearest).query(x)[0] == 0].astype(np.int32)


def as_text(vector: np.ndarray) -> str:
    """For a message; what is rounding beside the largest entry shows as 0."""
    shown = np.where(np.abs(vector) > 1e-9 * np.abs(vector).max(), vector, 0)
    text = ", ".join(f"{entry:.6g}" for entry in shown)
    return f"({text})" if len(shown) > 1 else text


def _may_overlap(first: Condition, second: Condition) -> bool:
    """Those that depend on the normal are compared later, plane by plane."""
    pair = (first, second)
    if all(condition.on.directions is not None for condition in pair):
        axes = [set(condition.on.directions.argmax(axis=1)) for condition in pair]
        return not axes[0] & axes[1]
    partial = sum(isinstance(c, Slip | Outflow) or c.on.directions is not None for c in pair)
    return partial == 2 or (partial == 1 and any(isinstance(c, Neumann | Pressure) for c in pair))


def _expand(conditions: Sequence[Condition], domain: Domain) -> Iterator[Condition]:
    """One condition for each entry of a dict by boundary part."""
    for condition in conditions:
        tables = {
            name: table
            for name, table in vars(condition).items()
            if condition.on is None and _is_by_part(table, domain)
        }
        parts: Mapping[Any, Any] = next(iter(tables.values()), {})
        if any(table.keys() != parts.keys() for table in tables.values()):
            raise InputError("h and ambient of a Robin condition must name the same parts")
        for on in parts:
            yield condition.changed(on=on, **{name: table[on] for name, table in tables.items()})
        if not tables:
            yield condition


def _is_by_part(data: Any, domain: Domain) -> bool:
    keys = data if isinstance(data, Mapping) else ()
    labels = [label for key in keys for label in (key if isinstance(key, tuple) else (key,))]
    # Keys that name no region either are taken for boundary parts, whose names are then listed.
    return not all(map(domain.has_cell_group, labels)) or any(map(domain.has_facet_group, labels))
