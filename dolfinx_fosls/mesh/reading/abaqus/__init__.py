"""Abaqus and CalculiX input files.

meshio keeps only the last *NODE block, attaches sets to the wrong block, ignores *SURFACE and
the placing of instances, and knows few element names. Hence this parser.
"""

from dolfinx_fosls.mesh.reading.abaqus.deck import parse

__all__ = ["parse"]
