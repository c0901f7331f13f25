"""Sorting a PDE's conditions into those on u, those on its flux, and those that tie the two."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.connectivity import every_part_touches
from dolfinx_fosls.problems.boundary.kinds import Absorbing as Absorbing
from dolfinx_fosls.problems.boundary.kinds import Condition as Condition
from dolfinx_fosls.problems.boundary.kinds import Dirichlet as Dirichlet
from dolfinx_fosls.problems.boundary.kinds import Essential as Essential
from dolfinx_fosls.problems.boundary.kinds import Jump
from dolfinx_fosls.problems.boundary.kinds import Neumann as Neumann
from dolfinx_fosls.problems.boundary.kinds import Outflow as Outflow
from dolfinx_fosls.problems.boundary.kinds import Pressure as Pressure
from dolfinx_fosls.problems.boundary.kinds import Robin as Robin
from dolfinx_fosls.problems.boundary.kinds import Slip as Slip
from dolfinx_fosls.problems.boundary.kinds import as_conditions as as_conditions
from dolfinx_fosls.problems.boundary.locating import Facets as Facets
from dolfinx_fosls.problems.boundary.locating import Support, only_supports, two_conditions
from dolfinx_fosls.problems.boundary.locating import locate as locate
from dolfinx_fosls.problems.boundary.planes import PARALLEL, complement, flat_parts, sides_of
from dolfinx_fosls.problems.boundary.supports import reactions


@dataclass(frozen=True)
class Boundary:
    """A PDE's boundary by kind. Facets that no condition names are among `neumann`.

    A facet on which only some components of u are held is among both `dirichlet` and `neumann`.

    Attributes:
        impedance: The conditions that tie the flux to u, which are residuals and not essential.
        supports: The conditions on u at points and along edges.
        reactions: Where the flux takes up the forces of those.
        walls: The inner facets among `dirichlet`; None if no rank has any.
    """

    domain: Domain
    dirichlet: list[Condition]
    neumann: list[Condition]
    impedance: list[Condition] = field(default_factory=list)
    supports: list[Condition] = field(default_factory=list)
    reactions: list[Condition] = field(default_factory=list)
    walls: np.ndarray | None = None

    def impose(self, spaces: Mapping[str, Any]) -> dict[str, Any]:
        """The spaces with the Dirichlet conditions on "u" and the Neumann ones on "sigma"."""
        conditions = {"u": self.dirichlet + self.supports, "sigma": self.neumann + self.reactions}
        if self.walls is not None:
            conditions["sigma"].append(Jump(0.0, Facets(self.walls)))
        return {name: replace(V, bcs=conditions.get(name, [])) for name, V in spaces.items()}

    def require_dirichlet(self, consequence: str) -> None:
        """Refuse a mesh with a connected part that has no Dirichlet facet."""
        if not (holding := self.dirichlet + self.impedance):
            raise InputError(f"no Dirichlet condition: {consequence}")
        if self.neumann and not every_part_touches(self.domain, facets_of(holding)):
            raise InputError(
                f"the mesh has several parts, and one has no Dirichlet condition: {consequence}"
            )

    def openings(self) -> np.ndarray:
        """The facets on which the normal component of a vector u is free."""
        found = [facets_of(self.impedance)]
        for place in (condition.on for condition in self.neumann):
            if place.directions is None:
                found.append(place.indices)
            else:
                sides = sides_of(self.domain, place.indices)
                free = np.linalg.norm(sides.normals @ place.directions.T, axis=1)
                found.append(sides.facets[free > PARALLEL])
        return np.concatenate(found)

    def is_enclosed(self) -> bool:
        """Whether there are no `openings`. Collective."""
        return not any_rank(self.domain.comm, len(self.openings()))


def facets_of(conditions: Sequence[Condition]) -> np.ndarray:
    """Those of located conditions, sorted."""
    return np.unique(np.concatenate([np.zeros(0, np.int32), *(c.on.indices for c in conditions)]))


def split_boundary(
    bcs: Any,
    domain: Domain,
    whole: np.ndarray | None = None,
    *,
    also: Sequence[type[Condition]] = (),
) -> Boundary:
    """Sort a PDE's `bcs` over the facets `whole`, or the boundary; None is zero Dirichlet.

    `also` lists the kinds that the PDE takes besides `Dirichlet` and `Neumann`. One that takes
    `Slip` has a vector u, whose components can be held one by one.
    """
    anywhere, whole = whole is None, domain.facets(None) if whole is None else whole
    given = [Dirichlet(0.0)] if bcs is None else as_conditions(bcs, Dirichlet, Neumann, *also)
    located = locate(given, domain, whole, anywhere=anywhere)
    supports = [condition for condition in located if isinstance(condition.on, Support)]
    if supports and Slip not in also:
        raise only_supports(supports[0].on.origin)
    for place in (c.on for c in located if c.on.directions is not None):
        if Slip not in also:
            raise InputError(
                f"{place.origin} has a component that is None, which only a displacement or a "
                "velocity may have"
            )
        if place.directions.shape[1] != domain.dim:
            raise InputError(f"{place.origin} must have {domain.dim} components")
    held = [part for condition in located for part in _held(condition, domain)]
    loads: list[Condition] = [c for c in located if isinstance(c, Neumann | Pressure)]
    impedance: list[Condition] = [c for c in located if isinstance(c, Robin | Absorbing)]
    partial = [condition for condition in held if condition.on.directions is not None]
    complete = [condition for condition in held if condition.on.directions is None]
    rest = np.setdiff1d(whole, facets_of(complete + loads + impedance))
    if any_rank(domain.comm, len(rest)):
        loads.append(Neumann(0.0, Facets(rest)))
    if partial:
        loads = [part for load in loads for part in _on_free_components(load, partial, domain)]
    sprung = facets_of(impedance)
    forces: list[Condition] = [r for c in supports for r in reactions(domain, c.on, held, sprung)]
    for place in (condition.on for condition in partial):
        if any_rank(domain.comm, not np.isin(place.indices, whole).all()):
            raise UnsupportedError(
                f"{place.origin} holds inner facets, so it must set all components"
            )
    inner = np.setdiff1d(facets_of(held), whole)
    walls = inner if any_rank(domain.comm, len(inner)) else None
    return Boundary(domain, held, loads, impedance, supports, forces, walls)


def _held(condition: Condition, domain: Domain) -> Iterator[Condition]:
    """What a condition says of u, with one set of directions each."""
    if isinstance(condition, Dirichlet) and not isinstance(condition.on, Support):
        yield condition
    elif isinstance(condition, Slip | Outflow):
        for facets, normal in flat_parts(domain, condition.on):
            directions = normal[None] if isinstance(condition, Slip) else complement(normal[None])
            yield Dirichlet(condition.value, Facets(facets, directions, condition.on.origin))


def _on_free_components(
    load: Condition, partial: list[Condition], domain: Domain
) -> Iterator[Condition]:
    """A load in parts, by the conditions that hold some components of u there."""
    facets = load.on.indices
    covers = np.column_stack([np.isin(facets, held.on.indices) for held in partial])
    patterns = domain.comm.allreduce(np.unique(covers, axis=0).tolist())
    for pattern in sorted(set(map(tuple, patterns))):
        holding = [held for held, holds in zip(partial, pattern, strict=True) if holds]
        for first, second in combinations(holding, 2):
            both = np.vstack([first.on.directions, second.on.directions])
            if len(both) + len(complement(both)) > domain.dim:
                raise two_conditions(first, second)
        free = complement(np.vstack([held.on.directions for held in holding])) if holding else None
        if free is None or len(free):
            chosen = facets[(covers == pattern).all(axis=1)]
            yield load.changed(on=replace(load.on, indices=chosen, directions=free))
