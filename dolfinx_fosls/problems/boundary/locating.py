"""Where conditions hold on a mesh, and for which components."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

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
    describe,
    given_components,
)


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


def locate(conditions: Sequence[Condition], domain: Domain, whole: np.ndarray) -> list[Condition]:
    """Resolve each `on` to `Facets`, with `whole` for None; refuse empty and overlapping ones.

    Conditions on single components may share facets with each other and with one load.
    """
    if all(isinstance(condition.on, Facets) for condition in conditions):
        return list(conditions)
    located: list[Condition] = []
    for condition in _expand(conditions, domain):
        new = condition if isinstance(condition.on, Facets) else _located(condition, domain, whole)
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


def _located(condition: Condition, domain: Domain, whole: np.ndarray) -> Condition:
    on, value, origin, directions = condition.on, condition.value, describe(condition), None
    facets = whole if on is None else domain.facets(on)
    if callable(on):
        facets = np.intersect1d(facets, whole)
    if not any_rank(domain.comm, len(facets)):
        raise InputError(f"{origin} selects no boundary facet")
    if any_rank(domain.comm, not np.isin(facets, whole).all()):
        raise InputError(
            f"{origin} selects facets where no boundary condition can hold: "
            "inside the domain, or at the initial or final time"
        )
    if is_given := given_components(value):
        if not any(is_given):
            raise InputError(f"{origin} sets nothing, since all its components are None")
        value = tuple(0.0 if entry is None else entry for entry in value)
        if isinstance(condition, Dirichlet | Essential):
            directions = np.eye(len(value))[is_given]
    return condition.changed(on=Facets(facets, directions, origin), value=value)


def _may_overlap(first: Condition, second: Condition) -> bool:
    """Those that depend on the normal are compared later, plane by plane."""
    pair = (first, second)
    if all(condition.on.directions is not None for condition in pair):
        axes = [set(condition.on.directions.argmax(axis=1)) for condition in pair]
        return not axes[0] & axes[1]
    partial = sum(isinstance(c, Slip | Outflow) or c.on.directions is not None for c in pair)
    return partial == 2 or (partial == 1 and any(isinstance(c, Neumann | Pressure) for c in pair))


def _expand(conditions: Sequence[Condition], domain: Domain) -> Iterator[Condition]:
    for condition in conditions:
        table = condition.value
        keys = table if isinstance(table, Mapping) else ()
        labels = [label for key in keys for label in (key if isinstance(key, tuple) else (key,))]
        # Keys that name no region either are taken for boundary parts, whose names are then listed.
        by_region = all(map(domain.has_cell_group, labels))
        if condition.on is None and (not by_region or any(map(domain.has_facet_group, labels))):
            yield from (condition.changed(value=value, on=on) for on, value in table.items())
        else:
            yield condition
