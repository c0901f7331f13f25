"""XDMF with inline, HDF5 or raw binary data.

meshio reads files of one grid only, but DOLFINx writes each set of tags as a further grid.
"""

from dolfinx_fosls.mesh.reading.xdmf.grids import parse

__all__ = ["parse"]
