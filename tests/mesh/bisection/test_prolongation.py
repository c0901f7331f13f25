"""`Domain.carry` against DOLFINx's own evaluation on both meshes."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from mesh_checks import WORLD, cells_at, corners, locate, owned, random_marks, unstructured

import dolfinx_fosls as fosls


def random_function(domain, element):
    space = dolfinx.fem.functionspace(domain.mesh, element)
    function = dolfinx.fem.Function(space, name="data")
    function.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(function.x.array))
    function.x.scatter_forward()
    return function


def evaluate(function, points, cells):
    """Values (n, components), of each part in turn for a mixed element."""
    if function.function_space.ufl_element().is_mixed:
        return np.hstack([evaluate(part.collapse(), points, cells) for part in function.split()])
    size = function.function_space.value_size
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return function.eval(padded, cells).reshape(-1, size) if len(cells) else np.empty((0, size))


def assert_same_function(coarse, domain, fine, finer):
    weights = np.random.default_rng(0).dirichlet(np.full(domain.dim + 1, 5.0))
    points = weights @ corners(finer)
    values = np.concatenate(WORLD.allgather(evaluate(fine, points, owned(finer))))
    points = np.concatenate(WORLD.allgather(points))
    cell, depth = locate(corners(domain), points) if len(owned(domain)) else (None, -np.inf)
    here = np.flatnonzero(depth > np.zeros(len(points)))
    assert WORLD.allreduce(len(here)) == finer.num_cells
    expected = evaluate(coarse, points[here], cell[here] if len(here) else here)
    error = WORLD.allreduce(np.abs(values[here] - expected).max(initial=0), MPI.MAX)
    assert error < 1e-11 * np.abs(values).max()


@pytest.fixture(scope="module", params=[2, 3])
def levels(request):
    """Lopsided marks, so that cells change ranks."""
    domains = [unstructured(request.param, size=8)]
    for seed in range(3):
        marks = random_marks(domains[-1], 0.4, seed)
        west = corners(domains[-1]).mean(axis=1)[marks, 0] < 0.4
        domains.append(fosls.refine(domains[-1], marks[west], bisections=1 + seed % 2))
    return domains


ELEMENTS = {
    **{
        f"{family}{degree}": lambda cell, f=family, k=degree: basix.ufl.element(f, cell, k)
        for family, degrees in [
            ("DG", (0, 2)),
            ("P", (1, 2, 4)),
            ("RT", (1, 2, 3)),
            ("N1curl", (1, 2, 3)),
            ("BDM", (1,)),
            ("N2curl", (2,)),
        ]
        for degree in degrees
    },
    "vector": lambda cell: basix.ufl.element("P", cell, 3, shape=(3,)),
    "matrix": lambda cell: basix.ufl.element("DG", cell, 1, shape=(2, 2)),
    "rows": lambda cell: basix.ufl.mixed_element([basix.ufl.element("RT", cell, 2)] * 2),
    "mixed": lambda cell: basix.ufl.mixed_element(
        [
            basix.ufl.element("P", cell, 2, shape=(2,)),
            basix.ufl.element("N1curl", cell, 2),
            basix.ufl.element("P", cell, 3),
        ]
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.parallel] * (name in ("DG0", "RT2", "mixed")))
        for name in ELEMENTS
    ],
)
def test_exact_from_the_parent_and_from_the_initial_mesh(levels, name):
    for domain in (levels[0], levels[2]):
        coarse = random_function(domain, ELEMENTS[name](domain.mesh.basix_cell()))
        fine = levels[3].carry(coarse)
        assert fine.function_space.mesh is levels[3].mesh
        assert fine.name == "data"
        assert_same_function(coarse, domain, fine, levels[3])


def test_a_part_of_a_mixed_or_blocked_function(levels):
    mixed = random_function(levels[0], ELEMENTS["mixed"](levels[0].mesh.basix_cell()))
    for part in (*mixed.split(), mixed.sub(0).sub(1)):
        assert_same_function(part.collapse(), levels[0], levels[1].carry(part), levels[1])


@pytest.mark.parallel
def test_from_a_ghosted_mesh_of_dolfinx_through_many_levels():
    domain = finer = fosls.Domain(dolfinx.mesh.create_unit_square(WORLD, 3, 3))
    coarse = random_function(domain, ("RT", 2))
    for _ in range(18):
        finer = fosls.refine(finer, cells_at(finer, 0), bisections=4)
    middle, finest = finer.carry(coarse), fosls.refine(finer)
    assert_same_function(coarse, domain, finest.carry(coarse), finest)
    assert_same_function(coarse, domain, finest.carry(middle), finest)


@pytest.mark.parallel
def test_with_fewer_cells_than_ranks():
    domain = fosls.rectangle(1)
    coarse = random_function(domain, ("N1curl", 1))
    for finer in (fosls.refine(domain, []), fosls.refine(domain, bisections=4)):
        assert_same_function(coarse, domain, finer.carry(coarse), finer)


def test_a_function_on_the_same_mesh_is_returned_as_it_is(levels):
    function = random_function(levels[1], ("P", 1))
    assert levels[1].carry(function) is function


@pytest.mark.parallel
def test_refuses_meshes_that_are_no_ancestors():
    domain = fosls.rectangle(2)
    left = fosls.refine(domain, cells_at(domain, 0), bisections=2)
    right = fosls.refine(domain, cells_at(domain, 1), bisections=2)
    others = [right, fosls.refine(left), fosls.rectangle(2, upper=(1, 2)), fosls.box(1)]
    for target, source in [(domain, left), *((left, other) for other in others)]:
        with pytest.raises(fosls.InputError, match="another mesh"):
            target.carry(random_function(source, ("P", 1)))


def test_refuses_spaces_that_are_not_nested(levels):
    cell = levels[0].mesh.basix_cell()
    for element in (("CR", 1), basix.ufl.quadrature_element(cell, degree=2)):
        with pytest.raises(fosls.UnsupportedError, match="no exact counterpart"):
            levels[1].carry(random_function(levels[0], element))
