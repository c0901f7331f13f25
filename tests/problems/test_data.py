"""Every form of data means what it should, and numbers in it do not compile."""

import numpy as np
import pde_cases as cases
import pytest
import ufl
from dolfinx import fem
from pde_oracle import Quadrature

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Neumann
from dolfinx_fosls.problems.forms import compiler

parallel = pytest.mark.parallel
NO_SOURCE = cases.numpy_code(0)


def distance(solution, exact, name="u"):
    rule = Quadrature(solution.domain, solution.degree)
    return rule.norm(rule.of(solution[name]).value - rule.data(exact))


def interpolant(domain, code, degree=1):
    function = fem.Function(fem.functionspace(domain.mesh, ("P", degree)))
    function.interpolate(code)
    return function


@parallel
def test_all_forms_of_a_source_agree():
    domain = cases.two_materials()

    def estimate(f):
        return fosls.solve(fosls.Poisson(f=f), domain).estimate

    constant = [2, np.float32(2), np.array(2.0), fem.Constant(domain.mesh, 2.0), lambda x: 2]
    constant += [{"soft": 2, 2: 2.0}, {("soft", "hard"): 2}, lambda x: np.full(x.shape[1], 2.0)]
    np.testing.assert_allclose([estimate(f) for f in constant], estimate(2.0), rtol=1e-10)

    def ramp(x):
        return np.maximum(x[0] - 0.5, 0)

    ramps = [
        lambda x: ufl.max_value(x[0] - 0.5, 0),
        lambda x: (x[0] > 0.5) * (x[0] - 0.5),
        {"soft": 0, "hard": lambda x: np.sqrt(x[0] - 0.5) ** 2},
        interpolant(domain, ramp),
    ]
    np.testing.assert_allclose([estimate(f) for f in ramps], estimate(ramp), rtol=1e-10)


@parallel
def test_layered_materials_give_the_exact_piecewise_linear_solution():
    bcs = [Dirichlet({"left": 1.0}), Neumann(4.0, on="right")]
    for a in ({"soft": 2, "hard": 8}, lambda x: np.where(x[0] < 0.5, 2, 8)):
        solution = fosls.solve(fosls.Poisson(a=a, bcs=bcs), cases.two_materials())
        assert distance(solution, lambda x: np.minimum(1 + 2 * x[0], 1.75 + x[0] / 2)) < 1e-11
        assert solution.estimate < 1e-10


def test_layered_elastic_materials_under_tension():
    lam, mu = {"soft": 0, "hard": 0}, {"soft": 1, "hard": 4}
    bcs = [Dirichlet(0, on="left"), Neumann((2, 0), on="right")]
    solution = fosls.solve(fosls.Elasticity(f=0, lam=lam, mu=mu, bcs=bcs), cases.two_materials())
    assert distance(solution, lambda x: [np.minimum(x[0], 0.375 + x[0] / 4), 0 * x[0]]) < 1e-11


@parallel
def test_all_forms_of_boundary_data_hold_a_linear_solution_exactly():
    def u(x):
        return 1 + 2 * x[0] - 3 * x[1]

    def code(x):
        return u(np.asarray(x, float))

    def flux_by_side(x):
        return np.select([np.isclose(x[0], 1), np.isclose(x[1], 1)], [2, -3], np.nan)

    domain, natural = fosls.rectangle(3), ["right", "top"]
    values = [u, code, interpolant(domain, u), u]
    fluxes = [
        Neumann({"right": 2, 4: -3}),
        Neumann(flux_by_side, on=natural),
        Neumann((2, -3), on=natural),
        Neumann([2, lambda x: np.full(x.shape[1], -3)], on=lambda x: np.isclose(x.max(axis=0), 1)),
    ]
    for value, flux in zip(values, fluxes, strict=True):
        bcs = [Dirichlet(value, on=["left", 3]), flux]
        assert distance(fosls.solve(fosls.Poisson(bcs=bcs), domain), u) < 1e-12


