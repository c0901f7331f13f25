"""Hanging nodes, folded cells and duplicate nodes, in files and in DOLFINx meshes alike."""

import warnings
from itertools import combinations

import basix.ufl
import dolfinx
import numpy as np
import pytest
from mesh_checks import WORLD, facet_measure, measure, unstructured
from pytest import approx
from scipy.spatial.transform import Rotation
from shaped_meshes import boxes, build, grid, shaken

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays
from dolfinx_fosls.mesh.cells.shapes import SIMPLICES
from dolfinx_fosls.mesh.cells.sides import lone_sides
from dolfinx_fosls.mesh.reading.cleaning import clean
from dolfinx_fosls.mesh.reading.raw import Block, RawMesh

HANGING = (
    np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [0.5, 1], [1, 1], [0.5, 0.5]]),
    np.array([[0, 1, 4], [0, 4, 3], [1, 2, 6], [2, 5, 6], [6, 5, 4]]),
)


def through_a_file(points, cells, facets=None, merge=None):
    dim = points.shape[1]
    tagged = [] if facets is None else [Block.of(SIMPLICES[dim - 1], facets, 1)]
    return build(points, [Block(dim, cells), *tagged], merge=merge)


def through_dolfinx(points, cells, facets=None, merge=None):
    given = domain_from_arrays(
        WORLD, points, cells, [], [] if facets is None else [(1, None, facets)]
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        domain = fosls.Domain(given.mesh, facet_tags=given.facet_tags, merge=merge)
    return domain, [str(warning.message) for warning in caught]


@pytest.fixture(params=[through_a_file, through_dolfinx])
def load(request):
    return request.param


def simplices(*divisions):
    points, cells = grid(*divisions)
    return points, clean(RawMesh(points, [boxes(cells)])).cells


def side_by_side(left, right, gap=0.0):
    """Two unit boxes that meet at x = 1, each with its own nodes."""
    (a, a_cells), (b, b_cells) = simplices(*left), simplices(*right)
    b[:, 0] += 1 + gap
    return np.vstack([a, b]), np.vstack([a_cells, b_cells + len(a)])


def joined(points, cells):
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    return points, numbers[cells]


def turned(points, scale=1.0):
    matrix = Rotation.from_rotvec([0, 0, 0.7] if points.shape[1] == 2 else [0.3, 0.5, 0.7])
    return scale * (3 + points @ matrix.as_matrix()[: points.shape[1], : points.shape[1]])


def cracked(dim, opening=0.0):
    """The unit box cut along y = 1/2 from x = 0 to 1/2, and the facets of both banks."""
    points, cells = simplices(*(4, 4, 2)[:dim])
    on_cut = (points[:, 1] == 0.5) & (points[:, 0] < 0.5)
    above = points[cells, 1].mean(axis=1, keepdims=True) > 0.5
    cells = cells + len(points) * (above & on_cut[cells])
    points = np.vstack([points, points])
    facets = cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)
    banks = facets[((points[facets, 1] == 0.5) & (points[facets, 0] <= 0.5)).all(axis=1)]
    points[len(on_cut) :, 1] += opening * (0.5 - points[len(on_cut) :, 0])
    return points, cells, banks


@pytest.mark.parallel
def test_a_hanging_node_is_located(load):
    (remark,) = load(*HANGING)[1]
    assert "hanging nodes (1 found, as at (0.5, 0.5))" in remark
    assert load(*HANGING, merge=True)[1] == [remark]
    assert load(*HANGING, merge=False)[1] == []


@pytest.mark.parametrize("shift", [-0.05, -1e-5, 1e-5, 0.05])
def test_a_hanging_node_that_follows_a_curve(load, shift):
    points = HANGING[0].copy()
    points[6, 0] += shift
    assert "hanging nodes (1 found" in load(points, HANGING[1])[1][0]


@pytest.mark.parametrize(
    ("left", "right", "count"),
    [((2, 2), (2, 4), 2), ((1, 2), (1, 3), 3), ((1, 1), (1, 64), 63), ((1, 2, 2), (1, 4, 4), 16)],
)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_hanging_nodes_at_any_angle_and_scale(load, left, right, count, scale):
    points, cells = joined(*side_by_side(left, right))
    (remark,) = load(turned(points, scale), cells)[1]
    assert f"hanging nodes ({count} found" in remark
    assert "hanging nodes" in load(turned(points, scale).astype("f4").astype(float), cells)[1][0]


def test_faces_cut_along_different_diagonals(load):
    points, cells = side_by_side((1, 1, 1), (1, 1, 1))
    points[8:, 1] = 1 - points[8:, 1]
    assert "do not match, as at hanging nodes (near (1, " in load(*joined(points, cells))[1][0]


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_duplicate_nodes_are_reported_and_merged(load, dim):
    points, cells = side_by_side((2,) * dim, (2,) * dim, gap=1e-9)
    (remark,) = load(points, cells)[1]
    assert f"duplicate nodes ({2 * 3 ** (dim - 1)} coincide with another, as at (1, 0" in remark
    for merge, boundary in (False, 4 * dim), (True, 4 * dim - 2):
        domain, remarks = load(points, cells, merge=merge)
        assert (facet_measure(domain), remarks) == (approx(boundary), [])


