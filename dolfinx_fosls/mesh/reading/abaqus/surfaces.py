"""*SURFACE cards. The key of a face is that of its element, times 8, plus its index."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, reduce

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.simplices import keys_of
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import Card, canonical, fields
from dolfinx_fosls.mesh.reading.abaqus.model import Model
from dolfinx_fosls.mesh.reading.abaqus.scopes import Scope
from dolfinx_fosls.mesh.reading.abaqus.sets import Sets
from dolfinx_fosls.mesh.reading.abaqus.types import WHOLE
from dolfinx_fosls.mesh.reading.elements import flat_shape
from dolfinx_fosls.mesh.reading.raw import Block, Ints

FACES, NODES = "SURFACE", "NODE SURFACE"  # their kinds among the sets
_SLOTS = 8
_COMBINATIONS: dict[str, Callable[[Ints, Ints], Ints]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_LINE = re.compile(rb'(?m)^[ \t]*((?:"[^"\n]*"|[^,\n])*),?[ \t]*([^,\s]*)[^\n]*')


class Surfaces:
    """Adds surfaces to the sets."""

    def __init__(self, model: Model, sets: Sets) -> None:
        self._model, self._sets = model, sets

    def add_card(self, card: Card, scope: Scope) -> None:
        """Add a surface, unless it is an analytical one and so no part of the mesh."""
        name, kind = card.option("NAME"), card.choice("TYPE", "ELEMENT NODE CUTTINGSURFACE")
        if "COMBINE" in card.options:
            kind, parts = self._named(fields(card.body), scope)
            combine = _COMBINATIONS[card.choice("COMBINE", " ".join(_COMBINATIONS))]
            self._sets.add(kind, scope, name, reduce(combine, parts))
        elif "CROP" in card.options:
            self._add_cropped(card, scope)
        elif kind == "NODE":  # An area may follow each node.
            listed = b",".join(owner for owner, _ in _LINE.findall(card.body))
            self._sets.add(NODES, scope, name, self._sets.listed("NSET", scope, listed, name))
        elif kind == "ELEMENT":
            faces = [np.empty(0, np.int64), *self._listed_faces(card, scope)]
            self._sets.add(FACES, scope, name, np.concatenate(faces))
        elif kind == "CUTTINGSURFACE":
            self._leave_out(name, "is cut out by a plane")

    def blocks(self, faces: Ints) -> Iterator[tuple[Ints, Block]]:
        """Some of the keys `faces`, and their corners, until all have been given."""
        for slot in np.unique(faces % _SLOTS).tolist():
            for own, rows in self._model.among(faces[faces % _SLOTS == slot] // _SLOTS):
                shape = own.block.shape
                corners = range(shape.corners) if slot == WHOLE else own.type.faces[slot]
                nodes = own.block.nodes[rows][:, list(corners)]
                yield own.keys[rows] * _SLOTS + slot, Block.of(flat_shape(len(corners)), nodes)

    def _leave_out(self, name: str, reason: str) -> None:
        self._model.warnings.append(f"surface {name!r} {reason}, and was not read")

    def _named(self, names: list[str], scope: Scope) -> tuple[str, list[Ints]]:
        for kind in (FACES, NODES):
            found = [self._sets.find(kind, scope, name) for name in names]
            if all(found) and found:
                return kind, [named.keys for named in found if named]
        raise MeshError(f"the surfaces {names} are used, but are not all defined and of one type")

    def _add_cropped(self, card: Card, scope: Scope) -> None:
        """Keep the faces that have a node in a box."""
        source, _, rest = card.body.strip().partition(b"\n")
        kind, [keys] = self._named(fields(source), scope)
        box = Card(card.keyword, {}, rest).table(6)
        if len(box) != 1:
            return self._leave_out(card.option("NAME"), "is cropped by a box that is turned")
        low, high = np.sort(scope.placed(box.reshape(2, 3)), axis=0)
        inside = ((low <= self._model.points) & (self._model.points <= high)).all(axis=1)
        if kind == NODES:
            kept = [keys[inside[self._model.rows(keys)]]]
        else:
            kept = [own[inside[block.nodes].any(axis=1)] for own, block in self.blocks(keys)]
        self._sets.add(kind, scope, card.option("NAME"), np.concatenate([keys[:0], *kept]))
        return None

    def _listed_faces(self, card: Card, scope: Scope) -> Iterator[Ints]:
        name, body = card.option("NAME"), card.body
        if b"," not in body:
            body = re.sub(rb"(?im)[ \t]+(?=[SE]\d[ \t]*$)", b",", body)
        lines = np.array([(b"", b""), *_LINE.findall(body)])
        lines = lines[(lines != b"").any(axis=1)] if body.strip(b" \t\n,") else lines[:1]
        for written in np.unique(lines[:, 1]).tolist():
            label = canonical(scanning.decode(written))
            listed = b",".join(lines[lines[:, 1] == written, 0].tolist())
            if listed.strip(b","):
                keys = self._sets.listed("ELSET", scope, listed, name)
            else:  # An empty line stands for every element.
                keys = self._model.keys["ELSET"]
            for own, rows in self._model.among(keys):
                first = own.keys[rows] * _SLOTS
                is_cell = own.block.dim == self._model.dim
                if label in ("", "EDGE", "INTERIOR"):
                    if not is_cell or (own.type.is_shell and not label):
                        yield first + WHOLE
                        continue
                    faces = (first[:, None] + np.arange(len(own.type.faces))).ravel()
                    yield faces[np.isin(faces, self._free_faces, invert=label == "INTERIOR")]
                elif (slot := own.type.face(label)) is not None:
                    yield first + slot
                elif re.fullmatch(r"E\d+", label) and own.block.dim == 3:
                    self._leave_out(name, f"lists the edge {label} of solid elements")
                else:
                    raise MeshError(f"surface {name!r} has no face {label} on a {own.type.name}")

    @cached_property
    def _free_faces(self) -> Ints:
        """Those that belong to one cell only."""
        keys, corners = [], []
        for own in (own for own in self._model.elements if own.block.dim == self._model.dim):
            for slot, face in enumerate(own.type.faces):
                keys.append(own.keys * _SLOTS + slot)
                # Each node once, so that a collapsed quadrilateral equals its triangle.
                nodes = np.sort(own.block.nodes[:, [*face, *face][:4]] + 1, axis=1)
                corners.append(nodes * (np.diff(nodes, axis=1, prepend=0) != 0))
        _, which, counts = np.unique(keys_of(np.concatenate(corners)), False, True, True)
        return np.concatenate(keys)[counts[which] == 1]
