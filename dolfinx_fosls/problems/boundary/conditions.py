"""Boundary conditions as users state them, and their sorting into essential ones."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.connectivity import every_part_touches
from dolfinx_fosls.problems.data.context import Data

type Where = Any
"""A name, a tag, a list of those, a marker callable of x, or None for the whole boundary."""


@dataclass(frozen=True, eq=False)
class Condition:
    """A value on a part of the boundary. A dict by boundary name or tag may stand for both."""

    value: Data = 0.0
    on: Where = None

    def changed(self, **changes: Any) -> Self:
        """A copy with other attributes; subclasses give `value` other names as an argument."""
        result = copy(self)
        vars(result).update(changes)
        return result


class Dirichlet(Condition):
    """The value of the primal field; its tangential part in H(curl)."""


class Neumann(Condition):
    """The outward flux or traction; or the whole flux or stress, whose normal part is taken."""


@dataclass(frozen=True, eq=False, init=False)
class Robin(Condition):
    """Convection, `sigma . n + h (u - ambient) = 0`; in elasticity, a bed of springs.

    Args:
        h: The transfer coefficient, or the springs' stiffness per area; positive.
        ambient: The value of u at which nothing flows.
        on: Where.
    """

    h: Data = 1.0

    def __init__(self, h: Data, ambient: Data = 0.0, on: Where = None) -> None:
        super().__init__(ambient, on)
        object.__setattr__(self, "h", h)


class Absorbing(Condition):
    """For Helmholtz, `du/dn - i k u = g`, through which outgoing waves leave."""

    def __init__(self, g: Data = 0.0, on: Where = None) -> None:
        super().__init__(g, on)


class Essential(Condition):
    """The trace of a `System` field: value in H1, tangential part in H(curl), normal in H(div)."""


@dataclass(frozen=True, eq=False)
class Facets:
    """Facets that are already located: local indices, ghosts included."""

    indices: np.ndarray


def locate(conditions: Sequence[Condition], domain: Domain, whole: np.ndarray) -> list[Condition]:
    """Resolve each `on` to `Facets`, with `whole` for None; refuse empty and overlapping ones."""
    located: list[Condition] = []
    owner = np.full(num_facets(domain), -1)
    given = list(_expand(conditions, domain))
    for i, condition in enumerate(given):
        on = condition.on
        if isinstance(on, Facets):
            facets = on.indices
        else:
            facets = whole if on is None else domain.facets(on)
            if callable(on):
                facets = np.intersect1d(facets, whole)
            if not any_rank(domain.comm, len(facets)):
                raise InputError(f"{_describe(condition)} selects no boundary facet")
        other = domain.comm.allreduce(int(owner[facets].max(initial=-1)), op=MPI.MAX)
        if other >= 0:
            raise InputError(
                f"two conditions on one facet: {_describe(given[other])} and {_describe(condition)}"
            )
        if any_rank(domain.comm, not np.isin(facets, whole).all()):
            raise InputError(
                f"{_describe(condition)} selects facets where no boundary condition can hold: "
                "inside the domain, or at the initial or final time"
            )
        owner[facets] = i
        located.append(condition.changed(on=Facets(facets)))
    return located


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


def _describe(condition: Condition) -> str:
    on = condition.on
    where = "the whole boundary" if on is None else getattr(on, "__name__", repr(on))
    return f"{type(condition).__name__} on {where}"


def num_facets(domain: Domain) -> int:
    """The number of facets on this rank, ghosts included."""
    domain.mesh.topology.create_entities(domain.dim - 1)
    facets = domain.mesh.topology.index_map(domain.dim - 1)
    return int(facets.size_local + facets.num_ghosts)


def as_conditions(bcs: Any, *kinds: type[Condition]) -> list[Condition]:
    """`bcs` as a list, checked to hold only `kinds`."""
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for condition in conditions:
        if not isinstance(condition, kinds):
            names = " or ".join(f"fosls.{kind.__name__}" for kind in kinds)
            raise InputError(f"bcs must be a list of {names}, got {type(condition).__name__}")
    return conditions


@dataclass(frozen=True)
class Boundary:
    """A PDE's boundary by kind. Facets that no condition names are among `neumann`.

    Attributes:
        impedance: The conditions that tie the flux to u, which are residuals and not essential.
    """

    domain: Domain
    dirichlet: list[Condition]
    neumann: list[Condition]
    impedance: list[Condition] = field(default_factory=list)

    def impose(self, spaces: Mapping[str, Any]) -> dict[str, Any]:
        """The spaces with the Dirichlet conditions on "u" and the Neumann ones on "sigma"."""
        conditions = {"u": self.dirichlet, "sigma": self.neumann}
        return {name: replace(V, bcs=conditions.get(name, [])) for name, V in spaces.items()}

    def require_dirichlet(self, consequence: str) -> None:
        """Refuse a mesh with a connected part that has no Dirichlet facet."""
        if not (holding := self.dirichlet + self.impedance):
            raise InputError(f"no Dirichlet condition: {consequence}")
        facets = np.concatenate([condition.on.indices for condition in holding])
        if self.neumann and not every_part_touches(self.domain, facets):
            raise InputError(
                f"the mesh has several parts, and one has no Dirichlet condition: {consequence}"
            )


def split_boundary(
    bcs: Any,
    domain: Domain,
    whole: np.ndarray | None = None,
    *,
    also: Sequence[type[Condition]] = (),
) -> Boundary:
    """Sort a PDE's `bcs` over the facets `whole`, or the boundary; None is zero Dirichlet.

    `also` lists the kinds that the PDE takes besides `Dirichlet` and `Neumann`.
    """
    whole = domain.facets(None) if whole is None else whole
    given = [Dirichlet(0.0)] if bcs is None else as_conditions(bcs, Dirichlet, Neumann, *also)
    located = locate(given, domain, whole)
    rest = whole
    for condition in located:
        rest = np.setdiff1d(rest, condition.on.indices)
    if any_rank(domain.comm, len(rest)):
        located.append(Neumann(0.0, Facets(rest)))
    return Boundary(
        domain,
        [condition for condition in located if isinstance(condition, Dirichlet)],
        [condition for condition in located if isinstance(condition, Neumann)],
        [condition for condition in located if isinstance(condition, Robin | Absorbing)],
    )