def test_merging_cells_that_share_no_node(load):
    points, cells = simplices(2, 2, 2)
    points = shaken(points[cells].reshape(-1, 3), 1e-4, np.random.default_rng(0))
    domain, remarks = load(points, np.arange(len(points)).reshape(-1, 4), merge=1e-3)
    assert (measure(domain), facet_measure(domain), remarks) == (approx(1), approx(6), [])


@pytest.mark.parametrize("merge", ["yes", -1.0, 0, np.nan])
def test_merge_is_checked(load, merge):
    with pytest.raises(fosls.InputError, match="merge must be"):
        load(*HANGING, merge=merge)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_slit_is_meant_if_it_has_a_group_of_its_own(load, dim):
    points, cells, banks = cracked(dim)
    assert load(points, cells, banks)[1] == []
    assert "duplicate nodes" in load(points, cells)[1][0]
    facets = cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)
    with_wall = np.vstack([banks, facets[(points[facets, 0] == 1).all(axis=1)]])
    assert "duplicate nodes" in load(points, cells, with_wall)[1][0]


def test_a_named_interface_between_unmerged_parts_is_no_slit(load):
    points, cells = side_by_side((1, 1), (1, 1))
    assert "duplicate nodes" in load(points, cells, np.array([[2, 3], [4, 5]]))[1][0]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("error")
def test_the_banks_of_a_slit_need_not_match(dim):
    domain = through_a_file(*cracked(dim))[0]
    for _ in range(4):
        domain = fosls.refine(domain, domain.cells(lambda x: (x[1] > 0.5) & (x[0] < 0.4)))
    assert fosls.Domain(domain.mesh, facet_tags=domain.facet_tags).num_cells == domain.num_cells


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_gaps_and_thin_bodies_raise_no_alarm(load, dim):
    points, cells = simplices(*(3, 1, 2)[:dim])
    wedge = points.copy()
    wedge[:, 1] *= 1e-4 * (points[:, 0] + 1e-3)
    for x, rows in [
        side_by_side((2,) * dim, (2,) * dim, gap=1e-5),
        side_by_side((2,) * dim, (3,) * dim, gap=1e-5),
        cracked(dim, opening=1e-4)[:2],
        (points * [1, 1e-8, 1][:dim], cells),
        (wedge, cells),
    ]:
        assert load(turned(x), rows)[1] == []
        assert facet_measure(load(x, rows, merge=True)[0]) == approx(
            facet_measure(load(x, rows)[0])
        )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("error")
def test_irregular_meshes_raise_no_alarm(dim):
    for seed in range(10):
        given = unstructured(dim, seed=seed)
        assert fosls.Domain(given.mesh).mesh is given.mesh


@pytest.mark.parametrize("dim", [2, 3])
def test_voxels_that_touch_at_corners_raise_no_alarm(dim):
    rng = np.random.default_rng(0)
    points, cells = grid(*(8,) * dim)
    assert build(shaken(points, 0.02, rng), [boxes(cells[rng.random(len(cells)) < 0.6])])[1] == []


def test_millions_of_nodes_do_not_overflow_the_keys():
    points, cells = simplices(2, 2, 2)
    many = np.zeros((2**22, 3))
    many[-len(points) :] = points
    sides = lone_sides(many, cells + len(many) - len(points))
    assert len(sides) == 48
    assert (np.ptp(many[sides[:, :3]], axis=1) == 0).any(axis=1).all()


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_folded_cells_are_refused(load, dim):
    points, cells = simplices(*(2,) * dim)
    points[(points == 0.5).all(axis=1)] = [1.2, 0.4, 0.3][:dim]
    with pytest.raises(fosls.MeshError, match=r"overlap: they are folded .* as at \("):
        load(points, cells)


@pytest.mark.parallel
def test_a_fold_between_two_ranks(load):
    points = np.array([[0, 0], [1, 0], [1, 1], [0.9, 0.1]])
    with pytest.raises(
        fosls.MeshError, match=r"folded across 1 of their edges, as at \(0.5, 0.5\)"
    ):
        load(points, np.array([[0, 1, 2], [0, 2, 3]]))


@pytest.mark.parallel
def test_ghost_cells_hide_nothing():
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    points, cells = joined(*side_by_side((4, 2), (4, 4)))
    mine = slice(None if WORLD.rank == 0 else 0)
    ghosted = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(WORLD, cells[mine], element, points[mine], ghosted)
    with pytest.warns(fosls.FoslsWarning, match=r"2 found, as at \(1, 0.25\), \(1, 0.75\)"):
        fosls.Domain(mesh)