def test_a_flux_that_blows_up_in_a_corner_keeps_its_total():
    bcs = [Dirichlet(0, on="left"), Neumann(lambda x: np.power(x[1], -1 / 3), on="right")]
    solution = fosls.solve(fosls.Poisson(bcs=bcs), fosls.rectangle(8))
    end = Quadrature(solution.domain, 1, time=1)
    assert end.dot(end.of(solution["sigma"]).value[:, 0], 1) == pytest.approx(1.5, rel=0.04)


def test_an_initial_value_may_jump_at_a_vertex():
    case = cases.parabolic(1, mixed=False)
    steps = [lambda x: 1.0 * np.less(x[1], 0.5), lambda x: 1.0 * np.less_equal(x[1], 0.5)]
    first, second = (case.solve(4, u0=step).estimate for step in steps)
    assert first == pytest.approx(second, rel=1e-12)


def test_a_jump_inside_cells_keeps_a_coefficient_positive():
    def a(x):
        return np.where(x[0] < 0.37, 1e-3, 1)

    solution = fosls.solve(fosls.Poisson(a=a, bcs=[Dirichlet(2)]), fosls.rectangle(4))
    assert distance(solution, lambda x: 2 + 0 * x[0]) < 1e-10


@parallel
def test_a_function_serves_as_data_on_refined_meshes():
    coarse = fosls.rectangle(2)
    finer, f = fosls.refine(coarse), interpolant(coarse, lambda x: 1 + x[0])
    found, expected = (
        fosls.solve(fosls.Poisson(f=data), finer).estimate
        for data in (f, interpolant(finer, lambda x: 1 + x[0]))
    )
    assert found == pytest.approx(expected, rel=1e-12)


def test_changing_numbers_compiles_nothing(monkeypatch):
    def solve(s, n):
        bcs = [Dirichlet(s, on="left"), Neumann(2 * s, on="top")]
        problem = fosls.Poisson(
            f=lambda x: s * ufl.sin(3 * s * x[0]), a=s, bcs=bcs, length=s, conservative=True
        )
        system = fosls.System({"u": fosls.H1()}, lambda domain, u: [s * u - 3 * s**2])
        domain = fosls.rectangle(n, upper=(s, s))
        return fosls.solve(problem, domain).estimate, fosls.solve(system, domain)["u"].x.array[0]

    def refuse(*arguments):
        raise AssertionError("a form was compiled")

    first = solve(2.0, 2)
    monkeypatch.setattr(compiler, "_build_collectively", refuse)
    for s in (0.3, 7, 1e3):
        estimate, u = solve(s, 3)
        assert estimate != first[0]
        assert u == pytest.approx(3 * s)


@parallel
def test_a_system_takes_regions_boundary_terms_and_all_spaces():
    """A Robin problem with the solution u = 1 + x; w and z copy parts of it."""

    def residuals(domain, u, sigma, w, z):
        normal = ufl.FacetNormal(domain.mesh)
        return [
            ufl.div(sigma),
            sigma - ufl.grad(u),
            (ufl.dot(sigma, normal) + u - 3, domain.ds("right")),
            w - ufl.grad(u),
            (z - 5, domain.dx("soft")),
            (z - sigma[0], domain.dx("hard")),
        ]

    fields = {
        "u": fosls.H1(bcs=[fosls.Essential(1, on="left")]),
        "sigma": fosls.Hdiv(bcs=[fosls.Essential(0, on=["bottom", "top"])]),
        "w": fosls.Hcurl(),
        "z": fosls.L2(),
    }
    solution = fosls.solve(fosls.System(fields, residuals), cases.two_materials())
    assert distance(solution, lambda x: 1 + x[0]) < 1e-11
    assert distance(solution, lambda x: [1 + 0 * x[0], 0 * x[0]], "w") < 1e-11
    assert distance(solution, lambda x: np.where(x[0] < 0.5, 5, 1), "z") < 1e-11
