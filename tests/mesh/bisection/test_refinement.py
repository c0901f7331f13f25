"""Invariants of newest vertex bisection, on unstructured meshes with random marks."""

import gc
import weakref

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mesh_checks import (
    WORLD,
    all_corners,
    cell_set,
    cells_at,
    corners,
    facet_measure,
    group_measures,
    locate,
    owned,
    random_marks,
    unstructured,
    volumes,
    worst_shape,
)

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays


def refine_randomly(domain, rounds, fraction=0.2):
    for seed in range(rounds):
        marks = random_marks(domain, fraction, seed)
        domain = fosls.refine(domain, marks, bisections=1 + (seed == 1))
    return domain


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dim", [2, 3])
def test_conforming_with_every_group_intact(dim, seed):
    """A hanging vertex would show as extra boundary."""
    domain = unstructured(dim, seed=seed)
    finer = refine_randomly(domain, 8 - dim)
    assert finer.num_cells > 5 * domain.num_cells
    assert group_measures(finer) == pytest.approx(group_measures(domain), rel=1e-12)
    assert finer.facet_names == {"wall": 0, "inner": 5}
    assert finer.cell_names == {"west": 1, "south": 7}


@pytest.mark.parametrize("bisections", [1, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_nested_and_marked_cells_are_bisected(dim, bisections):
    domain = refine_randomly(unstructured(dim), 1)
    marks = random_marks(domain, 0.1, seed=5)
    is_marked = np.concatenate(WORLD.allgather(np.isin(owned(domain), marks)))
    parents = all_corners(domain)
    children = all_corners(fosls.refine(domain, marks, bisections=bisections))
    parent, _ = locate(parents, children.mean(axis=1))
    for index, cell in enumerate(parents):
        assert locate(cell[None], children[parent == index].reshape(-1, dim))[1].min() > -1e-10
    halvings = np.log2(volumes(parents)[parent] / volumes(children))
    assert halvings == pytest.approx(np.round(halvings), abs=1e-8)
    assert halvings[is_marked[parent]].min() == pytest.approx(bisections)
    assert halvings.min() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_cells_and_their_numbers_do_not_depend_on_the_ranks(dim):
    expected = refine_randomly(unstructured(dim, MPI.COMM_SELF), 4)
    pair = WORLD.Split(WORLD.rank // 2)
    for comm in (WORLD, pair):
        domain = refine_randomly(unstructured(dim, comm), 4)
        assert np.array_equal(all_corners(domain), all_corners(expected))
        geometry = domain.mesh.geometry
        assert np.array_equal(expected.mesh.geometry.x[geometry.input_global_indices], geometry.x)
    pair.Free()


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
@pytest.mark.parallel
def test_a_mesh_partitioned_by_dolfinx_refines_as_in_serial(ghosts):
    mode = dolfinx.mesh.GhostMode[ghosts]
    parallel, serial = (
        fosls.Domain(dolfinx.mesh.create_unit_cube(comm, 3, 2, 2, ghost_mode=mode))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert cell_set(refine_randomly(parallel, 3)) == cell_set(refine_randomly(serial, 3))


@pytest.mark.parametrize("dim", [2, 3])
def test_d_uniform_bisections_halve_every_edge(dim):
    domain = unstructured(dim)
    finer = fosls.refine(domain, bisections=dim)
    domain.mesh.topology.create_entities(1)
    sizes = [domain.mesh.topology.index_map(k).size_global for k in (0, 1)]
    assert finer.num_cells == 2**dim * domain.num_cells
    assert finer.mesh.topology.index_map(0).size_global == sum(sizes)


@pytest.mark.parametrize("dim", [2, 3])
def test_shapes_repeat(dim):
    """Finitely many similarity classes: the worst shape stops growing after a few generations."""
    points = np.random.default_rng(1).random((dim + 1, dim))
    domain = domain_from_arrays(WORLD, points, [range(dim + 1)])
    shapes = [worst_shape(domain)]
    for _ in range(4):
        domain = fosls.refine(domain, bisections=dim)
        shapes.append(worst_shape(domain))
    assert shapes[3:] == pytest.approx([shapes[2]] * 2, rel=1e-9)
    assert max(shapes) < 4 * shapes[0]


@pytest.mark.parametrize(
    ("make", "rounds"),
    [pytest.param(fosls.l_shape, 33, marks=pytest.mark.parallel), (fosls.fichera, 21)],
)
def test_grading_to_a_corner_stays_local_regular_and_balanced(make, rounds):
    """Deep enough for keys of two words."""
    start = domain = make(1)
    counts = []
    for _ in range(rounds):
        domain = fosls.refine(domain, cells_at(domain, 0), bisections=start.dim)
        counts.append(domain.num_cells)
    assert volumes(all_corners(domain)).min() == pytest.approx(
        volumes(all_corners(start)).min() / 2 ** (start.dim * rounds), abs=0
    )
    assert len(set(np.diff(counts[5:]))) == 1
    assert worst_shape(domain) < 1.6 * worst_shape(start)
    assert max(WORLD.allgather(len(owned(domain)))) <= 1.05 * domain.num_cells / WORLD.size + 1
    assert group_measures(domain) == pytest.approx(group_measures(start))


@pytest.mark.parallel
def test_the_banks_of_a_slit_stay_apart():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    slit = domain_from_arrays(WORLD, points, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])
    assert facet_measure(fosls.refine(slit, bisections=5)) == pytest.approx(4 * 2**0.5 + 2)


@pytest.mark.parallel
def test_dolfinx_can_write_and_read_a_refined_mesh(tmp_path):
    domain, path = refine_randomly(unstructured(3), 1), WORLD.bcast(tmp_path / "mesh.xdmf")
    with dolfinx.io.XDMFFile(WORLD, path, "w") as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(domain.facet_tags, domain.mesh.geometry)
    with dolfinx.io.XDMFFile(WORLD, path, "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_connectivity(2, 3)
        copy = fosls.Domain(mesh, facet_tags=file.read_meshtags(mesh, "facet_tags"))
    assert cell_set(copy) == cell_set(domain)
    assert facet_measure(copy, 5) == pytest.approx(facet_measure(domain, "inner"))


@pytest.mark.parallel
def test_no_marks_change_nothing():
    domain = unstructured(2)
    assert cell_set(fosls.refine(domain, [])) == cell_set(domain)


def test_the_unit_of_length_does_not_matter():
    meshes = []
    for unit in (1.0, 1e-6 / 3):
        domain = fosls.box((3, 2, 2), upper=(unit, unit, unit))
        meshes.append(corners(fosls.refine(domain, bisections=2), None) / unit)
    centres = [np.concatenate(WORLD.allgather(mesh.mean(axis=1))).round(8) for mesh in meshes]
    assert set(map(tuple, centres[0])) == set(map(tuple, centres[1]))


@pytest.mark.parallel
def test_refuses_cells_that_double_precision_cannot_halve():
    domain = fosls.rectangle(1, (1e6, 1e6), (1e6 + 1, 1e6 + 1))
    with pytest.raises(fosls.MeshError, match="double precision"):
        for _ in range(20):
            domain = fosls.refine(domain, cells_at(domain, 1e6), bisections=4)
    assert 0 < volumes(all_corners(domain)).min() < 1e-12


@pytest.mark.parametrize(
    ("cells", "message"),
    [([10**6], "below"), ([-1], "below"), ([0.5], "integer"), ([True], "mask")],
)
@pytest.mark.parallel
def test_bad_marks_on_one_rank_raise_on_all(cells, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.refine(fosls.rectangle(2), cells if WORLD.rank == WORLD.size - 1 else [])


def test_a_refined_domain_keeps_no_coarser_mesh_alive():
    domain = fosls.refine(fosls.l_shape())
    coarser = weakref.ref(domain.mesh)
    gc.disable()
    try:
        domain = fosls.refine(domain)
        assert coarser() is None
    finally:
        gc.enable()
