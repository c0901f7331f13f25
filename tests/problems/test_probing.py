"""Probing finds what the mesh misses, and the NumPy evaluator agrees with compiled code."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pde_cases as cases
import pytest
import ufl
from dolfinx import fem
from mesh_checks import corners
from ufl.algorithms import expand_derivatives

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.data.evaluation import can_evaluate, evaluate
from dolfinx_fosls.problems.data.sampling import physical_points
from dolfinx_fosls.problems.forms import compiler

pytestmark = pytest.mark.parallel


def probed(domain, value, *shapes, degree=1, **options):
    context = Context(domain, degree)
    context.data(value, "f", *shapes)
    return context.probe(**options).get("f")


def total(domain, values):
    return domain.comm.allreduce(values.sum())


def gaussian(library, width, centre):
    return lambda x: library.exp(-sum((x[i] - c) ** 2 for i, c in enumerate(centre)) / 2 / width**2)


def test_the_evaluator_agrees_with_compiled_code():
    domain = fosls.rectangle(2)
    x, c = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, [[2.0, 0.5], [0.1, 3]])
    s, t = 0.1 + 0.7 * x[0], ufl.variable(x[1] + 0.2)
    names = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf"
    tests = [ufl.lt(s, t), ufl.Or(ufl.ge(s, 0.5), ufl.Not(ufl.gt(t, 0.5))), ufl.eq(s, s + t)]
    tests.append(ufl.And(ufl.le(s, 0.5), ufl.ne(s, t)))
    matrix = c + ufl.outer(x, ufl.perp(x)) + ufl.Identity(2)
    expression = ufl.as_vector(
        [
            *(getattr(ufl, name)(s) for name in names.split()),
            *(ufl.conditional(test, x, c * x)[1] for test in tests),
            *(ufl.atan2(s, t), ufl.min_value(s, t), ufl.max_value(s, t), abs(s - t), s**t),
            *(ufl.bessel_J(1, s), ufl.bessel_Y(0, t), ufl.diff(ufl.sin(t * t), t), 0),
            ufl.inner(ufl.inv(matrix), ufl.grad(matrix * x / t)),
            ufl.div(ufl.grad(ufl.exp(s * t))),
        ]
    )
    reference, cells = np.array([[0.2, 0.3], [0.6, 0.1]]), domain.cells()
    compiled = compiler.compile_expression(domain.mesh, expression, reference)
    expanded, points = expand_derivatives(expression), physical_points(domain, cells, reference)
    assert can_evaluate(expanded)
    found = evaluate(expanded, points.reshape(-1, 2))
    assert found.ravel() == pytest.approx(compiled.eval(domain.mesh, cells).ravel(), rel=1e-11)


@pytest.mark.parametrize("library", [ufl, np])
@pytest.mark.parametrize(("dim", "cells", "width"), [(2, 8, 0.002), (2, 1, 0.004), (3, 3, 0.02)])
def test_a_narrow_source_is_found_without_compiling(library, dim, cells, width, monkeypatch):
    monkeypatch.setattr(compiler, "_cache_folder", None)
    domain, centre = (fosls.rectangle, fosls.box)[dim - 2](cells), (0.53, 0.48, 0.41)[:dim]
    probe = probed(domain, gaussian(library, width, centre))
    exact = (np.pi * width**2) ** (dim / 2)
    assert total(domain, probe.size) == pytest.approx(exact, rel=0.25)
    assert 0.75 < total(domain, probe.unseen) / exact < 3  # More if a node lies on the peak.
    far = np.abs(corners(domain).mean(axis=1) - centre).max(axis=1) > 1 / cells
    assert probe.unseen[far].sum() < 1e-6 * exact
    assert not probe.on_facets


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_unseen_is_the_error_of_the_interpolant_that_the_forms_hold(degree):
    domain = fosls.rectangle(3)
    context = Context(domain, degree)
    held = context.data(lambda x: np.sin(7 * x[0] + 3 * x[1]), "f")
    x = ufl.SpatialCoordinate(domain.mesh)
    form = (held - ufl.sin(7 * x[0] + 3 * x[1])) ** 2 * ufl.dx(degree=16)
    (exact,) = compiler.integrate(domain.mesh, [form])
    assert total(domain, context.probe()["f"].unseen) == pytest.approx(exact, rel=0.02)


def test_only_data_that_quadrature_can_miss_has_an_entry():
    domain = cases.two_materials()
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    for value in [2.0, {"soft": 1, "hard": lambda x: x[0] ** 5}, function, ufl.sin(function)]:
        assert probed(domain, value) is None
    spike = probed(domain, lambda x: x[0] ** 200)
    assert total(domain, spike.size) == pytest.approx(1 / 401, rel=0.05)


def test_components_and_regions_add_up():
    domain = cases.two_materials()
    context = Context(domain, 1)
    root = lambda x: np.sqrt(x[0] - 0.5)  # noqa: E731
    context.data([{"soft": 2, "hard": root}, lambda x: ufl.sqrt(x[1])], "f", (2,))
    context.coefficient({"soft": lambda x: ufl.exp(x[1]), "hard": 3}, "a")
    probes, hard = context.probe(), corners(domain).mean(axis=1)[:, 0] > 0.5
    assert total(domain, probes["f"].size[~hard]) == pytest.approx(2 + 1 / 4, rel=1e-3)
    assert total(domain, probes["f"].size[hard]) == pytest.approx(1 / 8 + 1 / 4, rel=1e-3)
    assert total(domain, probes["a"].size) == pytest.approx((np.e**2 - 1) / 4 + 4.5, rel=1e-3)
    assert not probes["a"].unseen[hard].any()


@pytest.mark.parametrize(("dim", "width"), [(2, 1e-4), (3, 0.005)])
def test_facet_data_is_probed_on_its_facets(dim, width):
    domain = (fosls.rectangle, fosls.box)[dim - 2](2)
    context, spot = Context(domain, 1), gaussian(np, width, (0, 0.33, 0.11)[:dim])
    for value, on in [(spot, "left"), (spot, "left"), (lambda x: np.square(x[1]), "right")]:
        context.facet_data(value, "g", domain.facets(on))
    probe, exact = context.probe()["g"], (np.pi * width**2) ** ((dim - 1) / 2)
    right = corners(domain).mean(axis=1)[:, 0] > 0.5
    assert probe.on_facets
    assert total(domain, probe.unseen[~right]) == pytest.approx(exact, rel=0.1)
    assert total(domain, probe.size[right]) == pytest.approx(1 / 5, rel=1e-2)
    assert total(domain, probe.unseen[right]) < 1e-25


def test_small_cells_are_skipped_unless_asked_for():
    domain, one = fosls.rectangle(4), lambda x: np.ones(x.shape[1])
    assert not probed(domain, one, points=7 * 32).size.any()
    assert probed(domain, one, points=8 * 32).size == pytest.approx(1 / 32)
    assert probed(domain, one, points=1, every_cell=True).size == pytest.approx(1 / 32)


def test_singular_points_are_left_out():
    def holed(x):
        return np.where(
            np.hypot(x[0] - 1 / 3, x[1] - 2 / 3) * np.hypot(x[0] - 2 / 3, x[1] - 1 / 3) < 0.01,
            np.inf,
            1,
        )

    domain = fosls.rectangle(1)
    probe = probed(domain, holed, degree=2)  # The centroids are nodes.
    assert 0.99 < total(domain, probe.size) < 0.999
    assert total(domain, probe.unseen) < 1e-25


def test_a_failure_on_one_rank_reaches_all():
    def fragile(x):
        if (np.hypot(x[0], x[1]) < 0.01).any():
            raise KeyError("no table here")
        return np.sin(x[0])

    with pytest.raises(fosls.InputError, match=r"evaluating f.*no table here"):
        probed(fosls.rectangle(2), fragile)


def test_ranks_ghosts_and_vertex_orders_change_nothing():
    def gathered(domain):
        probe = probed(domain, gaussian(ufl, 0.03, (0.4, 0.7)), points=2**11)
        keys = corners(domain).mean(axis=1) @ [1, np.pi]
        found, keys = (np.concatenate(domain.comm.allgather(a)) for a in (probe.unseen, keys))
        return found[np.argsort(keys)]

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    turned = domain_from_arrays(
        MPI.COMM_SELF, mesh.geometry.x[:, :2], mesh.geometry.dofmaps[0][:, [2, 0, 1]]
    )
    ghosted = fosls.Domain(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4))
    assert gathered(ghosted) == pytest.approx(gathered(turned), rel=1e-9, abs=1e-30)
