"""The elements of an XDMF file with their references resolved, and the numbers in them."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning

_STEP = re.compile(r"""(/+)([\w*:]+)((?:\[(?:"[^"]*"|'[^']*'|[^\]])*\])*)""")
_CONDITION = re.compile(r"""\[((?:"[^"]*"|'[^']*'|[^\]])*)\]""")
_KINDS = {"int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i", "ushort": "u"}
_SIZES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2}


def option(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that `element` has, in lower case."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).lower()


class Document:
    """An XDMF file and those that it includes.

    Attributes:
        root: The root element.
        size: The bytes of the file itself.
    """

    def __init__(self, data: bytes, folder: Path) -> None:
        self.size = len(data)
        self._homes: dict[Element, tuple[Element, Path]] = {}  # each element's root and folder
        self._files: dict[Path, Element] = {}
        self._targets: dict[Element, list[Element]] = {}
        self.root = self._opened(data, folder)

    def _opened(self, data: bytes, folder: Path) -> Element:
        # Many writers use the prefix xi without declaring it.
        root = scanning.parse_xml(re.sub(rb"<(/?)xi:", rb"<\1", data))
        self._homes |= dict.fromkeys(root.iter(), (root, folder))
        return root

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with this tag, or those that they refer to."""
        near = (child for child in parent if child.tag == tag or _is_include(child))
        return [found for child in near for found in self._resolved(child) if found.tag == tag]

    def _resolved(self, element: Element) -> list[Element]:
        reference = element.get("Reference")
        if reference is None and not _is_include(element):
            return [element]
        if element in self._targets:
            return self._targets[element]
        self._targets[element] = []  # A reference that leads back to itself finds nothing there.
        root, folder = self._homes[element]
        if reference is None:
            file, pointer = element.get("href", ""), element.get("xpointer", "")
        else:
            pointer = (element.text or "").strip() if reference.upper() == "XML" else reference
            file, pointer = re.split(r"(?:^|:)(?=/)", pointer, maxsplit=1)
        if file:
            path = scanning.find_included(file, folder).resolve()
            if path not in self._files:
                self._files[path] = self._opened(scanning.load(path), path.parent)
            root = self._files[path]
        found = list(dict.fromkeys(e for at in _select(root, pointer) for e in self._resolved(at)))
        if not found:
            raise MeshError(f"it refers to {pointer or file}, which does not exist")
        self._targets[element] = found if reference is None else found[:1]
        return self._targets[element]

    def items(self, parent: Element) -> list[NDArray[Any]]:
        """The contents of the DataItems in `parent`, of which it must have one or more."""
        if not (items := self.children(parent, "DataItem")):
            raise MeshError(f"it is damaged: its {parent.tag} has no DataItem")
        return [self.values(item, parent.get("Name", parent.tag)) for item in items]

    def values(self, item: Element, where: str) -> NDArray[Any]:
        """The contents of a DataItem, in the shape that it states."""
        kind = option(item, "ItemType", "Type")
        if kind == "hyperslab":
            selection, source = self.items(item)
            slab = scanning.integers(selection, where).reshape(3, -1).T.tolist()
            values = source[tuple(np.s_[at : at + step * count : step] for at, step, count in slab)]
        elif kind == "function":
            values = _joined(item.get("Function", ""), self.items(item))
        elif kind in ("coordinates", "collection", "tree"):
            raise MeshError(f"{where} is a DataItem of type {kind}, which is not supported")
        else:
            values = self._stored(item, where)
        shape = [int(size) for size in item.get("Dimensions", "").split()] or list(values.shape)
        if math.prod(shape) != values.size:
            raise scanning.wrong_count(where, math.prod(shape), values.size)
        return values.reshape(shape)

    def _stored(self, item: Element, where: str) -> NDArray[Any]:
        text, storage = "".join(item.itertext()).strip(), option(item, "Format", default="XML")
        number, folder = option(item, "NumberType", "DataType"), self._homes[item][1]
        if storage == "xml":
            values = scanning.numbers(text.encode(), np.float64, where)
            if number not in _KINDS or (values != np.rint(values)).any():
                return values
            is_unsigned = _KINDS[number] == "u" and values.min(initial=0) >= 0
            return values.clip(None, 2**63).astype(np.uint64 if is_unsigned else np.int64)
        if storage in ("hdf", "hdf5"):
            file, _, dataset = text.rpartition(":")
            return _dataset(scanning.find_included(file, folder), dataset)
        if storage != "binary":
            raise MeshError(f"its data format {storage} is none of XML, HDF and Binary")
        data = scanning.find_included(text, folder).read_bytes()[int(item.get("Seek", 0)) :]
        order = {"big": ">", "little": "<"}.get(option(item, "Endian"), "=")
        code = f"{order}{_KINDS.get(number, 'f')}{_SIZES.get(number) or item.get('Precision', 4)}"
        count = math.prod(map(int, item.get("Dimensions", "").split()))
        return scanning.Cursor(data, where, order).records(np.dtype(code), count)


def _is_include(element: Element) -> bool:
    return element.tag.rpartition("}")[2] == "include"


def _select(root: Element, pointer: str) -> list[Element]:
    """The elements that an XPath or XPointer names, in the forms that writers of XDMF use."""
    if by_position := re.fullmatch(r"element\(([/\d]+)\)", pointer.strip()):
        pointer = re.sub(r"\d+", r"*[\g<0>]", by_position[1])
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip()).strip() or "/*"
    if _STEP.sub("", path):
        raise MeshError(f"its reference {pointer!r} is not supported")
    top = Element("")
    top.append(root)
    found = [top]
    for slashes, tag, conditions in _STEP.findall(path):
        parents = found if slashes == "/" else [inner for outer in found for inner in outer.iter()]
        found = []
        for parent in dict.fromkeys(parents):
            matches = [child for child in parent if tag in ("*", child.tag)]
            for condition in _CONDITION.findall(conditions):
                matches = _filtered(matches, condition.strip())
            found += matches
    return found


def _filtered(elements: list[Element], condition: str) -> list[Element]:
    if condition.isdecimal():
        return elements[int(condition) - 1 : int(condition)]
    if tags := re.findall(r"self::(\w+)", condition):
        return [element for element in elements if element.tag in tags]
    if equal := re.fullmatch(r"""@(\w+)\s*=\s*(["'])(.*)\2""", condition):
        return [element for element in elements if element.get(equal[1]) == equal[3]]
    raise MeshError(f"the condition [{condition}] in one of its references is not supported")


def _joined(function: str, arguments: list[NDArray[Any]]) -> NDArray[Any]:
    """The one function that meshes use: JOIN with commas interlaces, with semicolons it appends."""
    if not re.fullmatch(r"(?i)\s*JOIN\((\s*\$\d+\s*[,;]?)+\)\s*", function):
        raise MeshError(f"its function {function!r} is not supported, only JOIN")
    parts = [arguments[int(index)].ravel() for index in re.findall(r"\d+", function)]
    return np.concatenate(parts) if ";" in function else np.column_stack(parts)


def _dataset(path: Path, name: str) -> NDArray[Any]:
    h5py = imports.require("h5py", "reading XDMF with HDF5 data")
    with h5py.File(path, "r") as file:
        if name not in file:
            raise MeshError(f"{path.name} has no dataset {name}")
        return scanning.hdf5_array(file[name], path.stat().st_size)
