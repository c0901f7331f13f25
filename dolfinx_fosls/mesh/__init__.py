"""Domains: meshes with named regions and boundary parts, stock shapes, files and bisection."""

from dolfinx_fosls.common import runtime
from dolfinx_fosls.mesh.bisection.refinement import refine
from dolfinx_fosls.mesh.domain import Domain, as_domain
from dolfinx_fosls.mesh.extrusion import extrude
from dolfinx_fosls.mesh.reading import read_mesh
from dolfinx_fosls.mesh.stock import box, cook_membrane, fichera, l_shape, rectangle, space_time_box

__all__ = [
    "Domain",
    "as_domain",
    "box",
    "cook_membrane",
    "extrude",
    "fichera",
    "l_shape",
    "read_mesh",
    "rectangle",
    "refine",
    "space_time_box",
]

runtime.prepare()  # Every program that solves imports this package.
