"""Mesh files: one parser a format, then shared checks."""

from dolfinx_fosls.mesh.reading.formats import read_mesh

__all__ = ["read_mesh"]
