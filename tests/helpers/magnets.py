"""Coils and iron cores, and what their fields should be."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from galerkin import DIRECT, integral

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays

VACUUM = 4e-7 * np.pi
CORE, BORE, COIL = 0.25, 0.5, 0.75


def blocks(n, region, move=lambda points: points, comm=MPI.COMM_WORLD):
    """The unit cube in regions that `region` names at the cells' centres; "hole" is cut out."""
    geometry = fosls.box(n, comm=MPI.COMM_SELF).mesh.geometry
    points, cells = geometry.x, geometry.dofmaps[0]
    names = region(points[cells].mean(axis=1).T)
    cells, names = cells[names != "hole"], names[names != "hole"]
    regions = [
        (i + 1, n, np.flatnonzero(names == n)) for i, n in enumerate(sorted(set(names.tolist())))
    ]
    return domain_from_arrays(comm, move(points), cells, regions)


def ball(n, radius=1.0):
    """An eighth of a ball: a core of "iron", "air", a shell that is the "coil", and air again."""

    def region(x):
        return np.array(["iron", "air", "coil", "air"])[np.digitize(x.max(0), [CORE, BORE, COIL])]

    def move(points):
        distance = np.maximum(np.linalg.norm(points, axis=1), 1e-9)
        return radius * points * (points.max(axis=1) / distance)[:, None]

    return blocks(n, region, move)


def flux_density_in_ball(relative):
    """B_z in the core for the current (-y, x, 0), the vacuum's mu = 1, and u = 0 at radius 1.

    u is (a r + b / r^2 + p(r)) sin(theta) around the axis, with p = -r^3 / 10 in the coil. The
    coil's field alone is uniform in its bore, and that of a dipole outside.
    """
    uniform, dipole = (COIL**2 - BORE**2) / 6, (COIL**5 - BORE**5) / 15
    response = 2 * (relative - 1) / (relative + 2)
    # The wall mirrors both dipoles, the coil's and the core's, as a uniform field.
    applied = (uniform - dipole) / (1 + response * CORE**3)
    return 2 * applied * (1 + response)


def transformer(n=8, size=1.0, window="air", gap=False, comm=MPI.COMM_WORLD):
    """Half of a ring of "iron" that the plane y = 0 cuts, and a straight bar, the "coil", in it.

    The bar runs along z. The ring's `window` may be a "hole" or "metal" above the bar.
    """

    def region(x):
        across = np.maximum(np.abs(x[0] - 0.5), x[1] - 0.125)
        names = np.full(x.shape[1], "air", dtype="U5")
        names[(across > 0.25) & (across < 0.375) & (np.abs(x[2] - 0.5) < 0.25)] = "iron"
        if gap:
            names[(x[0] > 0.375) & (x[0] < 0.5)] = "air"
        names[(across < 0.125) & (x[1] < 0.125)] = "coil"
        names[(np.abs(x[0] - 0.5) < 0.125) & (np.abs(x[1] - 0.75) < 0.125)] = window
        return names

    return blocks(n, region, lambda points: size * points, comm)


def by_region(domain, table):
    """A piecewise constant, zero where `table` names no region."""
    shape = np.shape(next(iter(table.values())))
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, shape)))
    for name, value in table.items():
        function.x.array.reshape(-1, *shape)[domain.cells(name)] = value
    return function


def galerkin(domain, degree, f, c, mu, walls, trace):
    """Nedelec elements with `trace` added to c, and u x n = 0 on `walls`."""
    space = fem.functionspace(domain.mesh, ("N1curl", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dofs = fem.locate_dofs_topological(space, 2, domain.facets(walls))
    mass = (c + fem.Constant(domain.mesh, float(trace))) * ufl.dot(u, v)
    return LinearProblem(
        (ufl.dot(ufl.curl(u), ufl.curl(v)) / mu + mass) * ufl.dx,
        ufl.dot(f, v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(space), dofs)],
        petsc_options_prefix="magnet_",
        petsc_options=DIRECT | {"pc_type": "cholesky"},
    ).solve()


def energy_norm(domain, u, c, mu):
    return integral(domain, (ufl.curl(u) ** 2 / mu + c * u**2) * ufl.dx) ** 0.5
