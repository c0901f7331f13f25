"""`path_resistance` against the resistance that Galerkin solves give."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import corners, unstructured

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays
from dolfinx_fosls.mesh.resistance import path_resistance

SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD


def left(x):
    return x[0] < 0.06


def centres(domain):
    geometry = domain.mesh.geometry
    return geometry.x[geometry.dofmaps[0]].mean(axis=1)


def rough(domain):
    return 10 ** (3 * np.sin(centres(domain) @ [17.0, 29.0, 11.0]))


def galerkin(domain, facets, conductivity, element):
    """The largest (mean_K v)^2 / energy in a space: that of the solution for the load 1_K/|K|."""
    space, cells = (fem.functionspace(domain.mesh, e) for e in (element, ("DG", 0)))
    u, v, a = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(cells)
    a.x.array[:] = conductivity
    stiffness, loads = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()
        for form in (a * ufl.dot(ufl.grad(u), ufl.grad(v)), ufl.TrialFunction(cells) * v)
    )
    free = np.ones(len(loads), bool)
    free[fem.locate_dofs_topological(space, domain.dim - 1, facets)] = False
    loads = (loads / loads.sum(axis=0))[free]
    return (loads * np.linalg.solve(stiffness[free][:, free], loads)).sum(axis=0)


def strip(count, shear):
    """One row of triangles, through which there is only one path."""
    points = np.array([[i + shear * j, 0.2 * j] for i in range(count + 1) for j in (0, 1)])
    cells = np.arange(2 * count)[:, None] + np.arange(3)
    return domain_from_arrays(SELF, points, cells, facet_groups=[(1, "end", np.array([[0, 1]]))])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("contrast", [False, True])
def test_it_bounds_the_true_resistance(dim, contrast):
    domain = unstructured(dim, SELF)
    facets, a = domain.facets(left), rough(domain) ** contrast
    bound, true = path_resistance(domain, facets, a), galerkin(domain, facets, a, ("P", 2))
    assert (bound >= true).all()
    assert contrast or np.median(bound / true) < 50


@pytest.mark.parametrize(("shear", "slack"), [(0, 1.05), (0.5, 1.9), (3, 1.9)])
def test_it_is_sharp_for_functions_that_are_continuous_in_their_facet_means(shear, slack):
    """With shear, cells are obtuse, and two short steps in one must not undercut a long one."""
    domain = strip(20, shear)
    facets, a = domain.facets("end"), np.ones(40)
    bound, true = path_resistance(domain, facets, a), galerkin(domain, facets, a, ("CR", 1))
    assert (bound >= true).all()
    assert bound.max() < slack * true.max()


def test_the_last_step_in_a_single_triangle():
    points, cells = np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]])
    domain = domain_from_arrays(SELF, points, cells)
    # The integral of |x - (1, 0)|^2 is 1/3, and d |K| = 1.
    assert path_resistance(domain, domain.facets(left), np.array([5.0])) == pytest.approx([1 / 15])


@pytest.mark.parametrize("dim", [2, 3])
def test_it_scales_to_tiny_cells(dim):
    def resistance(size):
        domain = (fosls.rectangle, fosls.box)[dim - 2](2, upper=(size,) * dim, comm=SELF)
        facets = domain.facets(lambda x: x[0] == 0)
        return np.sort(path_resistance(domain, facets, np.ones(domain.num_cells)))

    assert resistance(1e-18) == pytest.approx(resistance(1.0) * 1e18 ** (dim - 2), rel=1e-12)


@pytest.mark.parallel
def test_a_part_without_the_facets_has_no_bound():
    points = np.array([[0.0, 0], [1, 0], [0, 1], [2, 0], [1, 1]])
    domain = domain_from_arrays(WORLD, points, np.array([[0, 1, 2], [1, 3, 4]]))
    found = path_resistance(domain, domain.facets(left), np.ones(len(centres(domain))))
    assert np.array_equal(np.isinf(found), centres(domain)[:, 0] > 1)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["none", "shared_facet", "tetrahedra"])
def test_ranks_and_ghosts_change_nothing(kind):
    def gathered(comm):
        if kind == "tetrahedra":
            domain = unstructured(3, comm, size=60)
        else:
            mode = dolfinx.mesh.GhostMode[kind]
            domain = fosls.Domain(dolfinx.mesh.create_unit_square(comm, 14, 11, ghost_mode=mode))
        found = path_resistance(domain, domain.facets(left), rough(domain))
        keys = corners(domain).mean(axis=1) @ np.sqrt([2, 3, 5])[: domain.dim]
        found, keys = (np.concatenate(comm.allgather(part)) for part in (found, keys))
        return found[np.argsort(keys)]

    assert gathered(WORLD) == pytest.approx(gathered(SELF), rel=1e-10)
