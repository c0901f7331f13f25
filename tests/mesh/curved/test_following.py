"""Refinement towards curved shapes, judged from the coordinates alone."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from curved_cases import ball, block, cylinder, mapped, ring, sphere, true_ring
from mesh_checks import WORLD, all_corners, corners, facet_measure, measure, random_marks
from mesh_checks import worst_shape as worst

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def vertices(domain, on=None):
    rows = corners(domain, domain.facets(on), domain.dim - 1).reshape(-1, domain.dim)
    return np.concatenate(domain.comm.allgather(rows))


def widest_gap(domain):
    return domain.comm.allreduce(domain.gaps.distance.max(initial=0), MPI.MAX)


def assert_no_fold(domain):
    """A folded cell would make the cells' volumes add up to more than the boundary encloses."""
    cells, dim = all_corners(domain), domain.dim
    sides = np.stack([np.delete(cells, i, axis=1) for i in range(dim + 1)], axis=1)
    names = np.unique(sides.reshape(-1, dim), axis=0, return_inverse=True)[1].reshape(-1, dim)
    _, which, count = np.unique(np.sort(names), axis=0, return_inverse=True, return_counts=True)
    outer = count[which] == 1
    sides, apexes = sides.reshape(-1, dim, dim)[outer], cells.reshape(-1, 1, dim)[outer]
    enclosed = np.sign(np.linalg.det(sides - apexes)) @ np.linalg.det(sides) / (2, 6)[dim - 2]
    assert measure(domain) == pytest.approx(enclosed, rel=1e-11)


def refined(domain, levels, fraction=1.0, bisections=1):
    for level in range(levels):
        domain = fosls.refine(domain, random_marks(domain, fraction, level), bisections=bisections)
    assert_no_fold(domain)
    return domain


@pytest.mark.parametrize(("dim", "volume"), [(2, np.pi), (3, 4 * np.pi / 3)])
def test_a_polygon_becomes_a_ball(dim, volume):
    polygon = ball(dim)
    coarse = refined(polygon.follow(None, sphere()), 1, bisections=dim)
    fine = refined(coarse, 1, bisections=dim)
    assert np.linalg.norm(vertices(fine), axis=1) == pytest.approx(1, abs=1e-14)
    assert (volume - measure(coarse)) / (volume - measure(fine)) == pytest.approx(4, rel=0.15)
    assert worst(fine) < 3 * worst(polygon)
    assert fine.bounding_box.tolist() == [[-1] * dim, [1] * dim]
    # The gaps, against those of the edges' middles and the volume that is lacking.
    facets = corners(fine, fine.facets(), dim - 1)
    sagitta = 1 - np.linalg.norm(facets + np.roll(facets, 1, axis=1), axis=2).min() / 2
    assert widest_gap(fine) == pytest.approx(sagitta, rel=0.1)
    assert fine.gaps.volume.sum() == pytest.approx(volume - measure(fine), rel=0.4)
    assert not polygon.has_gap
    assert measure(fosls.refine(polygon)) == pytest.approx(measure(polygon))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "levels"),
    [
        (lambda comm: ball(2, 1, comm=comm).follow(None, sphere()), 5),
        (lambda comm: true_ring((1, 2, 1), comm=comm), 3),
        (lambda comm: ring((5, 3), grading=3, second_order=True, comm=comm), 2),
    ],
)
def test_the_mesh_does_not_depend_on_the_ranks(make, levels):
    together, alone = (refined(make(comm), levels, 0.6) for comm in (WORLD, MPI.COMM_SELF))
    assert all_corners(together) == pytest.approx(all_corners(alone), abs=1e-9)
    assert widest_gap(together) == pytest.approx(widest_gap(alone))


@pytest.mark.parallel
def test_a_dolfinx_mesh_with_ghost_cells():
    shared = dolfinx.mesh.GhostMode.shared_facet
    mesh = dolfinx.mesh.create_unit_square(WORLD, 4, 4, ghost_mode=shared)

    def wave(x):
        return x[0], 1 + 0.02 * np.sin(4 * np.pi * x[0]) ** 2

    domain = refined(fosls.Domain(mesh).follow(lambda x: x[1] == 1, wave), 2, bisections=2)
    assert measure(domain) == pytest.approx(1.01, rel=1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, -1])
