"""VTK's XML files: unstructured, polygonal and structured datasets, whole or in pieces."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.arrays import TagChoice
from dolfinx_fosls.mesh.reading.pieces import check_lattice_size, lattice_points
from dolfinx_fosls.mesh.reading.raw import Floats, Ints, RawMesh
from dolfinx_fosls.mesh.reading.vtk import cells

_DATASETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_TYPES = {
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    **{"Float32": "f4", "Float64": "f8"},
}
_BEST_LZ4 = 255


def parse(data: bytes, folder: Path, choice: TagChoice) -> RawMesh:
    """The mesh in a .vtu file or its like, or in the files that a .pvtu file lists."""
    file = _File(data)
    if not file.kind.startswith("P") or file.kind == "PolyData":
        return cells.mesh_of(file.pieces(), choice)
    sources = [piece.get("Source", "") for piece in file.root.iter("Piece")]
    paths = [scanning.find_included(source, folder) for source in sources if source]
    return cells.mesh_of([p for path in paths for p in _File(scanning.load(path)).pieces()], choice)


class _File:
    """One XML file, and the binary data at its end."""

    def __init__(self, data: bytes) -> None:
        if b"<VTKFile" not in data:
            raise MeshError("it is not a VTK XML file: it has no VTKFile element")
        self._size, self._appended, self._is_raw = len(data), b"", False
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise MeshError("it is truncated: AppendedData is not closed")
            self._appended, self._is_raw = data[found.end() : end], b"raw" in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        self.root = scanning.parse_xml(data)
        self.kind = self.root.get("type", "")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._offsets = sorted(int(a.attrib["offset"]) for a in self.root.iterfind(".//*[@offset]"))

    def pieces(self) -> list[cells.Piece]:
        if self.kind not in _DATASETS:
            raise MeshError(f"it holds a VTK {self.kind}, not one grid; read one of its files")
        return [
            self._piece(dataset, piece)
            for dataset in self.root.findall(self.kind)
            for piece in dataset.findall("Piece")
            if piece.get("NumberOfPoints", "").strip() != "0"
        ]

    def _piece(self, dataset: Element, piece: Element) -> cells.Piece:
        if self.kind in _DATASETS[2:]:
            extent = np.array(piece.attrib["Extent"].split(), np.int64).reshape(3, 2)
            counts = (extent[:, 1] - extent[:, 0] + 1).tolist()
            check_lattice_size(counts, self._size)
            points = self._grid_points(dataset, piece, extent)
            listed = cells.structured_cells(counts, len(points))
        else:
            points = self._points(piece)
            if (claimed := int(piece.attrib["NumberOfPoints"])) != len(points):
                raise scanning.wrong_count("Points", claimed, len(points))
            lists = dict(zip(["Verts", "Lines", "Polys", "Strips"], cells.POLY_TYPES, strict=True))
            lists = lists if self.kind == "PolyData" else {"Cells": 0}
            listed = cells.concatenated([self._cells(piece, *entry) for entry in lists.items()])
        arrays = {
            array.get("Name", ""): self._values(array)
            for array in piece.iterfind("CellData/*")
            if array.get("type") in _TYPES and int(array.get("NumberOfComponents") or 1) == 1
        }
        ghosts = piece.find(f"PointData/*[@Name='{cells.GHOSTS}']")
        return cells.Piece(points, listed, arrays, None if ghosts is None else self._values(ghosts))

    def _points(self, piece: Element) -> Floats:
        if (array := piece.find("Points/*")) is None:
            raise MeshError("it is damaged: a piece has no Points")
        width = int(array.get("NumberOfComponents", 3))
        return self._values(array).astype(np.float64).reshape(-1, width)

    def _grid_points(self, dataset: Element, piece: Element, extent: Ints) -> Floats:
        if self.kind == "StructuredGrid":
            return self._points(piece)
        if self.kind == "RectilinearGrid":
            return lattice_points([*map(self._values, piece.iterfind("Coordinates/*"))], self._size)
        origin, spacing, direction = (
            np.array(dataset.get(name, default).split(), np.float64)
            for name, default in [
                ("Origin", "0"),
                ("Spacing", "1"),
                ("Direction", "1 0 0 0 1 0 0 0 1"),
            ]
        )
        indices = lattice_points([np.arange(low, high + 1) for low, high in extent], self._size)
        return origin + (indices * spacing) @ direction.reshape(3, 3).T

    def _cells(self, piece: Element, name: str, kind: int) -> cells.Cells:
        """One list of cells, which have the type `kind` or else types of their own."""
        count = int(piece.get(f"NumberOf{name}", 0))
        arrays = {array.get("Name", "").lower(): array for array in piece.iterfind(f"{name}/*")}

        def integers(key: str) -> Ints:
            if key not in arrays and count:
                raise MeshError(f"it is damaged: its {name} have no {key}")
            return scanning.integers(
                self._values(arrays[key]) if key in arrays else np.empty(0), key
            )

        ends = integers("offsets")
        if len(ends) == count + 1 and ends[0] == 0:
            ends = ends[1:]
        if len(ends) != count:
            raise scanning.wrong_count(name, count, len(ends))
        types = np.full(count, kind) if kind else integers("types")
        return types, np.diff(ends, prepend=0), integers("connectivity")

    def _values(self, array: Element) -> NDArray[Any]:
        where, code = array.get("Name") or "an array", _TYPES[array.attrib["type"]]
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        storage = array.get("format", "ascii").lower()
        if storage == "ascii":
            values = scanning.numbers(text, np.float64, where)
            if code[0] == "f":
                return values
            # The largest unsigned integer, a mark for "no tag", must not become a float.
            return (
                values.clip(0, 2**63).astype(code)
                if code == "u8"
                else scanning.integers(values, where)
            )
        if storage == "appended":
            start = int(array.attrib["offset"])
            text = self._appended[start : next((at for at in self._offsets if at > start), None)]
        if storage != "appended" or not self._is_raw:
            # The header may be encoded apart from the data, and so end in padding.
            head, padding, rest = b"".join(text.split()).partition(b"=")
            text = base64.b64decode(head + padding * 2) + base64.b64decode(rest.lstrip(b"="))
        return np.frombuffer(self._unpacked(text, where), self._order + code)

    def _unpacked(self, data: bytes, where: str) -> bytes:
        """The bytes of an array, which follow their number or the sizes of compressed blocks."""
        cursor = scanning.Cursor(data, where, self._order)
        code = _TYPES[self.root.get("header_type", "UInt32")]
        if not (compressor := self.root.get("compressor")):
            return cursor.records(np.dtype("u1"), cursor.integer(code)).tobytes()
        count, full, last = cursor.take(code, 3).tolist()
        blocks = []
        for index, packed in enumerate(cursor.take(code, count).tolist(), 1):
            size = last if index == count and last else full
            blocks.append(
                _inflated(cursor.records(np.dtype("u1"), packed).tobytes(), size, compressor)
            )
            if len(blocks[-1]) != size:
                raise scanning.wrong_count(f"a block of {where}", size, len(blocks[-1]))
        return b"".join(blocks)


def _inflated(block: bytes, size: int, compressor: str) -> bytes:
    """A block that claims to hold `size` bytes."""
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(block, size + 1)
    if compressor == "vtkLZMADataCompressor":
        return lzma.LZMADecompressor().decompress(block, size + 1)
    if compressor == "vtkLZ4DataCompressor":
        lz4 = imports.require("lz4.block", "reading a file with LZ4 compression")
        return lz4.decompress(block, uncompressed_size=min(size, _BEST_LZ4 * len(block)))
    raise MeshError(f"it is compressed by {compressor}; save it with zlib, LZ4 or LZMA")
