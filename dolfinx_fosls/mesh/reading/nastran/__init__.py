"""Nastran's bulk data.

meshio takes coordinates in a local system as global ones, reads large fields for nodes only, and
fails on a shell's angle and thickness and on included files. Hence this parser.
"""

from dolfinx_fosls.mesh.reading.nastran.model import parse

__all__ = ["parse"]
