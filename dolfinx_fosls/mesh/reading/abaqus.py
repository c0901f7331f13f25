"""Abaqus and CalculiX input files.

meshio keeps only the last *NODE block, attaches sets to the wrong block, ignores *SURFACE and
the placing of instances, and knows few element names. Hence this parser.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import Block, Floats, Ints, Numbering, RawMesh, not_simplices

# The corners of the faces S1, S2, ... of a triangle and of a tetrahedron.
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}
_SOLIDS = {5: "pyramids", 6: "prisms", 15: "prisms"}
_UNSUPPORTED = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_MAX_INCLUDE_DEPTH = 8


@dataclass
class _Card:
    """A keyword line and the data lines after it, with blanks in place of commas."""

    keyword: str
    options: dict[str, str]
    body: bytes

    def option(self, name: str) -> str:
        if name not in self.options:
            raise MeshError(f"a *{self.keyword} line lacks {name}=")
        return self.options[name]


class _Sets:
    """Named sets of labels. Names ignore case, and a name that is used again adds to its set."""

    def __init__(self, kind: str, rows: Numbering, limit: int) -> None:
        self._kind, self._rows, self._limit = kind, rows, limit
        self._spelling: dict[str, str] = {}
        self.members: dict[str, Ints] = {}
        self.internal: set[str] = set()

    def add(self, name: str, rows: Ints) -> None:
        name = self._spelling.setdefault(name.upper().replace(",", " "), name)
        self.members[name] = np.union1d(self.members.get(name, rows), rows)

    def add_card(self, card: _Card) -> None:
        name = card.option(self._kind)
        if "INTERNAL" in card.options:
            self.internal.add(name)
        if "GENERATE" not in card.options:
            self.add(name, self.resolve(card.body))
            return
        for line in filter(bytes.strip, card.body.splitlines()):
            first, last, step = np.append(scanning.numbers(line, np.int64, name), 1)[:3].tolist()
            if (count := len(range(first, last + 1, step))) > self._limit:
                raise scanning.wrong_count(f"set {name}", count, f"at most {self._limit}")
            self.add(name, self._rows(np.arange(first, last + 1, step)))

    def resolve(self, text: bytes) -> Ints:
        """The rows that a list of labels and set names stands for."""
        text = re.sub(rb'(?<!\S)[^\s."]+\.', b"", text)  # "Part-1.top" in the only instance
        word = rb'"[^"]*"|(?<!\S)[^\s\d]\S*'
        parts = [self._rows(scanning.numbers(re.sub(word, b"", text), np.int64, self._kind))]
        for found in re.findall(word, text):
            name = scanning.decode(found.strip(b'"'))
            if name.upper() not in self._spelling:
                raise MeshError(f"set {name!r} is used but not defined")
            parts.append(self.members[self._spelling[name.upper()]])
        return np.concatenate(parts)

    def public(self) -> dict[str, Ints]:
        return {name: rows for name, rows in self.members.items() if name not in self.internal}


def parse(data: bytes, folder: Path) -> RawMesh:
    """The mesh in an .inp file; element sets, surfaces and node sets become groups."""
    text = _with_includes(data, folder, 0)
    cards = list(_cards(text))
    _refuse_generated_geometry(cards)
    nodes = [_nodes(card) for card in cards if card.keyword == "NODE"]
    elements = [_elements(card) for card in cards if card.keyword == "ELEMENT"]
    if not nodes or not elements:
        raise MeshError("it has no *NODE or no *ELEMENT lines: it is truncated or holds no mesh")
    points = np.concatenate([x for _, x in nodes])
    node_rows = Numbering(np.concatenate([labels for labels, _ in nodes]), "node")
    element_labels = np.concatenate([table[:, 0] for _, table in elements])
    element_rows = Numbering(element_labels, "element")
    raw = RawMesh(points, [Block(dim, node_rows(table[:, 1:])) for dim, table in elements])
    dims = np.concatenate([np.full(len(block.nodes), block.dim) for block in raw.blocks])
    corners = np.concatenate(
        [block.nodes[:, np.arange(4).clip(0, block.dim)] for block in raw.blocks]
    )

    node_sets = _Sets("NSET", node_rows, len(points))
    element_sets = _Sets("ELSET", element_rows, len(dims))
    node_cards, element_cards = iter(nodes), iter(elements)
    for card in cards:
        if card.keyword == "NODE":
            labels = next(node_cards)[0]
            if "NSET" in card.options:
                node_sets.add(card.options["NSET"], node_rows(labels))
        elif card.keyword == "ELEMENT":
            labels = next(element_cards)[1][:, 0]
            if "ELSET" in card.options:
                element_sets.add(card.options["ELSET"], element_rows(labels))
        elif card.keyword == "NSET" and "ELSET" in card.options:
            rows = element_sets.resolve(f'"{card.options["ELSET"]}"'.encode())
            node_sets.add(card.option("NSET"), corners[rows].ravel())
        elif card.keyword in ("NSET", "ELSET"):
            (node_sets if card.keyword == "NSET" else element_sets).add_card(card)

    def add_group(name: str, simplices: Ints) -> None:
        dim = simplices.shape[1] - 1
        tags = {other: tag for (d, tag), other in raw.names.items() if d == dim}
        raw.names[dim, tags.setdefault(name, len(tags) + 1)] = name
        raw.blocks.append(Block(dim, simplices, tags[name]))

    for name, rows in element_sets.public().items():
        for dim in np.unique(dims[rows]).tolist():
            add_group(name, corners[rows[dims[rows] == dim], : dim + 1])
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for face, rows in _surface(card, element_sets):
                dim = dims.max()
                if face >= len(_FACES[dim]):
                    raise MeshError(f"surface {card.option('NAME')!r} has no face S{face + 1}")
                add_group(
                    card.option("NAME"), corners[rows[dims[rows] == dim]][:, _FACES[dim][face]]
                )
    raw.node_sets = node_sets.public()

    # The format has no counts and no closing line, so a cut shows only by its symptoms.
    if cards[-1].keyword == "ELEMENT":
        used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks]))
        if len(used) < len(points):
            raw.warnings.append(
                f"it ends with its elements, which leave {len(points) - len(used)} nodes unused, "
                "so it may be truncated"
            )
    return raw


def _with_includes(data: bytes, folder: Path, depth: int) -> bytes:
    def included(match: re.Match[bytes]) -> bytes:
        if depth == _MAX_INCLUDE_DEPTH:
            raise MeshError("its *INCLUDE lines form a loop")
        name = scanning.decode(match[1].strip().strip(b'"'))
        return _with_includes(scanning.load(folder / name), folder, depth + 1)

    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + scanning.unix_lines(data))
    return re.sub(rb"(?i)\n[ \t]*\*include\s*,\s*input\s*=([^\n]*)", included, text)


def _cards(text: bytes) -> Iterator[_Card]:
    # A keyword line that ends in a comma goes on if the next line starts with an option.
    _, *pieces = re.split(rb"\n[ \t]*\*((?:,[ \t]*\n(?=[ \t]*\w+[ \t]*=)|[^\n])*)", text)
    for line, body in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', scanning.decode(line)) or [""]
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(keyword.strip().upper(), options, body.replace(b",", b" "))


def _refuse_generated_geometry(cards: list[_Card]) -> None:
    flatten = "write a flat input file, without parts and assemblies"
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in cards) > 1:
            raise MeshError(f"it has several *{keyword} blocks; {flatten}")
    for card in cards:
        moved = card.keyword in ("INSTANCE", "SYSTEM") and card.body.strip()
        if moved:
            raise MeshError(f"it moves nodes with *{card.keyword}, which is not supported")
        if card.keyword in _UNSUPPORTED:
            raise MeshError(f"*{card.keyword} is not supported; list all nodes and elements")
        if card.keyword in ("NODE", "ELEMENT"):
            if "INPUT" in card.options:
                raise MeshError(f"*{card.keyword}, INPUT= is not supported; use *INCLUDE")
            if card.options.get("SYSTEM", "R").upper() != "R":
                raise MeshError("its nodes are not in Cartesian coordinates")
    # Reference points of the assembly reuse the labels of the part's nodes.
    keywords = [card.keyword for card in cards]
    if "END INSTANCE" in keywords:
        start = keywords.index("END INSTANCE")
        cards[start:] = [
            card
            for card in cards[start:]
            if card.keyword == "SURFACE" or "INSTANCE" in card.options
        ]


def _nodes(card: _Card) -> tuple[Ints, Floats]:
    values = scanning.numbers(card.body, np.float64, "*NODE")
    starts, lengths = scanning.line_bounds(card.body)
    if (lengths < 3).any():
        raise MeshError("it is truncated or damaged: a *NODE line has under two coordinates")
    points = np.zeros((len(starts), 3))
    for axis in range(3):
        given = lengths > axis + 1
        points[given, axis] = values[starts[given] + axis + 1]
    return scanning.integers(values[starts], "*NODE"), points


def _elements(card: _Card) -> tuple[int, Ints]:
    """The dimension, and a row of label and nodes for each element."""
    kind = card.option("TYPE").upper()
    if match := re.match(r"[A-Z]*C3D(\d+)", kind):
        dim, width = 3, int(match[1])
        if width not in (4, 10):
            raise not_simplices(f"{_SOLIDS.get(width, 'hexahedra')} ({kind})")
    elif match := re.match(r"(?:T[23]D|R2D|[A-Z]*C1D|B[23](?=[12]))(\d)", kind):
        dim, width = 1, int(match[1]) + kind.startswith("B")
    elif match := re.match(r"(?:CPS|CPEG?|D?CAX|[A-Z]*C2D|[MR]3D|SFM3D|STRI|D?S)(\d)", kind):
        dim, width = 2, int(match[1])
        if width not in (3, 6):
            raise not_simplices(f"quadrilaterals ({kind})")
    else:
        raise not_simplices(f"elements of type {kind}")
    values = scanning.numbers(card.body, np.int64, "*ELEMENT")
    if len(values) % (width + 1):
        raise MeshError(f"it is truncated or damaged: not every {kind} element has {width} nodes")
    table = values.reshape(-1, width + 1)
    # A quadratic line lists its middle node between the ends.
    return dim, table[:, [0, 1, 3, 2]] if (dim, width) == (1, 3) else table


def _surface(card: _Card, element_sets: _Sets) -> Iterator[tuple[int, Ints]]:
    """The elements of a *SURFACE, for each of their faces."""
    for face in range(6):
        owners = re.findall(rb"(?im)^(.*\S)[ \t]+S%d[ \t]*$" % (face + 1), card.body)
        if owners:
            yield face, element_sets.resolve(b" ".join(owners))
