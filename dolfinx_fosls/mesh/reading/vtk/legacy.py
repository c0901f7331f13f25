"""Legacy .vtk files, text and binary."""

import re
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.arrays import TagChoice
from dolfinx_fosls.mesh.reading.pieces import check_lattice_size, lattice_points
from dolfinx_fosls.mesh.reading.raw import Ints, RawMesh
from dolfinx_fosls.mesh.reading.vtk import cells

# VTK knows a type by its start, so a longer name comes before any that it starts with.
_TYPES = {
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4", "bit": "u1"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_POLY_LISTS = dict(
    zip(["VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"], cells.POLY_TYPES, strict=True)
)
_COMPONENTS = {
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6},
    **{"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1},
}
_HEADER = re.compile(
    rb"(?i)\s*# *vtk DataFile[^\r\n]*(?:\r\n|\r|\n)(?:[^\r\n]*\s+)??(ASCII|BINARY)\s+(?=DATASET)"
)
_WORD = re.compile(rb"\s*(\S*)")
_LINE = re.compile(rb"([^\n]*)\n?")


def parse(data: bytes, choice: TagChoice) -> RawMesh:
    """The mesh in a .vtk file."""
    if not (header := _HEADER.match(data)):
        raise MeshError("it is not a VTK file: it lacks '# vtk DataFile', the mode or DATASET")
    is_binary = header[1].upper() == b"BINARY"
    body = data[header.end() :]
    dataset = _Dataset(_Stream(body if is_binary else scanning.unix_lines(body), is_binary))
    return cells.mesh_of([dataset.piece(len(data))], choice)


