"""Groups of edges and points, and the selection of entities of any dimension."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mesh_checks import WORLD, corners, measure, random_marks

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity import read_checkpoint
from dolfinx_fosls.mesh.arrays import domain_from_arrays

pytestmark = pytest.mark.parallel


def with_supports(dim):
    """The unit square or cube with two corners, and in 3D an edge and the diagonal, in groups."""
    mesh = (fosls.rectangle if dim == 2 else fosls.box)(2, comm=MPI.COMM_SELF).mesh
    points, cells = mesh.geometry.x[:, :dim], mesh.geometry.dofmaps[0]

    def path(*stops):
        rows = [np.flatnonzero((points == stop).all(axis=1))[0] for stop in stops]
        return np.column_stack([rows[:-1], rows[1:]])

    ends = path(0, 1)[0]
    spots = [(1, "origin", ends[:1]), (2, "ends", ends), (3, "unused", [len(points)])]
    lines = []
    if dim == 3:
        lines = [(1, "hinge", path(0, (0.5, 0, 0), (1, 0, 0))), (4, "rod", path(0, 0.5, 1))]
        lines.append((5, "no_edge", path(0, 1)))
    points = np.vstack([points, np.full(dim, 9.0)])
    return domain_from_arrays(WORLD, points, cells, edge_groups=lines, point_groups=spots)


def places(domain, on, **options):
    dim, vertices = domain.entities(on, **options)
    assert dim == 0
    return sorted(np.concatenate(WORLD.allgather(corners(domain, vertices, 0)[:, 0])).tolist())


def assert_supports(domain):
    assert domain.point_names == {"origin": 1, "ends": 2}
    assert places(domain, "origin") == places(domain, 1, dim=0) == [[0] * domain.dim]
    assert places(domain, ["origin", 2]) == [[0] * domain.dim, [1] * domain.dim]
    if domain.dim == 3:
        assert domain.edge_names == {"hinge": 1, "rod": 4}
        for name, length, marker in [
            ("hinge", 1, lambda x: x[1] + x[2] == 0),
            ("rod", 3**0.5, lambda x: np.ptp(x, axis=0) == 0),
        ]:
            dim, edges = domain.entities(name)
            assert dim == 1
            assert measure(domain, edges, 1) == pytest.approx(length)
            # The ghosts too, which are found here from coordinates alone.
            located = dolfinx.mesh.locate_entities(domain.mesh, 1, marker)
            assert edges.tolist() == domain.entities(marker)[1].tolist() == sorted(located)


@pytest.mark.parametrize("dim", [2, 3])
def test_groups_survive_refinement(dim):
    domain = with_supports(dim)
    for level in range(4):
        assert_supports(domain)
        domain = fosls.refine(domain, random_marks(domain, 0.3, level), bisections=1 + level % 2)
    assert_supports(domain)


@pytest.mark.parametrize("levels", [1, 3])
def test_groups_survive_a_checkpoint(tmp_path, levels):
    path = WORLD.bcast(tmp_path / "run.safetensors")
    fosls.adapt(fosls.Poisson(f=1.0), with_supports(3), max_levels=levels, checkpoint=path)
    assert_supports(fosls.refine(read_checkpoint(path).domain))


def test_extrusion_turns_points_into_edges():
    domain = fosls.extrude(with_supports(2), T=3.0, steps=2)
    dim, edges = domain.entities("ends")
    assert (dim, measure(domain, edges, 1)) == (1, pytest.approx(6))
    assert np.isin(corners(domain, edges, 1)[:, :, 1:].sum(axis=2), (0, 2)).all()


def test_a_marker_selects_the_highest_dimension():
    domain = fosls.box(2)
    for marker, dim, size in [
        (lambda x: x[0] == 0, 2, 1),
        (lambda x: x[0] == 0.5, 2, 1),
        (lambda x: x[0] + x[1] == 0, 1, 1),
    ]:
        found, entities = domain.entities(marker)
        assert (found, measure(domain, entities, found)) == (dim, pytest.approx(size))
    neighbours = places(domain, lambda x: np.isin(x[0], (0, 0.5)) & (x[1] + x[2] == 0))
    assert neighbours == [[0, 0, 0], [0.5, 0, 0]]
    assert len(places(domain, lambda x: x[0] == 0, dim=0)) == 9
    assert places(domain, lambda x: x[0] > 2, dim=0) == []


def test_refused_selections():
    domain = with_supports(3)
    for on, options, message in [
        ("unused", {}, r"'hinge' \(1\).*point tags are 'origin'"),
        ("origin", {"dim": 1}, "no edge has the tag"),
        (["origin", "rod"], {}, "both points and edges"),
        (1.5, {}, "selected by a name"),
        ("rod", {"dim": 3}, "from 0 to 2"),
    ]:
        with pytest.raises(fosls.InputError, match=message):
            domain.entities(on, **options)