def test_the_edges_where_shapes_and_planes_meet(order):
    """A quarter of a rod, cut off by an oblique plane and by a sphere."""

    def place(points):
        x, y = (
            points[:, :2].T * points[:, :2].max(axis=1) / np.maximum(np.hypot(*points.T[:2]), 1e-9)
        )
        return np.column_stack([x, y, 0.4 * x + points[:, 2] * (cap(x, y) - 0.4 * x)])

    def cap(x, y):
        return (4 - (x + 0.3) ** 2 - y**2) ** 0.5

    domain = mapped(block(3, (2, 2, 1)), place)
    for part, project in [(["right", "back"], cylinder()), ("top", sphere(2, (-0.3, 0, 0)))][
        ::order
    ]:
        domain = domain.follow(part, project)
    domain = refined(domain, 1, bisections=4)
    x, y, z = vertices(domain, "top").T
    assert z == pytest.approx(cap(x, y), abs=1e-13)
    assert np.hypot(*vertices(domain, ["right", "back"]).T[:2]) == pytest.approx(1, abs=1e-13)
    assert vertices(domain, "bottom") @ (0.4, 0, -1) == pytest.approx(0, abs=1e-14)
    assert not vertices(domain, "left")[:, 0].any()


@pytest.mark.parallel
def test_a_region_follows_its_interface():
    regions = {"core": lambda x: np.abs(x).max(axis=0) < 0.5}
    polygon = ball(2, 4, regions=regions)
    domain = refined(polygon.follow("core", sphere(0.5)), 1, bisections=6)
    assert measure(domain, domain.cells("core")) == pytest.approx(np.pi / 4, rel=2e-3)
    assert measure(domain) == pytest.approx(measure(polygon))


@pytest.mark.parametrize(
    ("make", "outer"),
    [
        (lambda: true_ring((8, 3), grading=3), 2),
        (lambda: true_ring((1, 3), outer=1.02), 1.02),
        (lambda: true_ring((3, 2, 1), grading=2, height=0.3), 2),
    ],
)
def test_cells_thinner_than_the_gap(make, outer):
    first = make()
    domain = refined(first, 4, 0.7)
    assert np.hypot(*vertices(domain, "left").T[:2]) == pytest.approx(1, abs=1e-13)
    assert np.hypot(*vertices(domain, "right").T[:2]) == pytest.approx(outer, abs=1e-13)
    assert widest_gap(domain) < 0.6 * widest_gap(first)


def test_a_flat_cell_with_two_facets_on_a_hollow():
    """Its inner edge runs through the true hollow, and is shorter than the one on the wall."""
    wall = np.array([[-0.3, 0, 1], [0.3, 0, 1], [0, -0.25, 1], [0, 0.25, 1]])
    points = np.vstack([wall / np.linalg.norm(wall, axis=1, keepdims=True), [0, 0, 1.5]])
    cells, hollow = [[0, 1, 2, 3], [0, 2, 3, 4], [1, 2, 3, 4]], [[0, 1, 2], [0, 1, 3]]
    first = domain_from_arrays(WORLD, points, cells, [], [(1, "hollow", hollow)])
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(first.mesh, ("DG", 0)))
    function.x.array[:] = first.mesh.topology.original_cell_index == 0
    domain = refined(first.follow("hollow", sphere()), 5)
    assert np.linalg.norm(vertices(domain, "hollow"), axis=1) == pytest.approx(1, abs=1e-13)
    assert worst(domain) < 6 * worst(first)
    # Both ways of refining the one mesh carry its functions.
    for finer in (domain, fosls.refine(first)):
        touching = dolfinx.mesh.compute_incident_entities(
            finer.mesh.topology, finer.facets("hollow"), 2, 3
        )
        assert finer.carry(function).x.array[touching] == pytest.approx(1)


