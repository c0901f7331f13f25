"""Moving vertices: the gradient, what keeps its shape, and what training gains."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
from training_cases import MIXED, PLAIN, two_materials

import dolfinx_fosls as fosls
from dolfinx_fosls.translate.mesh_motion.directions import admissible_directions


def volumes(points, cells):
    corners = np.asarray(points)[cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def geometry(domain):
    return domain.mesh.geometry.x[:, : domain.dim], domain.mesh.geometry.dofmaps[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("problem", "n", "tolerance"), [(two_materials(), 4, 1e-6), (MIXED, 4, 1e-3), (PLAIN, 1, 0)]
)
def test_the_gradient_matches_differences_of_solves(problem, n, tolerance):
    """MIXED has a sampled source, whose slope is only that of its interpolant."""
    loss = fosls.VertexLoss(problem, fosls.rectangle(n))
    torch.manual_seed(0)
    vertices = (loss.vertices + 0.02 * torch.randn_like(loss.vertices)).requires_grad_()
    direction = 1e-5 * torch.randn_like(vertices)
    value = loss(vertices)
    (3 * value).backward()
    ahead, behind = (loss.solution(vertices + s * direction).estimate ** 2 for s in (1, -1))
    assert value.item() == pytest.approx((ahead + behind) / 2, rel=1e-6)
    slope = (vertices.grad * direction).sum().item() / 3
    assert slope == pytest.approx((ahead - behind) / 2, rel=tolerance, abs=1e-15)


def freedom(problem, domain):
    """The number of directions that each vertex may take, by its position."""
    loss = fosls.VertexLoss(problem, domain)
    counts = loss._mesh.directions.power(2).sum(axis=1).reshape(-1, domain.dim).sum(axis=1)
    return dict(zip(map(tuple, loss.vertices.tolist()), counts.round(), strict=True))


@pytest.mark.parallel
def test_corners_interfaces_and_ends_of_conditions_hold_their_vertices():
    found = freedom(two_materials(), fosls.rectangle(4))
    assert all(n == 2 - (x in (0, 0.5, 1)) - (y in (0, 1)) for (x, y), n in found.items())

    found = freedom(MIXED, fosls.rectangle(4))  # Values that vary, and a flux, hold their sides.
    assert [found[point] for point in [(0, 0.5), (0.5, 1), (1, 0.5), (0.5, 0)]] == [0, 0, 1, 1]

    patch = fosls.Dirichlet(0.0, on=lambda x: (x[2] == 0) & (x[0] < 0.51))
    found = freedom(fosls.Poisson(f=1.0, bcs=[patch]), fosls.box(2))
    for (x, y, z), n in found.items():
        assert n == 3 - sum(s in (0, 1) for s in (x, y, z)) - (x == 0.5 and z == 0)


def test_a_tagged_inner_segment_keeps_its_line_and_its_ends():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    facets = dolfinx.mesh.locate_entities(
        mesh, 1, lambda x: (x[1] == 0.5) & (abs(x[0] - 0.5) < 0.3)
    )
    tags = dolfinx.mesh.meshtags(mesh, 1, facets, 0)
    found = freedom(PLAIN, fosls.Domain(mesh, facet_tags=tags))
    assert [found[x, 0.5] for x in (0.25, 0.5, 0.75)] == [0, 1, 0]
    assert found[0.5, 0.25] == 2


def test_the_tip_of_a_slit_stays():
    points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]], dtype=float)
    cells = np.array([[0, i, i + 1] for i in range(1, 5)])
    none = np.zeros(cells.shape, dtype=int)
    assert admissible_directions(points, cells, none[:, 0], none, none > 0).shape == (12, 0)


@pytest.mark.parallel
def test_training_keeps_regions_and_orientation_and_gives_the_serial_answer():
    domain, problem = fosls.rectangle(4), two_materials(a=50.0)
    before, cells = (array.copy() for array in geometry(domain))
    run = fosls.train_vertices(problem, domain, steps=5)
    after, same_cells = geometry(run.solution.domain)
    np.testing.assert_array_equal(geometry(domain)[0], before)
    np.testing.assert_array_equal(same_cells, cells)
    assert (volumes(after, cells) / volumes(before, cells) > 0).all()
    for axis, level in [(0, 0), (0, 0.5), (0, 1), (1, 0), (1, 1)]:
        np.testing.assert_allclose(after[before[:, axis] == level, axis], level, atol=1e-15)
    np.testing.assert_array_equal(run.solution.domain.facets("top"), domain.facets("top"))

    assert (np.diff(run.estimates) < 0).all() and len(run.estimates) == 6
    assert run.estimates[0] == pytest.approx(fosls.solve(problem, domain).estimate)
    assert run.estimates[-1] == pytest.approx(run.solution.estimate)
    alone = fosls.train_vertices(problem, fosls.rectangle(4, comm=MPI.COMM_SELF), steps=5)
    assert run.estimates == pytest.approx(alone.estimates, rel=1e-8)


def test_a_sheared_cube_keeps_its_volume():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    shear = np.array([[1, 0.3, 0.1], [0, 1, 0.4], [0.2, 0, 1]])
    mesh.geometry.x[:] = mesh.geometry.x @ shear
    run = fosls.train_vertices(PLAIN, mesh, steps=3)
    assert run.estimates[-1] < 0.99 * run.estimates[0]
    total = abs(volumes(*geometry(run.solution.domain))).sum() / 6
    assert total == pytest.approx(np.linalg.det(shear), rel=1e-13)


def test_data_that_hides_between_quadrature_points_gives_a_warning():
    spike = fosls.Poisson(f=lambda x: 1 + 1e3 * np.exp(-x[0] / 0.01), bcs=MIXED.bcs)
    with pytest.warns(fosls.FoslsWarning, match="finer quadrature"):
        fosls.train_vertices(spike, fosls.rectangle(2, comm=MPI.COMM_SELF), steps=2)


@pytest.mark.parallel
def test_bad_input_is_named():
    domain = fosls.rectangle(2)
    loss = fosls.VertexLoss(PLAIN, domain)
    with pytest.raises(fosls.MeshError, match="invert"):
        loss(loss.vertices + 0.7)
    with pytest.raises(fosls.InputError, match="of shape"):
        loss(loss.vertices[1:])
    with pytest.raises(fosls.InputError, match="steps"):
        fosls.train_vertices(PLAIN, domain, steps=-1)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    with pytest.raises(fosls.UnsupportedError, match="tied to the mesh"):
        fosls.train_vertices(fosls.Poisson(f=source), domain)
