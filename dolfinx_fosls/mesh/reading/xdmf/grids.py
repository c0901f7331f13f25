"""Which grids of an XDMF file form the mesh, and which hold its tags."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.simplices import find_rows
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.arrays import TagChoice
from dolfinx_fosls.mesh.reading.elements import add_named_groups
from dolfinx_fosls.mesh.reading.pieces import joined
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Block, Floats, Ints, RawMesh
from dolfinx_fosls.mesh.reading.xdmf.document import Document, option
from dolfinx_fosls.mesh.reading.xdmf.topology import Cells, cells_of, points_of


@dataclass
class _Part:
    """Points, and the grids on them by their topology. A file in pieces has several."""

    points: Floats
    grids: dict[Element, list[Element]] = field(default_factory=dict)


@dataclass
class _TagSet:
    """Cells with the tags that one attribute gives them."""

    name: str
    blocks: list[Block]
    is_own_grid: bool
    is_float: bool

    @property
    def dim(self) -> int:
        return max(block.dim for block in self.blocks)


def parse(data: bytes, folder: Path, choice: TagChoice) -> RawMesh:
    """The mesh in an .xdmf file, with the tags of the grids that share its points."""
    document, warnings = Document(data, folder), list[str]()
    domains = document.children(document.root, "Domain") or [document.root]
    grids = [entry for domain in domains for entry in _leaves(document, domain, False, warnings)]
    parts = _parts(document, grids)
    pieces: list[RawMesh] = []
    groups = []
    for part in parts:
        piece, sets = RawMesh(part.points, []), list[_TagSet]()
        for topology, sharing in part.grids.items():
            count, cells = cells_of(document, topology, len(part.points))
            sets += _tag_sets(document, sharing, count, cells, choice, bool(piece.blocks))
            groups += [(len(pieces), *group) for group in _sets(document, sharing, cells, piece)]
            piece.blocks += [replace(block, tags=NO_GROUP) for block in cells]
        piece.blocks += [block for chosen in _chosen(sets, choice) for block in chosen.blocks]
        pieces.append(piece)
    # The sets travel through `joined` as further blocks, and then get their numbers.
    named = [replace(piece, blocks=[]) for piece in pieces]
    for index, _, block in groups:
        named[index].blocks.append(block)
    raw = joined(pieces)
    if groups:
        blocks = zip(groups, joined(named).blocks, strict=True)
        add_named_groups(raw, [(name, [block]) for (_, name, _), block in blocks])
    raw.warnings += warnings
    return raw


def _leaves(
    document: Document, parent: Element, is_piece: bool, warnings: list[str]
) -> Iterator[tuple[Element, bool]]:
    """The grids that have a topology, and whether each is one of a spatial collection."""
    grids = document.children(parent, "Grid")
    if option(parent, "CollectionType") == "temporal":
        texts = {
            "".join(own.itertext())
            for grid in grids
            for own in grid.iter("Geometry")
            if "Reference" not in own.attrib
        }
        if len(texts) > max(1, len(list(grids[0].iter("Geometry"))) if grids else 0):
            warnings.append("it is a time series, of which the first mesh was read")
        grids = grids[:1]
    elif parent.tag == "Grid":
        is_piece = True
    for grid in grids:
        if document.children(grid, "Grid"):
            yield from _leaves(document, grid, is_piece, warnings)
        elif document.children(grid, "Topology"):
            yield grid, is_piece


def _parts(document: Document, grids: list[tuple[Element, bool]]) -> list[_Part]:
    parts: list[_Part] = []
    part_of: dict[Element, _Part] = {}
    for grid, _ in grids:
        geometry = next(iter(document.children(grid, "Geometry")), None)
        if geometry is not None and geometry not in part_of:
            points = points_of(document, geometry)
            equal = (part for part in parts if np.array_equal(part.points, points, equal_nan=True))
            if (part := next(equal, None)) is None:
                parts.append(part := _Part(points))
            part_of[geometry] = part
        if not parts:
            break
        part = parts[-1] if geometry is None else part_of[geometry]
        part.grids.setdefault(document.children(grid, "Topology")[0], []).append(grid)
    if not parts:
        raise MeshError("it holds no XDMF grid with a topology and a geometry")
    if len(parts) > 1 and not all(is_piece for _, is_piece in grids):
        raise MeshError(f"it holds {len(parts)} meshes; write one mesh a file")
    return parts


def _tag_sets(
    document: Document,
    grids: list[Element],
    count: int,
    cells: Cells,
    choice: TagChoice,
    is_own_grid: bool,
) -> list[_TagSet]:
    """The possible tags on one topology. With `is_own_grid`, it is not the mesh's."""
    arrays = {}
    for attribute in (a for grid in grids for a in document.children(grid, "Attribute")):
        if option(attribute, "Center") == "cell" and count:
            item = document.children(attribute, "DataItem")[0]
            name, sizes = attribute.get("Name", ""), item.get("Dimensions", "").split()
            is_scalar = option(attribute, "AttributeType", "Type", default="scalar") == "scalar"
            if np.prod(np.array(sizes, float)) == count or (is_scalar and sizes[1:] in ([], ["1"])):
                arrays[name] = document.values(item, name).ravel()
                if len(arrays[name]) != count:
                    raise scanning.wrong_count(name, count, len(arrays[name]))
    sets = []
    for name, tags in choice.candidates(arrays).items():
        blocks = [replace(block, tags=tags[block.tags]) for block in cells]
        sets.append(_TagSet(name, blocks, is_own_grid, arrays[name].dtype.kind == "f"))
    return sets


