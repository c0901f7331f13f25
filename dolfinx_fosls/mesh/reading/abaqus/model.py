"""The nodes and elements of all scopes, as one mesh."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import canonical
from dolfinx_fosls.mesh.reading.abaqus.scopes import Scope, Scopes, cartesian
from dolfinx_fosls.mesh.reading.abaqus.types import ElementType, element_table
from dolfinx_fosls.mesh.reading.elements import Layout, unsupported
from dolfinx_fosls.mesh.reading.raw import Block, Floats, Ints


@dataclass
class Elements:
    """Those of one type, with their keys."""

    type: ElementType
    keys: Ints
    block: Block

    @cached_property
    def by_key(self) -> Ints:
        """The rows in the order of their keys."""
        return np.argsort(self.keys)


class Model:
    """Nodes and elements.

    Attributes:
        points: The coordinates, in the order of the file.
        keys: The sorted keys of the nodes ("NSET") and of all elements ("ELSET").
        elements: Those that are part of the mesh.
        defined: The keys that each *NODE or *ELEMENT card defines, by its scope and its id.
        warnings: About what was left out.
    """

    def __init__(self, scopes: Scopes) -> None:
        self._scopes = scopes
        self.defined: dict[tuple[Scope, int], Ints] = {}
        self.warnings: list[str] = []
        nodes: list[tuple[Ints, Floats]] = []
        tables: dict[ElementType, list[Ints]] = {}
        for scope in scopes.all:
            system = None
            for card in scope.cards:
                if card.keyword == "SYSTEM":
                    system = card
                elif card.keyword == "NODE":
                    table = card.table(4)
                    keys = scope.keys(scanning.integers(table[:, 0], "*NODE"))
                    nodes.append((keys, scope.placed(cartesian(table[:, 1:], card, system))))
                    self.defined[scope, id(card)] = keys
                elif card.keyword == "ELEMENT":
                    kind = ElementType.named(canonical(card.option("TYPE")))
                    keys = scope.keys(element_table(scopes.with_keys(card.body), kind))
                    tables.setdefault(kind, []).append(keys)
                    self.defined[scope, id(card)] = keys[:, 0]
        if not nodes or not tables:
            raise MeshError(
                "it has no *NODE or no *ELEMENT lines: it is truncated or holds no mesh"
            )
        self.keys = {"NSET": self._keep_nodes(*map(np.concatenate, zip(*nodes, strict=True)))}
        by_type = {kind: np.concatenate(parts) for kind, parts in tables.items()}
        self.keys["ELSET"] = keys = np.sort(np.concatenate([t[:, 0] for t in by_type.values()]))
        if len(repeated := keys[1:][np.diff(keys) == 0]):
            raise MeshError(f"element {scopes.describe(int(repeated[0]))} is defined twice")
        self.elements = [own for entry in by_type.items() for own in self._elements(*entry)]
        self.dim = max((own.block.dim for own in self.elements), default=0)
        unknown = Counter({k.name: len(t) for k, t in by_type.items() if not k.is_known})
        if +unknown and self.dim < 2:
            raise unsupported(f"elements of type {unknown.most_common(1)[0][0]}")
        for name, count in (+unknown).items():
            self.warnings.append(f"its {count} elements of the unknown type {name} were left out")

    def rows(self, keys: Ints) -> Ints:
        """The rows of `points` with these keys."""
        known = self.keys["NSET"]
        if len(known) and known[-1] - known[0] == len(known) - 1:
            rows = (keys - known[0]).clip(0, len(known) - 1)
        else:
            rows = np.searchsorted(known[:-1], keys)
        if len(undefined := keys[known[rows] != keys] if len(known) else keys.ravel()):
            label = self._scopes.describe(int(undefined[0]))
            raise MeshError(f"node {label} is used but not defined")
        return self._rows[rows]

    def node_keys(self, rows: Ints) -> Ints:
        """The keys of these rows of `points`."""
        return self.keys["NSET"][np.argsort(self._rows)[rows]]

    def among(self, keys: Ints) -> Iterator[tuple[Elements, Ints]]:
        """For each type, the rows of the elements with these keys."""
        for own in self.elements:
            rows = own.by_key.take(np.searchsorted(own.keys, keys, sorter=own.by_key), mode="clip")
            if len(rows := rows[own.keys[rows] == keys]):
                yield own, rows

    def _keep_nodes(self, keys: Ints, points: Floats) -> Ints:
        """Of a node that is defined again, the last definition holds."""
        unique, last, which = np.unique(keys[::-1], return_index=True, return_inverse=True)
        self._rows = np.argsort(np.argsort(-last))
        self.points = points[::-1][np.sort(last)[::-1]]
        if len(unique) < len(keys) and (moved := (points[::-1][last[which]] != points[::-1])).any():
            label = self._scopes.describe(int(keys[::-1][moved.any(axis=1)][0]))
            self.warnings.append(f"node {label} is defined twice; the later coordinates were used")
        return unique

    def _elements(self, kind: ElementType, table: Ints) -> Iterator[Elements]:
        if kind.layout is None:
            return
        shape = kind.layout.shape
        if shape.dim == 1:  # A quadratic line lists its middle node between the ends.
            kind, table = ElementType(kind.name, Layout(shape, 2)), table[:, [0, 1, -1]]
        if kind.is_interface:
            corners = self.points[self.rows(table[:, 1 : 1 + shape.corners])]
            lower, upper = np.split(corners, 2, axis=1)
            is_thick = (lower != (upper if shape.dim == 3 else upper[:, ::-1])).any(axis=(1, 2))
            if not is_thick.all():
                self.warnings.append(
                    f"its {(~is_thick).sum()} {kind.name} elements without thickness were left out"
                )
            table = table[is_thick]
        assert kind.layout
        for rows, layout, labels in kind.layout.runs_without_gaps(table[:, 1:]):
            yield Elements(kind, table[rows, 0], layout.block(self.rows(labels)))
