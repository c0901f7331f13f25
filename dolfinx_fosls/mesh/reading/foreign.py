"""Naming the format of a file that could not be read, since many share an extension."""

import re

_NUMBER = rb"[-+]?[\d.]+(?:[EeDd][-+]?\d+)?"
_GAP, _END = rb"[ \t]+", rb"[ \t]*\r?\n\s*"
_COMMENTS = rb"\s*(?:#[^\n]*\n\s*)*"


def _line(*words: bytes) -> bytes:
    return _GAP.join(words) + _END


# A format, the extension under which it is read here if it is, and how its files start.
_FORMATS = [
    ("Gmsh", ".msh", rb"\s*\$(?:MeshFormat|Comments|NOD)"),
    ("Medit", ".mesh", _COMMENTS + rb"MeshVersionFormatted"),
    ("Netgen", ".vol", _COMMENTS + rb"mesh3d"),
    ("legacy VTK", ".vtk", rb"\s*# *vtk DataFile"),
    ("VTK XML", ".vtu", rb"\s*<(?s:.*)VTKFile"),
    ("XDMF", ".xdmf", rb"\s*<(?s:.*)Xdmf"),
    ("netCDF (Exodus)", ".e", rb"CDF[\x01\x02\x05]"),
    ("LS-DYNA", "", rb"(?:\$[^\n]*\n|\s)*\*KEYWORD"),
    ("Abaqus", ".inp", rb"(?:\*\*[^\n]*\n|\s)*\*(?:heading|node|part)\b"),
    ("MFEM", "", _COMMENTS + rb"MFEM "),
    ("AVS UCD", "", _COMMENTS + _line(*[rb"\d+"] * 5) + _line(rb"\d+", *[_NUMBER] * 3)),
    ("FreeFEM", "", rb"\s*" + _line(*[rb"\d+"] * 3) + _line(_NUMBER, _NUMBER, rb"-?\d+") * 2),
    ("Netgen neutral", "", rb"\s*" + _line(rb"\d+") + _line(*[_NUMBER] * 3) * 2),
    ("ANSYS Fluent", "", rb"\s*\(\d+[ (\"]"),
    ("ANSYS APDL", "", rb"(?:![^\n]*\n|\s)*/(?:COM|PREP7|BATCH|TITLE|CLEAR)"),
    ("GiD", "", _COMMENTS + rb"MESH\b[^\n]*dimension"),
    ("Gambit neutral", "", rb"\s*CONTROL INFO"),
    ("I-deas universal", "", rb"\s*-1\s+\d+\s"),
    ("SU2", "", rb"(?:%[^\n]*\n|\s)*(?:NDIME|NZONE)\s*="),
    ("COMSOL", "", rb"\s*# Created by COMSOL"),
    ("legacy DOLFIN XML", "", rb"\s*<(?s:.*)dolfin[ >]"),
    ("STL", "", rb"\s*solid[^\n]*\s+facet"),
    ("STEP (a geometry, not yet meshed)", "", rb"ISO-10303"),
    ("HTML (a web page)", "", rb"\s*<(?:!DOCTYPE )?html"),
    ("ZIP", "", rb"PK\x03\x04"),
]


def other_format(data: bytes, extension: str) -> str | None:
    """What to tell the user, if `data` is of a known format that `extension` does not stand for."""
    for name, own, start in _FORMATS:
        if re.match(start, data[:2000], re.IGNORECASE):
            if own == extension:
                return None
            if own:
                return f"{name} format; give it the extension {own}"
            return f"{name} format, which is not supported; save or convert it as Gmsh's .msh"
    return None
