"""At length=1 with unit coefficients, each cell's indicator is the paper's functional there."""

from dataclasses import replace

import numpy as np
import pde_cases as cases
import pytest
import sympy as sp
from pde_oracle import Quadrature, X, numpy_code

import dolfinx_fosls as fosls

# Quadratic data is interpolated exactly. Sides of length 2 set length=1 apart from the default.
F, Z = numpy_code(1 + X[0] * X[1]), numpy_code(X[1] - X[0] ** 2)
UNITS = cases.Units(length=2, time=4)


def vector_data(dim, shift=0):
    return numpy_code([X[i] * X[0] - i + shift for i in range(dim)])


def solved(case, n=3, **changes):
    solution = case.solve(n, length=1, **changes)
    rule = Quadrature(solution.domain, 1)
    return solution, rule, [rule.of(function) for function in solution.fields.values()]


def assert_indicators(solution, rule, inside, ends=()):
    squares = rule.cell_squares(*inside)
    for end, *residuals in ends:
        np.add.at(squares, end.cells, end.cell_squares(*residuals))
    indicators = solution.indicators
    found = indicators.x.array[indicators.function_space.dofmap.list[rule.cells, 0]]
    np.testing.assert_allclose(found**2, squares, rtol=1e-9)
    assert solution.estimate == pytest.approx(np.sqrt(squares.sum()), rel=1e-10)


def poisson(u, sigma, f):
    return [f + sigma.div, u.grad - sigma.value]


def maxwell(u, sigma, f, c=0.25):
    return [sigma.curl + c * u.value - f, u.curl - sigma.value]


def stokes(u, sigma, p, f):
    return [f + sigma.div, sigma.value - 2 * u.strain + p.value[:, None, None] * np.eye(2), u.div]


def test_poisson():
    solution, rule, fields = solved(cases.poisson(2, UNITS), f=F)
    assert_indicators(solution, rule, poisson(*fields, rule.data(F)))


def test_helmholtz():
    solution, rule, (u, sigma) = solved(cases.helmholtz(2, UNITS), f=F, k=0.3)
    assert_indicators(solution, rule, poisson(u, sigma, rule.data(F) + 0.09 * u.value))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("form", ["energy", "compliance"])
def test_elasticity(form, dim):
    f = vector_data(dim)
    solution, rule, (u, sigma) = solved(cases.elasticity(dim, UNITS, lam=2.0), 2, f=f, form=form)
    identity = np.eye(dim).ravel()
    values, vectors = np.linalg.eigh(2 * np.eye(dim**2) + 2.0 * np.outer(identity, identity))

    def power(exponent, tensor):
        return tensor.reshape(-1, dim**2) @ (vectors * values**exponent) @ vectors.T

    if form == "energy":
        law = power(-0.5, sigma.value) - power(0.5, u.strain)
    else:
        law = np.sqrt(2) * (power(-1, sigma.value) - power(0, u.strain))
    assert_indicators(solution, rule, [rule.data(f) + sigma.div, law])


def test_maxwell():
    solution, rule, fields = solved(cases.maxwell(3, UNITS), 2, f=vector_data(3))
    assert_indicators(solution, rule, maxwell(*fields, rule.data(vector_data(3))))


def test_stokes():
    solution, rule, fields = solved(cases.stokes(2, UNITS, mixed=False), f=vector_data(2))
    assert_indicators(solution, rule, stokes(*fields, rule.data(vector_data(2))))


def test_parabolic_with_every_initial_facet():
    case = cases.parabolic(1, UNITS, mixed=False)
    solution, rule, (u, sigma) = solved(case, f=F, u0=Z, a=np.eye(1), b=[0.7], c=0.4)
    start = Quadrature(solution.domain, 1, time=0)
    balance = u.dt + sigma.div_x + 0.7 * u.grad_x[:, 0] + 0.4 * u.value - rule.data(F)
    initial = start.of(solution["u"]).value - start.data(Z)
    assert len(start.cells) == 3
    assert_indicators(solution, rule, [balance, sigma.value + u.grad_x], [(start, initial)])


