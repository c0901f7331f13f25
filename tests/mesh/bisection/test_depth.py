"""Meshes graded towards the origin down to cells of size 1e-30, whose keys take several words."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from mesh_checks import (
    WORLD,
    all_corners,
    cells_at,
    corners,
    facet_measure,
    measure,
    owned,
    volumes,
)

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity.checkpoint import read_checkpoint, write_checkpoint
from dolfinx_fosls.adaptivity.history import History

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module", params=[2, 3])
def levels(request):
    """The initial mesh, and those after each 10 halvings of the cells at the origin."""
    dim = request.param
    square, cube = fosls.rectangle(2, (-1, -1), (1, 1)), fosls.box(1)
    domains = [square if dim == 2 else cube]
    for _ in range(10):
        domain = domains[-1]
        for _ in range(10):
            domain = fosls.refine(domain, cells_at(domain, 0), bisections=dim)
        domains.append(domain)
    return domains


def centres(domain):
    """Points inside the owned cells, with three coordinates."""
    return np.pad(corners(domain).mean(axis=1), ((0, 0), (0, 3 - domain.dim)))


def interpolant(domain, family, degree, code):
    element = basix.ufl.element(family, domain.mesh.basix_cell(), degree)
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.interpolate(code)
    return function


def fields(domain):
    """Functions that the spaces hold exactly. They vary on every scale near the origin."""
    return {
        "u": interpolant(domain, "P", 2, lambda x: x[0] + 2 * x[1] + x[0] * x[1]),
        "sigma": interpolant(domain, "RT", 1, lambda x: x[: domain.dim]),
    }


def assert_exact(domain, evaluate, level=10):
    """To rounding on the scale of the cells of `level`, on which the fields were interpolated."""
    x = centres(domain)
    exact = np.column_stack([x[:, 0] + 2 * x[:, 1] + x[:, 0] * x[:, 1], x[:, : domain.dim]])
    errors = np.abs(evaluate(x) - exact).max(axis=1) / (np.linalg.norm(x, axis=1) + 1024.0**-level)
    assert np.max(WORLD.allgather(errors.max(initial=0))) < 1e-11


def by_dolfinx(functions, domain):
    return lambda x: np.hstack([f.eval(x, owned(domain)) for f in functions])


def test_the_mesh_stays_conforming_and_passes_the_checks(levels):
    first, last = levels[0], levels[-1]
    smallest = volumes(all_corners(last)).min() / volumes(all_corners(first)).min()
    assert smallest * 2.0 ** (100 * last.dim) == pytest.approx(1)
    assert measure(last) == pytest.approx(measure(first))
    # A hanging node, however small, would leave facets with one cell inside the domain.
    outer = corners(last, last.facets(), last.dim - 1)
    assert (outer[:, :, None] == last.bounding_box).all(axis=1).any(axis=(1, 2)).all()
    assert facet_measure(last) == pytest.approx(facet_measure(first))
    assert fosls.Domain(last.mesh).num_cells == last.num_cells


@pytest.mark.parametrize("start", [0, 3, 9])
def test_functions_are_carried_exactly(levels, start):
    last = levels[-1]
    assert_exact(
        last, by_dolfinx([last.carry(f) for f in fields(levels[start]).values()], last), start
    )


def test_a_flux_keeps_its_size_through_hundreds_of_bisections(levels):
    last, dim = levels[-1], levels[0].dim
    flux = interpolant(levels[0], "RT", 2, lambda x: 1 + x[:dim][::-1])
    found = by_dolfinx([last.carry(flux)], last)(centres(last))
    assert found == pytest.approx(1 + centres(last)[:, :dim][:, ::-1], abs=1e-11)


def test_a_checkpoint_keeps_mesh_fields_and_lineage(levels, tmp_path):
    last, path = levels[-1], WORLD.bcast(tmp_path) / "deep.safetensors"
    write_checkpoint(
        path,
        SimpleNamespace(domain=last, fields=fields(last), degree=2, conservative=False),
        History([]),
    )
    stored = read_checkpoint(path)
    assert np.array_equal(all_corners(stored.domain), all_corners(last))
    finer = fosls.refine(stored.domain, cells_at(stored.domain, 0))
    for source, level in [(stored.fields, 10), (fields(levels[8]), 8)]:
        assert_exact(finer, by_dolfinx([finer.carry(f) for f in source.values()], finer), level)


def test_the_network_is_right_at_every_depth(levels):
    last = levels[-1]
    number = interpolant(last, "DG", 0, lambda x: np.log(np.linalg.norm(x, axis=0)) + x[0] / x[1])
    functions = {**fields(last), "number": number}
    network = fosls.to_torch(functions)
    cells = owned(last)[:: last.num_cells // 400]
    x = centres(last)[cells]
    expected = np.hstack([f.eval(x, cells) for f in functions.values()])
    found = network(x[:, : last.dim]).detach().numpy()
    scale = np.linalg.norm(x, axis=1, keepdims=True)
    assert found[:, :-1] / scale == pytest.approx(expected[:, :-1] / scale, abs=1e-11)
    assert found[:, -1] == pytest.approx(expected[:, -1], rel=1e-12)
