"""VTK's legacy and XML formats.

meshio refuses many files that VTK reads (strings, metadata, normals, LZ4, several pieces, other
datasets), drops some cell types, and allocates what headers claim. Hence these parsers.
"""

from dolfinx_fosls.mesh.reading.vtk.legacy import parse as parse_legacy
from dolfinx_fosls.mesh.reading.vtk.xml import parse as parse_xml

__all__ = ["parse_legacy", "parse_xml"]
