"""What the name of an element type says about its nodes and faces."""

import re
from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import blank_separated
from dolfinx_fosls.mesh.reading.elements import Layout, corner_lists
from dolfinx_fosls.mesh.reading.raw import Ints

_SOLIDS = {
    **dict.fromkeys([4, 10], shapes.TETRAHEDRON),
    **dict.fromkeys([5, 13], shapes.PYRAMID),
    **dict.fromkeys([6, 15], shapes.PRISM),
    **dict.fromkeys([8, 20, 27], shapes.HEXAHEDRON),
}
_FLAT = {
    **dict.fromkeys([3, 6], shapes.TRIANGLE),
    **dict.fromkeys([4, 8, 9], shapes.QUADRILATERAL),
}
_FACES = {  # S1, S2, ...
    shapes.TRIANGLE: corner_lists("01 12 20"),
    shapes.QUADRILATERAL: corner_lists("01 12 23 30"),
    shapes.TETRAHEDRON: corner_lists("012 031 132 230"),
    shapes.PYRAMID: corner_lists("0123 041 142 243 340"),
    shapes.PRISM: corner_lists("012 354 0341 1452 2530"),
    shapes.HEXAHEDRON: corner_lists("0123 4765 0451 1562 2673 3740"),
}
# Each has the number of nodes in its group.
_SOLID = r"(?:[A-Z]*C3D|Q3D|COH3D|GK3D|CSS|SC|F3D(?=[68]))(\d+)"
_PLANE = r"(?:CPS|CPEG?|CGAX|[A-Z]*CAX(?=[3468])|[A-Z]*C2D|COH2D|COHAX|GKP[SE](?=4)|WARP2D)(\d)"
_SHELL = r"(?:[MR]3D|SFM3D|STRI|D?S)(\d)"
_LINE = r"(?:T[23]D|R2D|RAX|RB[23]D|[A-Z]*C1D|DCCAX|ASI2D|ASIAX)([23])"
_BEAM = r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|MG?AX|SFMG?AX)([123])"  # This has the order.
_POINT = r"MASS|ROTARYI|HEATCAP|DCOUP[23]D|SPRING1|DASHPOT1"
_CONNECTOR = r"D$|SPRING|DASHPOT|CONN[23]D|D?GAP|JOINT|ITS|ITT|ISL|DRAG|FRAME|FLINK"

WHOLE = 6  # In place of the number of a face: the element itself.


@dataclass(frozen=True)
class ElementType:
    """An element type.

    Attributes:
        name: As in the file.
        layout: Its nodes, or None if it is no part of the mesh.
        is_shell: Whether its faces are its two sides, not its edges.
        is_known: False if it may be a part of the mesh, but cannot be read.
    """

    name: str
    layout: Layout | None
    is_shell: bool = False
    is_known: bool = True

    @classmethod
    def named(cls, name: str) -> "ElementType":
        """The type with this name, in upper case."""
        for pattern, known in [(_SOLID, _SOLIDS), (_PLANE, _FLAT), (_SHELL, _FLAT)]:
            if (match := re.match(pattern, name)) and (count := int(match[1])) in known:
                return cls(name, Layout(known[count], count), is_shell=pattern == _SHELL)
        if match := re.match(_LINE, name):
            return cls(name, Layout(shapes.LINE, int(match[1])))
        if match := re.match(_BEAM, name):
            return cls(name, Layout(shapes.LINE, 3 if match[1] == "2" else 2))
        if re.fullmatch(_POINT, name):
            return cls(name, Layout(shapes.POINT, 1))
        return cls(name, None, is_known=bool(re.match(_CONNECTOR, name)))

    @property
    def faces(self) -> tuple[tuple[int, ...], ...]:
        """The corners of its faces; for a shell, of its edges."""
        return _FACES.get(self.layout.shape, ()) if self.layout else ()

    @property
    def is_interface(self) -> bool:
        """Whether it is a cohesive or gasket element, which may have no thickness."""
        return self.name.startswith(("COH", "GK"))

    def face(self, label: str) -> int | None:
        """The index in `faces` that a label stands for, WHOLE, or None if it has no such face."""
        if not self.faces:
            return WHOLE
        is_flat = len(self.faces[0]) == 2
        if label in ("SPOS", "SNEG", "SP", "SN"):
            return WHOLE if is_flat else None
        if not (match := re.fullmatch(r"([SE])([1-9])", label)) or (
            match[1] == "E" and not is_flat
        ):
            return None
        # CalculiX counts a shell's two sides before its edges.
        if (index := int(match[2]) - 1 - 2 * (self.is_shell and match[1] == "S")) < 0:
            return WHOLE
        return index if index < len(self.faces) else None


def element_table(body: bytes, kind: ElementType) -> Ints:
    """For each element its label and those of its nodes; without a layout, only its label."""
    text, width = blank_separated(body), 1 + (kind.layout.count if kind.layout else 0)
    values = scanning.numbers(text, np.int64, "*ELEMENT")
    starts, lengths = scanning.line_bounds(text)
    if len(values) % width == 0 and (starts % width == 0).sum() * width == len(values):
        return values.reshape(-1, width)
    # Some have further nodes, such as the one that orients a beam. C3D27 may omit its last six.
    least = 22 if width == 28 else width
    lines = np.array([line.strip() for line in body.splitlines() if line.strip(b" \t,")])
    goes_on = np.strings.endswith(lines, b",") & ((lengths < width) | (lengths >= 16))
    is_first = np.append(True, ~goes_on[:-1])
    starts, lengths = starts[is_first], np.diff(starts[is_first], append=len(values))
    if len(short := starts[lengths < least]):
        raise MeshError(
            f"it is truncated or damaged: {kind.name} element {values[short[0]]} does not have "
            f"{width - 1} nodes"
        )
    columns = np.arange(width)
    return np.where(
        columns < lengths[:, None], values.take(starts[:, None] + columns, mode="clip"), 0
    )