def test_a_shape_that_crosses_another_wall_folds_no_cell_and_warns():
    strip = fosls.rectangle((2, 1), (0, 0), (2, 0.1))
    domain = strip.follow("top", lambda x: (x[0], 0.1 - 0.3 * np.sin(np.pi * x[0]) ** 2))
    with pytest.warns(fosls.FoslsWarning, match="cannot follow"):
        domain = refined(domain, 1, bisections=7)
    assert widest_gap(domain) > 0.1


@pytest.mark.parametrize("dim", [2, 3])
def test_second_order_nodes_are_followed(dim):
    """A parabola is its own second-order shape."""

    def place(points):
        x = points[:, 0]
        return np.column_stack([points[:, :-1], points[:, -1] * (1 + 0.4 * x * (1 - x))])

    domain = refined(mapped(block(dim, 1), place, second_order=True), 5, 0.8)
    top = vertices(domain, "top")
    assert top[:, -1] == pytest.approx(1 + 0.4 * top[:, 0] * (1 - top[:, 0]), abs=1e-14)
    assert not vertices(domain, "bottom")[:, -1].any()
    assert np.isin(vertices(domain, ["left", "right"])[:, 0], (0, 1)).all()
    assert domain.has_gap


def test_straight_shapes_leave_no_gap():
    def rounded(points):
        return (points @ [[0.6, 0.8], [-0.8, 0.6]] / 3).astype(np.float32).astype(float)

    assert not mapped(block(2, 2), rounded, second_order=True).is_curved
    flat = fosls.rectangle(2).follow("top", lambda x: (x[0], 1.0))
    assert not fosls.refine(flat).has_gap


def test_a_curved_outline_in_a_flat_wall_is_a_gap():
    points, cells = (
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]],
        [[0, 1, 2, 4], [1, 2, 3, 4]],
    )
    curves = {"curved_edges": [[1, 2]], "curved_midpoints": [[0.6, 0.6, 0]]}
    domain = domain_from_arrays(WORLD, points, cells, [], [(1, "spot", [[0, 1, 2]])], **curves)
    assert widest_gap(domain) == pytest.approx(0.02**0.5)
    domain = refined(domain, 1, bisections=9)
    assert facet_measure(domain, "spot") == pytest.approx(0.5 + 0.4 / 3, rel=5e-3)
    assert measure(domain) == pytest.approx(1 / 3)


def test_extrusion_keeps_the_shape():
    domain = refined(fosls.extrude(true_ring((1, 2)), T=2.0, steps=1), 1, bisections=6)
    assert np.hypot(*vertices(domain, "right").T[1:]) == pytest.approx(2, abs=1e-14)
    assert (vertices(domain, "final")[:, 0] == 2).all()
    assert measure(domain) == pytest.approx(2 * 0.75 * np.pi, rel=0.01)


def test_a_marker_of_the_true_shape_keeps_its_facets():
    def inner(x):
        return np.isclose(np.hypot(x[0], x[1]), 1)

    domain = ring((2, 2)).follow(inner, cylinder())
    for _ in range(3):
        assert domain.facets(inner).tolist() == domain.facets("left").tolist()
        domain = fosls.refine(domain, bisections=2)


def test_vertices_off_the_shape_are_moved_with_a_warning():
    with pytest.warns(fosls.FoslsWarning, match="0.1 away"):
        domain = ball(2, 4).follow(None, sphere(1.1))
    assert widest_gap(domain) > 0.1
    assert np.hypot(*vertices(refined(domain, 1)).T) == pytest.approx(1.1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("part", "project", "message"),
    [
        ("left", 1.0, "a function that projects"),
        ("hole", cylinder(), "no facet has the tag"),
        (lambda x: x[0] < -1, cylinder(), "no facets"),
        (None, cylinder(), "away from the shape"),
        ("left", cylinder(1000), "position and units"),
        ("left", lambda x: x / np.linalg.norm(x), "written for one point"),
        ("left", lambda x: np.hypot(x[0], x[1]) - 1, "coordinates of each point"),
        ("left", lambda x: 1.01 * x, "where they are"),
        ("left", lambda x: x / (x[1] < 0.9), "NaN or infinity"),
        ("left", lambda x: x[7], "IndexError"),
    ],
)
def test_refused_shapes(part, project, message):
    with pytest.raises(fosls.InputError, match=message):
        ring((1, 4)).follow(part, project)
