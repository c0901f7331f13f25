"""Axisymmetric elasticity, with heat and springs, against exact solutions and shell theory."""

import functools

import numpy as np
import pytest
import sympy as sp
from pde_oracle import Quadrature, X, numpy_code

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Elasticity, Neumann, Pressure, Robin

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

SPRINGS = 3.0


@functools.cache
def warm_cylinder(lam):
    """A problem with mu = 1 on the unit square, and its u, sigma and hoop stress."""
    r, z = X[:2]
    stream = r**2 * sp.cos(r**2 + z) * sp.exp(z)
    u = (sp.Matrix([-stream.diff(z), stream.diff(r)]) / r).expand()
    u += sp.Matrix([r * z**2, sp.cos(r) * z]) / lam
    warmth = sp.cos(r) * sp.sin(z) / lam
    gradient, hoop_strain = u.jacobian([r, z]), sp.expand(u[0] / r)
    mean = sp.expand(lam * (gradient.trace() + hoop_strain)) - (3 * lam + 2) * warmth
    sigma, hoop = gradient + gradient.T + mean * sp.eye(2), 2 * hoop_strain + mean
    force = (r * sigma[:, 0]).diff(r) + r * sigma[:, 1].diff(z) - sp.Matrix([hoop, 0])
    bcs = [
        Robin(SPRINGS, numpy_code(list(u - sigma[:, 1] / SPRINGS)), on="bottom"),
        Neumann(numpy_code(sigma.tolist()), on=["top", "right"]),
    ]
    f, strain = numpy_code(list((-force / r).expand())), numpy_code(warmth)
    return (
        Elasticity(f, float(lam), 1.0, thermal_strain=strain, bcs=bcs, axisymmetric=True),
        u,
        sigma,
        hoop,
    )


def errors(solution, lam):
    """The relative one of u in the cells' energy, and the largest of the stresses on the axis."""
    _, u, sigma, hoop = warm_cylinder(lam)
    rule = Quadrature(solution.domain, 3)
    r, exact = rule.x[0], rule.exact(list(u))

    def energy(field):
        around = field.value[:, 0] / r
        volume = field.div + around
        squares = (
            2 * (field.strain**2).sum(axis=(1, 2)) + 2 * around**2 + min(float(lam), 4) * volume**2
        )
        return rule.norm(np.sqrt(r * squares))

    axis = np.outer([0, 1, 0], np.linspace(0.001, 0.999, 200))
    net = fosls.to_torch({name: solution[name] for name in ("sigma", "hoop_stress")})
    misfits = net(axis[:2].T).detach().numpy().T - numpy_code([*sigma, hoop])(axis)
    return np.array([energy(rule.of(solution["u"]) - exact) / energy(exact), np.abs(misfits).max()])


@pytest.mark.parametrize("lam", [sp.Rational(3, 2), 50_000])
def test_full_rates_up_to_the_axis_and_a_true_error_figure(lam):
    problem = warm_cylinder(lam)[0]
    coarse, fine = (fosls.solve(problem, fosls.rectangle(n), 2) for n in (8, 16))
    found = errors(fine, lam)
    assert (errors(coarse, lam) / found > 3.4).all()
    assert found[0] < 2.5e-3
    assert fine.relative_error == pytest.approx(found[0], rel=0.25)


@pytest.mark.parallel
def test_the_iteration_finds_the_same_fields():
    problem, domain = warm_cylinder(sp.Rational(3, 2))[0], fosls.rectangle(12)
    direct, iterated = (fosls.solve(problem, domain, 2, way) for way in ("direct", "iterative"))
    for name, function in direct.fields.items():
        np.testing.assert_allclose(iterated[name].x.array, function.x.array, atol=1e-3)
    assert 0 < iterated.iterations < 40


def test_the_loss_is_the_squared_estimate():
    problem, domain = warm_cylinder(sp.Rational(3, 2))[0], fosls.rectangle(3)
    solution, loss = fosls.solve(problem, domain, 2), fosls.LeastSquaresLoss(problem, domain, 2)
    assert loss(loss.from_solution(solution)).item() == pytest.approx(solution.estimate**2)


@pytest.mark.parametrize(("m", "MPa"), [(1.0, 1e6), (1e3, 1.0)])
def test_a_thin_tube_bends_at_its_clamp_as_a_shell_does(m, MPa):
    radius, wall, young, nu = m, 1e-3 * m, 200e3 * MPa, 0.3
    reach = (radius * wall) ** 0.5 / (3 - 3 * nu**2) ** 0.25
    tube = fosls.rectangle((1, 60), (radius, 0), (radius + wall, 10 * reach))
    bcs = [Dirichlet(0.0, on="bottom"), Pressure(0.1 * MPa, on="left")]
    solution = fosls.solve(Elasticity(E=young, nu=nu, bcs=bcs, axisymmetric=True), tube, 2)
    s = np.linspace(0, 10, 23)
    points = np.column_stack([radius + wall / 2 + 0 * s, reach * s])
    found = fosls.to_torch(solution["u"])(points)[:, 0].detach().numpy() * young / radius
    wanted = 100 * MPa * (1 - np.exp(-s) * (np.cos(s) + np.sin(s)))
    np.testing.assert_allclose(found, wanted, atol=MPa)
    hoop = fosls.to_torch(solution["hoop_stress"])(points[-1]).item()
    assert hoop == pytest.approx(100 * MPa, rel=1e-3)
