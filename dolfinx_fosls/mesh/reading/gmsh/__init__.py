"""Gmsh's MSH 1, 2 and 4, text and binary.

meshio keeps one numbered group an entity, confuses groups of the same name, fails on partly
grouped, partitioned and big-endian files, and allocates what headers claim. Hence this parser.
"""

from dolfinx_fosls.mesh.reading.gmsh.file import parse

__all__ = ["parse"]
