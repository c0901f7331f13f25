"""From an input file to a mesh, whose groups are the file's sets and surfaces."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dolfinx_fosls.errors import FileError
from dolfinx_fosls.mesh.cells.simplices import marks
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import Card, canonical, read_cards
from dolfinx_fosls.mesh.reading.abaqus.generating import spelled_out
from dolfinx_fosls.mesh.reading.abaqus.model import Model
from dolfinx_fosls.mesh.reading.abaqus.scopes import Scope, Scopes
from dolfinx_fosls.mesh.reading.abaqus.sets import NamedSet, Sets
from dolfinx_fosls.mesh.reading.abaqus.surfaces import FACES, NODES, Surfaces
from dolfinx_fosls.mesh.reading.elements import add_named_groups
from dolfinx_fosls.mesh.reading.raw import Block, RawMesh


def parse(data: bytes, folder: Path) -> RawMesh:
    """The mesh in an .inp file."""
    missing, warnings = list[FileError](), list[str]()
    with scanning.despite(missing, warnings):
        raw = _mesh(list(read_cards(data, folder, missing)))
    raw.warnings += warnings
    return raw


def _mesh(cards: list[Card]) -> RawMesh:
    scopes = Scopes(cards)
    for scope in scopes.all:
        scope.cards = spelled_out(scope.cards)
    model = Model(scopes)
    sets = Sets(scopes, model)
    surfaces = Surfaces(model, sets)
    for scope in scopes.all:
        for card in scope.cards:
            if card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET"):
                sets.add_card(card, scope)
    for scope in scopes.all:
        for card in scope.cards:
            if card.keyword == "SURFACE":
                surfaces.add_card(card, scope)

    raw = RawMesh(model.points, [own.block for own in model.elements])
    raw.warnings += [*dict.fromkeys(model.warnings), *sets.warnings()]
    public = {
        kind: [named for named in sets.of_kind(kind) if not named.is_internal]
        for kind in ("ELSET", FACES, NODES, "NSET")
    }
    names_of = _naming([named for kind in public.values() for named in kind], scopes)
    groups = []
    for named in public["ELSET"]:
        blocks = [Block.of(o.block.shape, o.block.nodes[r]) for o, r in model.among(named.keys)]
        if scopes.instances and _is_support(
            blocks, sets.find("NSET", named.scope, named.name), model
        ):
            blocks = [Block.of(block.shape, block.nodes[:0]) for block in blocks]
        groups += [(name, blocks) for name in names_of(named)]
    for named in public[FACES]:
        blocks = [block for _, block in surfaces.blocks(named.keys)]
        groups += [(name, blocks) for name in names_of(named)]
    add_named_groups(raw, groups)
    for named in public["NSET"] + public[NODES]:
        for name in names_of(named):
            rows = model.rows(named.keys)
            raw.node_sets[name] = np.concatenate([raw.node_sets.get(name, rows[:0]), rows])

    # The format has no counts and no closing line, so a cut shows only by its symptoms.
    if cards[-1].keyword == "ELEMENT":
        unused = (~marks(len(raw.points), *(block.nodes for block in raw.blocks))).sum()
        if unused and len(model.keys["ELSET"]) == sum(len(own.keys) for own in model.elements):
            raw.warnings.append(
                f"it ends with its elements, which leave {unused} nodes unused, so it may be "
                "truncated"
            )
    return raw


def _naming(sets: list[NamedSet], scopes: Scopes) -> Callable[[NamedSet], list[str]]:
    """The names of a set's groups: its own, or "instance.name" if other scopes have it too."""
    users: dict[str, dict[Scope, str]] = defaultdict(dict)
    for named in sets:
        users[canonical(named.name)].setdefault(named.scope, named.name)

    def names_of(named: NamedSet) -> list[str]:
        others = users[canonical(named.name)]
        name = others[named.scope]
        if len(others) == 1 or named.scope is scopes.outside:
            return [name]
        # On the instances of one part it is the same set, and its plain name selects them all.
        is_one_set = all(scope.part == named.scope.part for scope in others)
        return [name] * is_one_set + [f"{named.scope.name}.{name}"]

    return names_of


def _is_support(elements: list[Block], nodes: NamedSet | None, model: Model) -> bool:
    """Whether an element set only lists what touches the node set of its name.

    That is how Abaqus/CAE writes a set of faces or edges.
    """
    if nodes is None or not elements:
        return False
    inside = marks(len(model.points), model.rows(nodes.keys))
    held = [inside[block.nodes[:, : block.shape.corners]] for block in elements]
    return all((own.sum(axis=1) >= 2).all() for own in held) and not all(own.all() for own in held)
