"""The sections of an MSH file."""

import re

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.gmsh import version2
from dolfinx_fosls.mesh.reading.gmsh.version4 import Version4
from dolfinx_fosls.mesh.reading.raw import Numbering, RawMesh

_VERSION_1 = {"NOD": "Nodes", "NOE": "Nodes", "ELM": "Elements"}


def parse(data: bytes) -> RawMesh:
    """The mesh in an MSH file."""
    sections = _sections(data)
    header = sections.get("MeshFormat", b"1 0 8")
    version, binary, size, *_ = header.split()
    order = None
    if binary == b"1":
        order = ">" if b"\0\0\0\1" in header else "<"
    else:
        sections = {name: scanning.unix_lines(body) for name, body in sections.items()}
    for required in ("ParametricNodes" if "ParametricNodes" in sections else "Nodes", "Elements"):
        if required not in sections:
            raise MeshError(f"it has no ${required} section: it is truncated or holds no mesh")
    if float(version) < 3:
        if "ParametricNodes" in sections:
            labels, points = version2.parametric_nodes(sections["ParametricNodes"], order)
        else:
            labels, points = version2.nodes(sections["Nodes"], order)
        elements = version2.elements(sections["Elements"], order, is_version_1=float(version) < 2)
    elif float(version) in (4, 4.1):
        file = Version4(sections, order, f"i{int(size)}", is_early=float(version) == 4)
        (labels, points), elements = file.nodes(), file.elements()
    else:
        raise MeshError(
            f"MSH version {scanning.decode(version)} is not supported; save it as 4.1 or 2.2"
        )
    rows = Numbering(labels, "node")
    blocks = [layout.block(rows(nodes), tags) for layout, nodes, tags in elements]
    return RawMesh(points, blocks, _names(sections.get("PhysicalNames", b"")))


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    first = re.search(rb"\$MeshFormat|\$NO[DE]\s", data)
    if not first:
        raise MeshError("it is not a Gmsh file: it has no $MeshFormat section")
    opening = re.compile(rb"\$(\w*)[ \t]*(?:\r\n|\r|\n|\Z)")
    position = first.start()
    while match := opening.search(data, position):
        name = match[1].decode()
        closing = f"$END{name}" if name in _VERSION_1 else f"$End{name}"
        end = data.find(closing.encode(), match.end())
        if end < 0:
            raise MeshError(f"it is truncated: ${name} has no {closing}")
        name, body = _VERSION_1.get(name, name), data[match.end() : end]
        # Files of results may repeat their mesh for each step.
        if sections.setdefault(name, body) != body and name in ("Nodes", "Elements"):
            raise MeshError(f"it has several ${name} sections; open it in Gmsh and save it again")
        position = end + len(closing)
    return sections


def _names(body: bytes) -> dict[tuple[int, int], str]:
    """Before version 2.1, a name holds for its number in every dimension."""
    lines = re.findall(rb"(?m)^\s*(?:(\d)[ \t]+)?-?(\d+)[ \t]+(\S.*?)\s*$", body)
    return {
        (dim, int(tag)): scanning.decode(name.strip(b'"'))
        for given, tag, name in lines
        for dim in ([int(given)] if given else range(4))
    }
