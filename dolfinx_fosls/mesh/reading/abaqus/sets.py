"""Named sets of nodes and of elements."""

import re
from dataclasses import dataclass, field

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import Card, canonical, fields
from dolfinx_fosls.mesh.reading.abaqus.model import Model
from dolfinx_fosls.mesh.reading.abaqus.scopes import LABELS, Scope, Scopes
from dolfinx_fosls.mesh.reading.raw import Ints


@dataclass
class NamedSet:
    """A set or a surface.

    Attributes:
        name: As it was first spelled.
        scope: Where it is defined.
        is_internal: Whether it only serves to define something else.
        parts: Keys of nodes, elements or faces. A name that is used again adds to its set.
    """

    name: str
    scope: Scope
    is_internal: bool = False
    parts: list[Ints] = field(default_factory=list)

    @property
    def keys(self) -> Ints:
        """Its members, sorted."""
        if len(self.parts) != 1:
            self.parts = [np.unique(np.concatenate([np.empty(0, np.int64), *self.parts]))]
        return self.parts[0]


class Sets:
    """The sets of a file, by kind ("NSET", "ELSET" or one of surfaces), scope and name."""

    def __init__(self, scopes: Scopes, model: Model) -> None:
        self._scopes, self._model = scopes, model
        self._sets: dict[tuple[str, Scope, str], NamedSet] = {}
        self._undefined: dict[str, None] = {}

    def of_kind(self, kind: str) -> list[NamedSet]:
        """In the order of the file."""
        return [named for (own, _, _), named in self._sets.items() if own == kind]

    def add(self, kind: str, scope: Scope, name: str, keys: Ints) -> NamedSet:
        """Add to a set, which is created if it is new."""
        named = self._sets.setdefault((kind, scope, canonical(name)), NamedSet(name, scope))
        named.parts.append(np.unique(keys))
        return named

    def find(self, kind: str, scope: Scope, name: str) -> NamedSet | None:
        """The set that `name` means in `scope`."""
        keys = [(scope, canonical(name)), self._scopes.split(name, scope)]
        keys.append((self._scopes.outside, canonical(name)))
        if scope is self._scopes.outside and len(self._scopes.instances) == 1:
            keys.append((self._scopes.instances[0], canonical(name)))
        return next((self._sets[kind, *key] for key in keys if (kind, *key) in self._sets), None)

    def add_card(self, card: Card, scope: Scope) -> None:
        """Add what a *NODE, *ELEMENT, *NSET or *ELSET card puts into a set."""
        model, kind = self._model, "NSET" if card.keyword in ("NODE", "NSET") else "ELSET"
        if card.keyword in ("NODE", "ELEMENT"):
            if card.options.get(kind):
                self.add(kind, scope, card.options[kind], model.defined[scope, id(card)])
            return
        name = card.option(kind)
        source = (
            self._scopes.named(card.options["INSTANCE"]) if "INSTANCE" in card.options else scope
        )
        if kind == "NSET" and "ELSET" in card.options:
            elements = self.listed("ELSET", source, f'"{card.options["ELSET"]}"'.encode(), name)
            rows = [own.block.nodes[rows].ravel() for own, rows in model.among(elements)]
            keys = model.node_keys(np.concatenate([elements[:0], *rows]))
        elif "GENERATE" in card.options:
            keys = self._generated(kind, source, card)
        else:
            keys = self.listed(kind, source, card.body, name)
        self.add(kind, scope, name, keys).is_internal |= "INTERNAL" in card.options

    def listed(self, kind: str, scope: Scope, body: bytes, user: str) -> Ints:
        """The keys that labels and the names of sets stand for, in the set or surface `user`."""
        body, parts = self._scopes.with_keys(body), []
        if re.search(rb"[^\d\s,]", body):
            words = fields(body)
            body = " ".join(word for word in words if re.fullmatch(r"[\d\s]+", word)).encode()
            for name in (word for word in words if not re.fullmatch(r"[\d\s]+", word)):
                if not (named := self.find(kind, scope, name)):
                    raise MeshError(f"set {name.strip('"')!r} is used but not defined")
                parts.append(named.keys)
        labels = scanning.numbers(body.replace(b",", b" "), np.int64, f"set {user}")
        keys, known = self._owner(kind, scope).keys(labels[labels != 0]), self._model.keys[kind]
        is_known = known[np.searchsorted(known[:-1], keys)] == keys
        if not is_known.all():
            self._undefined[user] = None
        return np.concatenate([keys[is_known], *parts])

    def warnings(self) -> list[str]:
        """About members that the file does not define, which Abaqus and CalculiX pass over too."""
        names = ", ".join(map(repr, list(self._undefined)[:5]))
        return [f"its sets {names} list nodes or elements that are not defined"] if names else []

    def _owner(self, kind: str, scope: Scope) -> Scope:
        """Whose labels are meant: those of the only instance, if there are no others."""
        instances, known = self._scopes.instances, self._model.keys[kind]
        is_implied = scope is self._scopes.outside and len(instances) == 1 and known[0] >= LABELS
        return instances[0] if is_implied else scope

    def _generated(self, kind: str, scope: Scope, card: Card) -> Ints:
        """Those of first, first + step, ..., last that exist."""
        known, owner = self._model.keys[kind], self._owner(kind, scope)
        card = Card(card.keyword, card.options, self._scopes.with_keys(card.body))
        parts = [known[:0]]
        for first, last, step in scanning.integers(card.table(3), f"*{kind}").tolist():
            start = first if first >= LABELS else first + owner.offset
            stop = min(start + (last or first) - first, start // LABELS * LABELS + LABELS - 1)
            if stop < start or step < 0:
                raise MeshError(f"set {card.option(kind)!r} is generated backwards, from {first}")
            within = known[np.searchsorted(known, start) : np.searchsorted(known, stop, "right")]
            parts.append(within[(within - start) % (step or 1) == 0])
        return np.concatenate(parts)