def _chosen(sets: list[_TagSet], choice: TagChoice) -> Iterator[_TagSet]:
    """For each dimension one set of tags, or all if they cannot be confused."""
    for dim in sorted({tags.dim for tags in sets}):
        rivals = [tags for tags in sets if tags.dim == dim]
        is_named = any(tags.name in choice.wanted for tags in rivals)
        if not is_named and any(tags.is_own_grid for tags in rivals):
            # Beside tags that are written as such, floats on the mesh are a function.
            rivals = [tags for tags in rivals if tags.is_own_grid or not tags.is_float]
        if not is_named and _are_disjoint(rivals):
            yield from rivals
            continue
        by_name: dict[str, _TagSet] = {}
        for tags in rivals:  # DOLFINx gives all sets the same name by default.
            earlier = sum(other.name == tags.name for other in by_name.values())
            by_name[f"{tags.name}#{earlier + 1}" if earlier else tags.name] = tags
        name = choice.choose(list(by_name), all_are_tags=any(tags.is_own_grid for tags in rivals))
        if name is not None:
            yield by_name[name]


def _are_disjoint(sets: list[_TagSet]) -> bool:
    """Whether no two of the sets share a cell or a number."""
    for index, first in enumerate(sets):
        for second in sets[:index]:
            for a, b in ((a, b) for a in first.blocks for b in second.blocks):
                corners = [block.nodes[:, : block.shape.corners] for block in (a, b)]
                if a.dim == b.dim and np.isin(a.tags, b.tags).any():
                    return False
                if a.shape == b.shape and (find_rows(*corners) >= 0).any():
                    return False
    return True


def _sets(
    document: Document, grids: list[Element], cells: Cells, piece: RawMesh
) -> Iterator[tuple[str, Block]]:
    """The named sets of cells. Those of nodes are added to `piece`, and others are warned of."""
    for element in (own for grid in grids for own in document.children(grid, "Set")):
        name, kind = element.get("Name", "set"), option(element, "SetType", "Type")
        if kind not in ("node", "cell"):
            piece.warnings.append(f"its set {name!r} of type {kind!r} was not read")
            continue
        members: Ints = scanning.integers(document.items(element)[0].ravel(), name)
        if kind == "node":
            piece.node_sets[name] = members
        else:
            for block in cells:
                yield name, Block.of(block.shape, block.nodes[np.isin(block.tags, members)])
