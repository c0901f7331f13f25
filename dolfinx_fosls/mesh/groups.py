"""Named and numbered groups of cells, facets, edges or vertices, which may overlap."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from dolfinx_fosls.errors import InputError, MeshError
from dolfinx_fosls.mesh.exchange import Route

UNTAGGED = np.iinfo(np.int32).min


@dataclass(frozen=True)
class Groups:
    """What the values in a MeshTags mean. The same on every rank.

    MeshTags hold one value an entity. An entity in one group stores that group's number; each
    combination of groups gets a spare value.

    Attributes:
        values: For each group that is not empty, the stored values that belong to it.
        names: The groups' numbers by name.
    """

    values: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    names: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def numbered(cls, names: Sequence[str]) -> "Groups":
        """Disjoint groups with the numbers 1, 2, ..."""
        numbers = {name: number for number, name in enumerate(names, 1)}
        return cls({number: (number,) for number in numbers.values()}, numbers)

    def __contains__(self, label: object) -> bool:
        number = self.names.get(label) if isinstance(label, str) else label
        return is_integer(number) and number in self.values

    def stored_values(self, label: Any, kind: str) -> tuple[int, ...]:
        """The stored values of the group with this name or number."""
        if not isinstance(label, str) and not is_integer(label):
            raise InputError(
                f"{kind}s are selected by a name, a tag, a list of those or a marker function, "
                f"not by {label!r}"
            )
        if label not in self:
            raise InputError(f"no {kind} has the tag {label!r}; {self.describe(kind)}")
        return self.values[self.names.get(label, label)]

    def describe(self, kind: str) -> str:
        """List the groups for a message."""
        if not self.values:
            return f"the mesh has no {kind} tags"
        labels = []
        for number in sorted(self.values):
            names = [repr(name) for name, named in self.names.items() if named == number]
            labels.append(f"{' = '.join(names)} ({number})" if names else str(number))
        return f"the known {kind} tags are {', '.join(labels)}"


def is_integer(value: object) -> bool:
    """Whether `value` is a Python or NumPy integer, and no Boolean."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def encode_groups(
    count: int, groups: Iterable[tuple[int, str | None, np.ndarray]]
) -> tuple[np.ndarray, Groups]:
    """Give each of `count` entities one value, from groups (number, name, entity indices)."""
    combination = np.zeros(count, np.int64)
    combinations: list[frozenset[int]] = [frozenset()]
    names: dict[str, int] = {}
    for number, name, entities in groups:
        if not UNTAGGED < number < 2**31:
            raise MeshError(f"the tag {number} does not fit in 32 bits")
        if name is not None and names.setdefault(name, int(number)) != number:
            raise MeshError(f"the name {name!r} stands for both {names[name]} and {number}")
        before, which = np.unique(combination[entities], return_inverse=True)
        combination[entities] = len(combinations) + which
        combinations += [combinations[index] | {int(number)} for index in before]

    taken = {*names.values(), *frozenset().union(*combinations)}
    spare = max(taken, default=0) + 1
    spare = spare if spare + len(combinations) < 2**31 else UNTAGGED + 1
    stored: dict[frozenset[int], int] = {frozenset(): UNTAGGED}
    values: dict[int, tuple[int, ...]] = {}
    for members in (combinations[index] for index in np.unique(combination)):
        if members in stored:
            continue
        if len(members) == 1:
            (stored[members],) = members
        else:
            stored[members], spare = spare, spare + 1
        for number in members:
            values[number] = (*values.get(number, ()), stored[members])
    table = np.array([stored.get(members, UNTAGGED) for members in combinations], np.int32)
    return table[combination], Groups(dict(sorted(values.items())), names)


def num_local(mesh: dolfinx.mesh.Mesh, dim: int) -> int:
    """How many entities of a dimension this rank holds, ghosts included."""
    index_map = mesh.topology.index_map(dim)
    return int(index_map.size_local + index_map.num_ghosts)


def shared_values(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray, values: np.ndarray | int
) -> np.ndarray:
    """One value a local entity, such that what one rank has tagged is tagged on all."""
    dense = np.full(num_local(mesh, dim), UNTAGGED, np.int32)
    dense[entities] = values
    Sharing(mesh, dim).combine(dense, np.maximum)
    return dense


class Sharing:
    """Which ranks hold the same entities of a dimension. All of it is collective."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, dim: int) -> None:
        index_map = mesh.topology.index_map(dim)
        self.owned, self._route = index_map.size_local, Route(mesh.comm, index_map.owners)
        self._ghosted = self._route.send(index_map.ghosts) - index_map.local_range[0]

    def combine(self, rows: np.ndarray, operation: np.ufunc) -> None:
        """Replace each local entity's row by the maximum, say, of its rows on all ranks."""
        operation.at(rows, self._ghosted, self._route.send(rows[self.owned :]))
        rows[self.owned :] = self._route.reply(rows[self._ghosted])


def to_meshtags(mesh: dolfinx.mesh.Mesh, dim: int, dense: np.ndarray) -> dolfinx.mesh.MeshTags:
    """MeshTags from one value a local entity."""
    entities = np.flatnonzero(dense != UNTAGGED).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities, dense[entities])


def from_meshtags(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags) -> np.ndarray:
    """One value a local entity."""
    dense = np.full(num_local(mesh, tags.dim), UNTAGGED, np.int32)
    dense[tags.indices] = tags.values
    return dense