@pytest.mark.parametrize("n", [1, 3])
def test_wave_with_every_initial_facet(n):
    """For n = 1 the only initial cell is a corner cell, with a lateral facet too."""
    g, sigma0 = vector_data(1), vector_data(1, 1)
    case = cases.wave(1, UNITS, mixed=False)
    solution, rule, (v, sigma) = solved(case, n, f=F, g=g, v0=Z, sigma0=sigma0, speed=1)
    start = Quadrature(solution.domain, 1, time=0)
    inside = [v.dt - sigma.div_x - rule.data(F), sigma.dt - v.grad_x - rule.data(g)]
    initial = [
        start.of(solution[name]).value - start.data(data)
        for name, data in (("v", Z), ("sigma", sigma0))
    ]
    assert_indicators(solution, rule, inside, [(start, *initial)])


@pytest.mark.parametrize(
    ("build", "dim", "operator", "f", "z"),
    [
        (cases.poisson_control, 2, poisson, F, Z),
        (cases.maxwell_control, 3, maxwell, vector_data(3), vector_data(3, 1)),
        (cases.stokes_control, 2, stokes, vector_data(2), vector_data(2, 1)),
    ],
    ids=["poisson", "maxwell", "stokes"],
)
def test_stationary_control(build, dim, operator, f, z):
    case = build(dim, UNITS)
    changes = {"state": replace(case.problem.state, f=f), "target": z, "regularization": 0.1}
    solution, rule, fields = solved(case, 2, **changes)
    state, adjoint = fields[: len(fields) // 2], fields[len(fields) // 2 :]
    control, misfit = -adjoint[0].value / 0.1, state[0].value - rule.data(z)
    residuals = [*operator(*state, rule.data(f) + control), *operator(*adjoint, misfit)]
    assert_indicators(solution, rule, residuals)
    np.testing.assert_allclose(rule.of(solution["control"]).value, control, atol=1e-12)
    assert solution.cost == pytest.approx(rule.norm(misfit, 0.1**0.5 * control) ** 2, rel=1e-10)


@pytest.mark.parametrize("initial_price", [None, 0.5])
def test_heat_control(initial_price):
    case = cases.heat_control(1, UNITS, mixed=False)
    state = replace(case.problem.state, f=F, u0=Z, a=np.eye(1), b=0, c=0)
    problem = fosls.OptimalControl(
        state, Z, 0.1, final_target=F, initial_regularization=initial_price
    )
    solution, rule, (u, sigma, p, psi) = solved(replace(case, problem=problem))
    start, end = (Quadrature(solution.domain, 1, time=time) for time in (0, 4))
    q, q0 = -p.value / 0.1, -start.of(solution["adjoint_u"]).value / (initial_price or np.inf)
    misfit, final_misfit = u.value - rule.data(Z), end.of(solution["u"]).value - end.data(F)
    inside = [
        sigma.value + u.grad_x,
        u.dt + sigma.div_x - rule.data(F) - q,
        psi.value - p.grad_x,
        -p.dt - psi.div_x - misfit,
    ]
    initial = start.of(solution["u"]).value - start.data(Z) - q0
    final = end.of(solution["adjoint_u"]).value - final_misfit
    assert_indicators(solution, rule, inside, [(start, initial), (end, final)])

    cost = rule.norm(misfit, 0.1**0.5 * q) ** 2 + end.norm(final_misfit) ** 2
    assert solution.cost == pytest.approx(cost + (initial_price or 0) * start.norm(q0) ** 2)
    assert ("initial_control" in solution) == bool(initial_price)
    if initial_price:
        np.testing.assert_allclose(start.of(solution["initial_control"]).value, q0, atol=1e-12)


@pytest.mark.parametrize(("c", "length"), [(1, 1), (1e-3, None), (1e4, None)])
def test_the_maxwell_estimate_equals_the_error(c, length):
    """The identity needs boundary values that the spaces hold exactly, as they do here."""
    u = [X[1] * (1 - X[1]), 0, 0]
    sigma = cases.curl(u)
    f = cases.vector(cases.curl(sigma) + c * sp.Matrix(u))
    bcs = [fosls.Dirichlet(0, on=["left", "right", "front", "back"])]
    solution = fosls.solve(fosls.Maxwell(f=f, c=c, bcs=bcs, length=length), fosls.box(2))
    rule = Quadrature(solution.domain, 1)
    du = rule.of(solution["u"]) - rule.exact(u)
    dsigma = rule.of(solution["sigma"]) - rule.exact(list(sigma))
    error = rule.norm(c**0.5 * du.value, du.curl, dsigma.value, dsigma.curl / c**0.5)
    assert error > 0.1
    assert solution.estimate == pytest.approx(error, rel=1e-10)
