"""Callables for one point are read rightly or refused; vectorised and UFL ones are accepted."""

import math

import numpy as np
import pytest
import ufl
from pde_oracle import Quadrature
from ufl.algorithms import expand_derivatives

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.vectorised import call_on_points
from dolfinx_fosls.problems.data import callables
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.data.evaluation import evaluate

pytestmark = pytest.mark.parallel
POINTS = np.random.default_rng(0).uniform(size=(40, 2))
ONE_POINT = r"(written|works) for one point.*axis=0"


def branches_after_ufl(x):
    wave = ufl.sin(x[1])
    return wave if x[0] == 0.25 else 0


MISREAD = {
    "norm": lambda x: np.linalg.norm(x),
    "norm as a factor": lambda x: x[0] / (1 + np.linalg.norm(x)),
    "small disc": lambda x: 2.0 if np.linalg.norm([x[0] - 0.3, x[1] - 0.3]) < 0.01 else 1.0,
    "equality": lambda x: 2 if x[1] == 1 else 1,
    "equality inside": lambda x: 2 if 4 * x[1] == 1 else 1,
    "inequality": lambda x: 2 if x[1] != 0.25 else 1,
    "membership": lambda x: 2 if x[0] in (0.25, 0.75) else 1,
    "truth": lambda x: 2 if x[0] - 0.25 else 1,
    "after ufl": branches_after_ufl,
    "threshold": lambda x: 2 if x[0] > 0.5 else 1,
    "max": lambda x: max(x[0], 0.5),
    "math": lambda x: math.cos(x[0]),
    "method": lambda x: x.sum(),
    "product": lambda x: np.prod(np.sin(np.pi * x)),
    "mean": lambda x: 2 + x[0] - np.mean(np.abs(np.sin(x))),
}


@pytest.mark.parametrize("function", MISREAD.values(), ids=MISREAD)
def test_code_for_one_point_is_refused_in_every_role(function):
    domain, left = fosls.rectangle(4), fosls.Dirichlet(0, on="left")
    roles = [{"f": function}, {"a": function}, {"bcs": [fosls.Dirichlet(function)]}]
    for role in [*roles, {"bcs": [left, fosls.Neumann(function, on="top")]}]:
        with pytest.raises(fosls.InputError, match=ONE_POINT):
            fosls.solve(fosls.Poisson(**role), domain)


@pytest.mark.parametrize(
    "marker",
    [
        lambda x: np.linalg.norm(x) < 0.3,
        lambda x: x.sum() > 1,
        lambda x: x[0] < 0.5 and x[1] < 0.5,
        lambda x: math.isclose(x[0], 0),
        lambda x: (x[0] < 0.9) & (np.linalg.norm(x) < 0.8),
    ],
)
def test_a_marker_for_one_point_is_refused(marker):
    domain = fosls.rectangle(4)
    for select in (domain.cells, domain.facets):
        with pytest.raises(fosls.InputError, match=ONE_POINT):
            select(marker)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sum(x**2),
        lambda x: np.dot(x, x),
        lambda x: len(x),
        lambda x: sum(x) / len(x),
        lambda x: x[0] ** 2 + abs(x[1]),
        lambda x: sum(c**2 for c in x),
    ],
)
def test_code_for_one_point_that_is_not_refused_is_right(function):
    try:
        expression = Context(fosls.rectangle(2), 1).data(function, "f")
    except fosls.InputError as error:
        assert "one point" in str(error)
    else:
        found = evaluate(expand_derivatives(expression), POINTS)
        assert found == pytest.approx([function(point) for point in POINTS])


def test_the_suggested_wrapper_works():
    def lid(x):
        return np.apply_along_axis(lambda p: 1.0 if p[1] == 1 else 0.0, 0, x[:2])

    u = fosls.solve(fosls.Poisson(bcs=[fosls.Dirichlet(lid)]), fosls.rectangle(8))["u"]
    x = u.function_space.tabulate_dof_coordinates()
    assert u.x.array[np.abs(x[:, :2] - 0.5).max(axis=1) < 1e-9] == pytest.approx(0.25, rel=0.05)


