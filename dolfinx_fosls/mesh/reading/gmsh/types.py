"""Gmsh's types of elements: of every order, with and without inner nodes."""

from collections.abc import Iterator

from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.reading.elements import Layout, parse_layouts, unsupported
from dolfinx_fosls.mesh.reading.raw import Ints

type Elements = Iterator[tuple[Layout, Ints, Ints | int]]  # type, node labels, groups

_LAYOUTS = parse_layouts(
    {
        shapes.POINT: "15:1",
        shapes.LINE: "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
        shapes.TRIANGLE: """2:3 9:6 21:10 23:15 25:21 42:28 43:36 44:45 45:55 46:66
            20:9 22:12 24:15 52:18 53:21 54:24 55:27 56:30""",
        shapes.QUADRILATERAL: """3:4 10:9 36:16 37:25 38:36 47:49 48:64 49:81 50:100 51:121
            16:8 39:12 40:16 41:20 57:24 58:28 59:32 60:36 61:40""",
        shapes.TETRAHEDRON: """4:4 11:10 29:20 30:35 31:56 71:84 72:120 73:165 74:220 75:286
            137:16 32:22 33:28 79:34 80:40 81:46 82:52 83:58""",
        shapes.HEXAHEDRON: """5:8 12:27 92:64 93:125 94:216 95:343 96:512 97:729 98:1000
            17:20 99:32 100:44 101:56 102:68 103:80 104:92 105:104""",
        shapes.PRISM: """6:6 13:18 90:40 91:75 106:126 107:196 108:288 109:405 110:550
            18:15 111:24 112:33 113:42 114:51 115:60 116:69 117:78""",
        shapes.PYRAMID: """7:5 14:14 118:30 119:55 120:91 121:140 122:204 123:285 124:385
            19:13 125:21 126:29 127:37 128:45 129:53 130:61 131:69""",
    },
    edges={
        shapes.TETRAHEDRON: "01 12 20 03 23 13",
        shapes.HEXAHEDRON: "01 03 04 12 15 23 26 37 45 47 56 67",
        shapes.PRISM: "01 02 03 12 14 25 34 35 45",
        shapes.PYRAMID: "01 03 04 12 14 23 24 34",
    },
)


def layout_of(kind: int) -> Layout:
    """The element type with this number."""
    if kind not in _LAYOUTS:
        raise unsupported(f"elements of Gmsh type {kind}")
    return _LAYOUTS[kind]
