"""Selecting cells and facets, and what a Domain refuses."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import GhostMode
from mesh_checks import WORLD, facet_measure, measure

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh import as_domain
from dolfinx_fosls.mesh.arrays import domain_from_arrays

pytestmark = pytest.mark.parallel

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [7, 7]], [[0, 1, 2], [0, 2, 3]]


def tags_on_owners(mesh, dim, markers):
    """Tags that leave out the ghosts, as a user's often do."""
    mesh.topology.create_entities(dim)
    values = np.zeros(mesh.topology.index_map(dim).size_local, np.int32)
    for value, marker in markers.items():
        found = dolfinx.mesh.locate_entities(mesh, dim, marker)
        values[found[found < len(values)]] = value
    tagged = np.flatnonzero(values).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, tagged, values[tagged])


def west(x):
    return x[0] < 0.5 + 1e-9


def floor(x):
    return np.isclose(x[1], 0)


def middle(x):
    return np.isclose(x[0], 0.5)


@pytest.fixture(scope="module", params=[GhostMode.none, GhostMode.shared_facet])
def domain(request):
    mesh = dolfinx.mesh.create_unit_square(WORLD, 6, 6, ghost_mode=request.param)
    return fosls.Domain(
        mesh,
        tags_on_owners(mesh, 2, {3: west}),
        tags_on_owners(mesh, 1, {1: floor, 8: middle}),
        {"west": 3},
        {"floor": 1, "middle": 8, "unused": 9},
    )


def test_selections_include_ghosts(domain):
    for region in ("west", 3, np.int64(3), ["west"], west, lambda x: x[0] < 0.5):
        cells = domain.cells(region)
        assert cells.dtype == np.int32
        assert np.array_equal(cells, dolfinx.mesh.locate_entities(domain.mesh, 2, west))
    for on, marker in [
        ("floor", floor),
        (floor, floor),
        (8, middle),
        (["middle", floor, 1], lambda x: floor(x) | middle(x)),
        (None, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499),
    ]:
        centres = dolfinx.mesh.compute_midpoints(
            domain.mesh, 1, dolfinx.mesh.locate_entities(domain.mesh, 1, lambda x: x[0] < 2)
        )
        assert np.array_equal(domain.facets(on), np.flatnonzero(marker(centres.T)))


def test_a_marker_selects_no_inner_facets(domain):
    assert len(domain.facets(middle)) == 0


def test_global_attributes(domain):
    assert (domain.dim, domain.num_cells) == (2, 72)
    assert domain.bounding_box.tolist() == [[0, 0], [1, 1]]
    assert (domain.cell_numbers, domain.facet_numbers) == ([3], [1, 8])
    assert [domain.has_facet_group(key) for key in ("floor", 8, "unused", "west")] == [1, 1, 0, 0]
    assert as_domain(domain) is domain


def test_measures(domain):
    def size(measure):
        return WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * measure)))

    assert [size(domain.dx("west")), size(domain.ds("floor"))] == pytest.approx([0.5, 1])
    with pytest.raises(fosls.InputError, match="inner facets"):
        domain.ds("middle")


def test_tags_of_a_users_mesh_survive_refinement(domain):
    finer = fosls.refine(domain, domain.cells("west"), bisections=3)
    assert measure(finer, finer.cells("west")) == pytest.approx(0.5)
    assert [facet_measure(finer, on) for on in ("floor", "middle")] == pytest.approx([1, 1])


@pytest.mark.parametrize("label", ["flor", 2, "unused", ["floor", "roof"]])
def test_an_unknown_tag_lists_the_known_ones(domain, label):
    with pytest.raises(fosls.InputError, match=r"'floor' \(1\), 'middle' \(8\)"):
        domain.facets(label)


def test_bad_selectors(domain):
    def fails_on_one_rank(x):
        return x[0] > 1 / (WORLD.rank != WORLD.size - 1)

    for selector, message in [
        (fails_on_one_rank, "ZeroDivisionError"),
        (lambda x: x > 0, "one Boolean per point"),
        (lambda x: x[0] - 0.3, "one Boolean per point"),
        (True, "selected by"),
        (1.5, "selected by"),
    ]:
        with pytest.raises(fosls.InputError, match=message):
            domain.cells(selector)


def test_refining_warns_of_a_marker_that_holds_at_vertices_only():
    domain = fosls.rectangle(1, (-1, -1), (1, 1))
    assert facet_measure(domain, lambda x: np.isclose(x[0] ** 2 + x[1] ** 2, 2)) == 8
    with pytest.warns(fosls.FoslsWarning, match="curved boundary"):
        fosls.refine(domain)


def test_overlapping_groups_with_fewer_cells_than_ranks():
    regions = [(1, "all", [0, 1]), (2, None, [1])]
    parts = [(1, "a", [[1, 0], [2, 0]]), (5, "b", [[0, 1]]), (5, "b", [[1, 2]])]
    domain = domain_from_arrays(WORLD, *SQUARE, regions, parts)
    assert domain.bounding_box.tolist() == [[0, 0], [1, 1]]
    assert [measure(domain, domain.cells(key)) for key in ("all", 2)] == pytest.approx([1, 0.5])
    lengths = [facet_measure(domain, key) for key in ("a", 5, ["a", "b"])]
    assert lengths == pytest.approx([1 + 2**0.5, 2, 2 + 2**0.5])
    with pytest.raises(fosls.InputError, match="no facet has the tag 6"):
        domain.facets(6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*SQUARE, [], [(1, "a", [[1, 3]])]), "no cell's facet"),
        ((*SQUARE, [(1, "a", [2])]), "does not have"),
        ((*SQUARE, [(1, "a", [0]), (2, "a", [1])]), "both 1 and 2"),
        ((SQUARE[0], [[0, 1, 5]]), "does not have"),
        ((SQUARE[0], [[0, 1, 2], [0, 2, 4]]), "degenerate"),
        (([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]]), "NaN"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(fosls.MeshError, match=message):
        domain_from_arrays(WORLD, *arguments)


def one_triangle(points, degree=1):
    points = np.array(points, float)
    element = basix.ufl.element("P", "triangle", degree, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, [range(len(points))], element, points)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dolfinx.mesh.create_unit_interval(WORLD, 9), "1D"),
        (lambda: dolfinx.mesh.create_unit_square(WORLD, 3, 3, dtype=np.float32), "float32"),
        (lambda: one_triangle(np.eye(3)), "manifold"),
        (lambda: one_triangle([[0, 0], [2, 0], [0, 2], [1.2, 1], [0, 1], [1, 0]], 2), "curved"),
        (lambda: "part.msh", "read_mesh"),
    ],
)
def test_refused_meshes(make, message):
    with pytest.raises(fosls.InputError, match=message):
        as_domain(make())


def test_refused_tags(domain):
    for arguments, message in [
        ((domain.mesh, domain.facet_tags), "dimension 2"),
        ((fosls.rectangle().mesh, domain.cell_tags), "another mesh"),
        ((domain.mesh, None, None, {"west": 3}), "needs cell_tags"),
        ((domain.mesh, domain.cell_tags, None, {3: "west"}), "names to tag numbers"),
    ]:
        with pytest.raises(fosls.InputError, match=message):
            fosls.Domain(*arguments)