def test_vectorised_equality_is_not_traced():
    domain = fosls.rectangle(2)
    assert callables.as_symbolic(lambda x: x[1] + (x[0] == 0.25), domain) is None
    choice = lambda x: ufl.conditional(ufl.eq(x[0], 0.25), 1, ufl.sqrt(x[1]))  # noqa: E731
    assert callables.as_symbolic(choice, domain) is not None


@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_sound_code_passes_for_any_number_of_points(count):
    points = POINTS[:count]
    for function, expected in [
        (lambda x: np.array([1.0, 2.0]), [[1] * count, [2] * count]),
        (lambda x: (0, np.linalg.norm(x, axis=0)), [[0] * count, np.hypot(*points.T)]),
        (lambda x: np.sin(x[0].astype(np.float32)), np.sin(points[:, 0])),
        (lambda x: np.subtract(x[0], 1, out=x[0]), points[:, 0] - 1),
    ]:
        assert call_on_points(function, points, "f") == pytest.approx(np.array(expected))
    random = np.random.default_rng(1)
    assert call_on_points(lambda x: random.uniform(size=x.shape[1]), points, "f").shape == (count,)


def test_derivatives_of_vectors_with_constant_components():
    context = Context(fosls.box(1), 1)
    points = np.random.default_rng(0).uniform(size=(5, 3))
    _, y, z = points.T

    def vector(x):
        return ufl.as_vector([ufl.sin(x[1]) * x[2] ** 2, 0, -1])

    for function, expected in [
        (lambda x: ufl.curl(vector(x)), [0 * y, 2 * z * np.sin(y), -(z**2) * np.cos(y)]),
        (lambda x: ufl.curl(ufl.curl(vector(x)))[0], (z**2 - 2) * np.sin(y)),
        (lambda x: ufl.div(ufl.grad(vector(x))), [(2 - z**2) * np.sin(y), 0 * y, 0 * y]),
        (lambda x: ufl.div(ufl.as_vector([0, x[1] ** 2, 3])), 2 * y),
        (lambda x: ufl.nabla_grad(vector(x))[2, 0], 2 * z * np.sin(y)),
        (lambda x: ufl.curl(ufl.cross(ufl.as_vector([0, 0, 1]), x))[2], 2 + 0 * y),
    ]:
        expression = expand_derivatives(context.data(function, "f", (), (3,)))
        assert pytest.approx(np.array(expected)) == evaluate(expression, points).T


def test_the_derivative_of_a_constant_component_alone_is_explained():
    with pytest.raises(fosls.InputError, match=r"plain number.*grad\(u\)\[i, j\]"):
        Context(fosls.rectangle(1), 1).data(lambda x: ufl.as_vector([x[1], 0])[1].dx(0), "f")


def test_a_system_takes_the_curl_of_a_vector_with_a_zero_component():
    def residuals(domain, u):
        return [ufl.curl(ufl.as_vector([u, 0])) + 2, ufl.div(ufl.as_vector([u, 0]))]

    fields = {"u": fosls.H1(bcs=[fosls.Essential(0, on="bottom")])}
    solution = fosls.solve(fosls.System(fields, residuals), fosls.rectangle(2))
    rule = Quadrature(solution.domain, 1)
    assert rule.norm(rule.of(solution["u"]).value - rule.data(lambda x: 2 * x[1])) < 1e-12


def test_the_normal_is_refused_where_there_is_no_facet():
    domain = fosls.rectangle(2)
    normal = ufl.FacetNormal(domain.mesh)
    for role in [{"f": normal[0]}, {"a": 2 + normal[0]}, {"bcs": [fosls.Dirichlet(normal[0])]}]:
        with pytest.raises(fosls.InputError, match="cannot use the normal"):
            fosls.solve(fosls.Poisson(**role), domain)
