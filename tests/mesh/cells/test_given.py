"""DOLFINx meshes whose cells are no simplices."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import CellType
from mesh_checks import WORLD, all_corners, corners, facet_measure, measure
from pytest import approx

import dolfinx_fosls as fosls

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]


def unit_box(comm, name):
    if name == "quadrilateral":
        return dolfinx.mesh.create_unit_square(comm, 4, 3, CellType.quadrilateral)
    return dolfinx.mesh.create_unit_cube(comm, 4, 3, 2, CellType[name])


def tags(mesh, dim, marker, value):
    entities = dolfinx.mesh.locate_entities(mesh, dim, marker)
    return dolfinx.mesh.meshtags(mesh, dim, entities, value)


@pytest.mark.parametrize(
    ("name", "split", "count"),
    [
        ("quadrilateral", {"quadrilaterals": 12}, 24),
        ("hexahedron", {"hexahedra": 24}, 144),
        ("prism", {"prisms": 48}, 144),
    ],
)
def test_tags_carry_over_and_the_ranks_do_not_matter(name, split, count):
    mesh = unit_box(WORLD, name)
    dim = mesh.topology.dim
    regions = tags(mesh, dim, lambda x: x[0] < 0.3, 0)
    walls = None if name == "prism" else tags(mesh, dim - 1, lambda x: x[0] % 0.75 == 0, 4)
    domain = fosls.Domain(mesh, regions, walls, {"left": 0}, walls and {"walls": 4})
    assert (domain.split_cells, domain.num_cells) == (split, count)
    assert (measure(domain), facet_measure(domain)) == approx((1, 2 * dim))
    assert measure(domain, domain.cells("left")) == approx(0.25)
    assert (corners(domain, domain.cells("left"))[..., 0] < 0.3).all()
    if walls:
        assert facet_measure(domain, "walls") == approx(2)
        assert (corners(domain, domain.facets(4), dim - 1)[..., 0] % 0.75 == 0).all()
    serial = fosls.Domain(unit_box(MPI.COMM_SELF, name))
    assert np.array_equal(all_corners(domain), all_corners(serial))


def test_a_bare_mesh_is_solved_on():
    exact = fosls.Dirichlet(lambda x: 1 + x[0] - 2 * x[1])
    u = fosls.solve(fosls.Poisson(f=0.0, bcs=[exact]), unit_box(WORLD, "quadrilateral"))["u"]
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    assert u.x.array == approx(1 + x - 2 * y)


@pytest.mark.parametrize(
    ("name", "volume"), [("quadrilateral", 1), ("hexahedron", 1), ("pyramid", 1 / 3)]
)
def test_one_cell_of_second_order(name, volume):
    dim = 2 if name == "quadrilateral" else 3
    element = basix.ufl.element("P", name, 2, basix.LagrangeVariant.equispaced, shape=(dim,))
    points = element.basix_element.points
    mine = slice(None if WORLD.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(
        WORLD, np.arange(len(points))[None][mine], element, points[mine]
    )
    with pytest.warns(fosls.FoslsWarning, match="straightened"):
        assert measure(fosls.Domain(mesh)) == approx(volume)


def mixed_square():
    cells = [np.array([0, 1, 3, 4]), np.array([1, 2, 5, 1, 5, 4])]
    points = np.array([[x, y] for y in (0, 1) for x in (0, 0.5, 1)], float)
    if WORLD.rank:
        cells, points = [rows[:0] for rows in cells], points[:0]
    kinds = CellType.quadrilateral, CellType.triangle
    elements = [dolfinx.fem.coordinate_element(kind, 1)._cpp_object for kind in kinds]
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)
    mesh = dolfinx.cpp.mesh.create_mesh(WORLD, cells, elements, points, partitioner, 2)
    return dolfinx.mesh.Mesh(mesh, None)


def test_mixed_shapes():
    domain = fosls.Domain(mixed_square())
    assert (domain.num_cells, measure(domain), facet_measure(domain)) == approx((4, 1, 4))


def test_tags_on_facets_of_two_shapes_are_refused():
    mesh = unit_box(WORLD, "prism")
    mesh.topology.create_entities(2)
    with pytest.raises(fosls.UnsupportedError, match="facet_tags are ambiguous"):
        fosls.Domain(mesh, facet_tags=dolfinx.mesh.meshtags(mesh, 2, np.zeros(1, np.int32), 1))
