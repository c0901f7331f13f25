"""Coarse meshes of round bodies, and their true shapes."""

from mpi4py import MPI

import numpy as np
import ufl
from mesh_checks import WORLD

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays
from dolfinx_fosls.problems.forms.compiler import integrate


def sphere(radius=1.0, centre=(0, 0, 0)):
    """The projection on it, or in 2D on a circle."""
    centre = np.reshape(centre, (3, 1))
    return lambda x: centre + radius * (x - centre) / np.linalg.norm(x - centre, axis=0)


def cylinder(radius=1.0):
    """The projection on one around the z axis."""
    return lambda x: np.vstack([radius * x[:2] / np.hypot(x[0], x[1]), x[2]])


def mapped(stock, place, comm=WORLD, second_order=False, regions=None):
    """A stock mesh with its points (n, d) put elsewhere, with its named sides.

    `regions` maps names to markers of the stock mesh.
    """
    mesh, dim = stock.mesh, stock.dim
    points, cells = mesh.geometry.x[:, :dim], mesh.geometry.dofmaps[0]
    corners = mesh.topology.connectivity(dim - 1, 0).array.reshape(-1, dim)
    sides = [(n, name, corners[stock.facets(name)]) for name, n in stock.facet_names.items()]
    parts = [(n, name, stock.cells(on)) for n, (name, on) in enumerate((regions or {}).items())]
    curves = {}
    if second_order:
        outer = corners[stock.facets()]
        ends = np.stack([outer, np.roll(outer, 1, axis=1)], axis=2).reshape(-1, 2)
        curves = {"curved_edges": ends, "curved_midpoints": place(points[ends].mean(axis=1))}
    return domain_from_arrays(comm, place(points), cells, parts, sides, **curves)


def block(dim, n, lower=None, upper=None):
    """A stock mesh that each rank holds whole."""
    lower, upper = lower or (0,) * dim, upper or (1,) * dim
    return (fosls.rectangle if dim == 2 else fosls.box)(n, lower, upper, comm=MPI.COMM_SELF)


def ball(dim, n=2, radius=1.0, **options):
    """A polygon or polyhedron within a circle or sphere; cubes around 0 become spheres."""

    def place(points):
        lengths = np.maximum(np.linalg.norm(points, axis=1), 1e-300)
        return radius * points * (np.abs(points).max(axis=1) / lengths)[:, None]

    return mapped(block(dim, n, (-1,) * dim, (1,) * dim), place, **options)


def ring(n, inner=1.0, outer=2.0, grading=1.0, height=1.0, **options):
    """A quarter of a ring, or with three `n` of a pipe; "left" is inside and "right" outside."""

    def place(points):
        radii, angles = inner + (outer - inner) * points[:, 0] ** grading, np.pi / 2 * points[:, 1]
        across = np.sin(np.pi / 2 - angles)
        return np.column_stack([radii * across, radii * np.sin(angles), height * points[:, 2:]])

    return mapped(block(len(n), n), place, **options)


def true_ring(n, inner=1.0, outer=2.0, **options):
    """The same, following both its round sides."""
    domain = ring(n, inner, outer, **options)
    return domain.follow("left", cylinder(inner)).follow("right", cylinder(outer))


def true_error(solution, exact, energy=lambda u: [ufl.grad(u)], name="u"):
    """Relative, in the energy norm, against a function of x that holds on the true domain."""
    mesh = solution.domain.mesh
    truth = exact(ufl.SpatialCoordinate(mesh))
    forms = [
        sum(ufl.inner(term, term) for term in energy(u)) * ufl.dx(degree=2 * solution.degree + 2)
        for u in (truth - solution[name], truth)
    ]
    error, size = integrate(mesh, forms)
    return (error / size) ** 0.5