class _Stream:
    """Hands out a file's words and arrays in order."""

    def __init__(self, data: bytes, is_binary: bool) -> None:
        self.is_binary = is_binary
        self._data, self._position = data, 0
        if not is_binary:
            self._words = np.append(scanning.word_starts(data), len(data))

    def _match(self, pattern: re.Pattern[bytes]) -> str:
        match = pattern.match(self._data, self._position)
        assert match  # Both patterns match anything.
        self._position = match.end()
        return scanning.decode(match[1])

    def word(self) -> str:
        return self._match(_WORD)

    def line(self) -> str:
        return self._match(_LINE)

    def has_next(self, keyword: str) -> bool:
        """Pass over `keyword` if it comes next."""
        start = self._position
        if self.word().upper() != keyword:
            self._position = start
        return self._position != start

    def has_count(self) -> bool:
        """Whether the line goes on with a number."""
        return bool(re.compile(rb"[ \t]+\d|\s+\d+\s+LOOKUP").match(self._data, self._position))

    def count(self, where: str) -> int:
        if not (word := self.word()).isdecimal():
            raise MeshError(f"it is truncated or damaged: {where} has {word[:30]!r} for a count")
        return int(word)

    def array(self, where: str, kind: str, count: int, *, keep: bool = True) -> NDArray[Any] | None:
        """The next `count` values, if they are numbers and to be kept."""
        values, kind = None, kind.lower()
        if kind in ("string", "utf8_string", "variant"):
            self._skip_strings(where, count, self.is_binary and kind != "variant")
        elif not (code := next((v for k, v in _TYPES.items() if kind.startswith(k)), None)):
            raise MeshError(f"it is truncated or damaged: {where} has the type {kind[:30]!r}")
        elif self.is_binary:
            self.line()
            size = (count + 7) // 8 if kind == "bit" else count * int(code[1])
            if size > (left := len(self._data) - self._position):
                raise scanning.wrong_count(where, count, left // int(code[1]))
            values = np.frombuffer(self._data, ">" + code, size // int(code[1]), self._position)
            values = np.unpackbits(values, count=count) if kind == "bit" else values
            self._position += size
        else:
            first = int(np.searchsorted(self._words, self._position))
            if count > (left := len(self._words) - 1 - first):
                raise scanning.wrong_count(where, count, f"at most {left}")
            text = self._data[self._position : self._words[first + count]]
            self._position += len(text.rstrip())
            if keep:
                values = scanning.numbers(text, np.float64, where)
                values = values if code[0] == "f" else scanning.integers(values, where)
        self._skip_metadata()
        return values if keep else None

    def numbers(self, where: str, kind: str, count: int) -> NDArray[Any]:
        if (values := self.array(where, kind, count)) is None:
            raise MeshError(f"it is damaged: {where} holds strings")
        return values

    def integers(self, where: str, kind: str, count: int) -> Ints:
        return scanning.integers(self.numbers(where, kind, count), where)

    def _skip_strings(self, where: str, count: int, is_binary: bool) -> None:
        self.line()
        for held in range(count):
            if self._position >= len(self._data):
                raise scanning.wrong_count(where, count, held)
            if is_binary:  # The first two bits tell how many bytes the length takes.
                width = 8 >> (self._data[self._position] >> 6)
                length = int.from_bytes(self._data[self._position : self._position + width])
                self._position += width + length % (1 << 8 * width - 2)
            else:
                self.line()

    def _skip_metadata(self) -> None:
        """It ends with an empty line, but a component without a name is an empty line too."""
        if self.has_next("METADATA"):
            end = re.compile(rb"\n[ \t\r]*\n(?!\s*(?:INFORMATION|\S+[ \t\r]*\n))|\Z")
            found = end.search(self._data, self._position)
            self._position = found.end() if found else len(self._data)


class _Dataset:
    """The sections of a file, in whichever order it has them."""

    def __init__(self, stream: _Stream) -> None:
        self._stream = stream
        self._numbers: dict[str, NDArray[Any]] = {}
        self._lists: dict[str, tuple[Ints, Ints]] = {}  # the cells' sizes and their nodes
        self._arrays: dict[str, dict[str, NDArray[Any]]] = {"CELL_DATA": {}, "POINT_DATA": {}}
        self._on, self._rows = "", 0
        while keyword := stream.word().upper():
            if not self._read_geometry(keyword) and not self._read_data(keyword):
                raise MeshError(
                    f"it is truncated or damaged: {keyword[:30]!r} is no keyword of VTK"
                )

    def piece(self, file_size: int) -> cells.Piece:
        numbers = self._numbers
        counts = scanning.integers(numbers.get("DIMENSIONS", np.empty(0)), "DIMENSIONS").tolist()
        if "POINTS" in numbers:
            points = numbers["POINTS"].astype(np.float64).reshape(-1, 3)
        elif "X_COORDINATES" in numbers:
            points = lattice_points([numbers[f"{x}_COORDINATES"] for x in "XYZ"], file_size)
        elif counts:
            check_lattice_size(counts, file_size)
            points = lattice_points([np.arange(count) for count in counts], file_size)
            points *= numbers.get("SPACING", numbers.get("ASPECT_RATIO", 1))
            points = points @ numbers.get("DIRECTION", np.eye(3)).reshape(3, 3).T
            points += numbers.get("ORIGIN", 0)
        else:
            raise MeshError("it has no POINTS: it is truncated or holds no mesh")
        if counts:
            listed = cells.structured_cells(counts, len(points))
        elif "CELLS" in self._lists:
            listed = (numbers.get("CELL_TYPES", np.empty(0, np.int64)), *self._lists["CELLS"])
        else:
            lists = [(kind, *self._lists[k]) for k, kind in _POLY_LISTS.items() if k in self._lists]
            listed = cells.concatenated([(np.full(len(n), kind), n, x) for kind, n, x in lists])
        ghosts = self._arrays["POINT_DATA"].get(cells.GHOSTS)
        return cells.Piece(points, listed, self._arrays["CELL_DATA"], ghosts)

    def _read_geometry(self, keyword: str) -> bool:
        stream = self._stream
        if keyword == "DATASET":
            stream.word()
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            count = stream.count(keyword) * (3 if keyword == "POINTS" else 1)
            self._numbers[keyword] = stream.numbers(keyword, stream.word(), count)
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            words = " ".join(stream.word() for _ in range(9 if keyword == "DIRECTION" else 3))
            self._numbers[keyword] = scanning.numbers(words.encode(), np.float64, keyword)
        elif keyword == "CELL_TYPES":
            self._numbers[keyword] = stream.integers(keyword, "int", stream.count(keyword))
        elif keyword == "CELLS" or keyword in _POLY_LISTS:
            self._lists[keyword] = self._cell_list(keyword)
        else:
            return False
        return True

    def _cell_list(self, where: str) -> tuple[Ints, Ints]:
        stream = self._stream
        count, size = stream.count(where), stream.count(where)
        if stream.has_next("OFFSETS"):
            offsets = stream.integers(where, stream.word(), count)
            if not stream.has_next("CONNECTIVITY"):
                raise MeshError(f"it is truncated or damaged: {where} has no CONNECTIVITY")
            return np.diff(offsets), stream.integers(where, stream.word(), size)
        values = stream.integers(where, "int", size)
        starts = scanning.record_starts(values + 1, where)
        if len(starts) != count:
            raise scanning.wrong_count(where, count, len(starts))
        return values[starts], np.delete(values, starts)

    def _read_data(self, keyword: str) -> bool:
        stream = self._stream
        colour = "unsigned_char" if stream.is_binary else "float"
        if keyword in self._arrays:
            self._on, self._rows = keyword, stream.count(keyword)
        elif keyword == "SCALARS":
            name, kind = stream.word(), stream.word()
            components = stream.count(name) if stream.has_count() else 1
            if stream.has_next("LOOKUP_TABLE"):
                stream.word()
            self._array(name, kind, components, self._rows)
        elif keyword == "FIELD":
            for _ in range(stream.count(stream.word())):
                if (name := stream.word()) != "NULL_ARRAY":
                    components, rows = stream.count(name), stream.count(name)
                    self._array(name, stream.word(), components, rows)
        elif keyword in _COMPONENTS:
            name = stream.word()
            stream.array(name, stream.word(), _COMPONENTS[keyword] * self._rows, keep=False)
        elif keyword in ("TEXTURE_COORDINATES", "COLOR_SCALARS", "LOOKUP_TABLE"):
            name = stream.word()
            count = stream.count(name) * (4 if keyword == "LOOKUP_TABLE" else self._rows)
            kind = stream.word() if keyword == "TEXTURE_COORDINATES" else colour
            stream.array(name, kind, count, keep=False)
        else:
            return False
        return True

    def _array(self, name: str, kind: str, components: int, rows: int) -> None:
        is_wanted = self._on == "CELL_DATA" or (self._on == "POINT_DATA" and name == cells.GHOSTS)
        keep = is_wanted and components == 1 and rows == self._rows
        if (values := self._stream.array(name, kind, components * rows, keep=keep)) is not None:
            self._arrays[self._on][unquote(name)] = values
