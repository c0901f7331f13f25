"""On round bodies, the reported error against the true one, and the rates of straight cells.

The conditions are constants, so nothing but the mesh tells the solver where the wall is.
"""

import numpy as np
import pytest
import ufl
from curved_cases import ball, sphere, true_error, true_ring
from dolfinx import fem
from scipy.special import j0

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Neumann
from dolfinx_fosls.adaptivity import adapt_levels


def radius(x):
    return ufl.sqrt(ufl.dot(x, x))


def round_source(dim, **options):
    domain = ball(dim, **options)
    domain = domain if domain.is_curved else domain.follow(None, sphere())
    return fosls.Poisson(f=2.0 * dim), domain, lambda x: 1 - ufl.dot(x, x)


def heated_ring():
    """The outer wall bears no energy, so only the source that its gap lacks counts."""
    problem = fosls.Poisson(f=1.0, bcs=[Dirichlet(0.0, on="left")])
    return problem, true_ring((2, 3)), lambda x: 2 * ufl.ln(radius(x)) - ufl.dot(x, x) / 4


def ring_with_flux():
    problem = fosls.Poisson(bcs=[Dirichlet(0.0, on="left"), Neumann(0.5, on="right")])
    return problem, true_ring((2, 3)), lambda x: ufl.ln(radius(x))


def coated_wire():
    regions = {
        "core": lambda x: np.abs(x).max(axis=0) < 0.5,
        "coat": lambda x: np.abs(x).max(axis=0) > 0.5,
    }
    domain = ball(2, 4, regions=regions).follow(None, sphere()).follow("core", sphere(0.5))
    problem = fosls.Poisson(f={"core": 4.0, "coat": 0.0}, a={"core": 1.0, "coat": 0.01})
    # Continued beyond the interface in each region, as the solution's own cells are.
    inside = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    inside.x.array[domain.cells("core")] = 1
    return problem, domain, inside


def pressed_pipe():
    """Lame's solution in plane stress, for a steel pipe in SI units."""
    E, nu, inner, outer, pressure = 210e9, 0.3, 0.01, 0.02, 1e7
    bcs = [fosls.Pressure(pressure, on="left"), fosls.Slip(on=["top", "bottom"])]
    problem = fosls.Elasticity(f=0.0, E=E, nu=nu, plane="stress", bcs=bcs)

    def exact(x):
        stretch = 1 - nu + (1 + nu) * outer**2 / ufl.dot(x, x)
        return pressure * inner**2 / (outer**2 - inner**2) / E * stretch * x

    def energy(u):
        return [ufl.sym(ufl.grad(u)), (nu / (1 - nu)) ** 0.5 * ufl.div(u)]

    return problem, true_ring((2, 3), inner, outer), exact, energy


def drum():
    """1.7% above the third round resonance."""
    k = 8.8
    return (
        fosls.Helmholtz(f=1.0, k=k),
        ball(2, 8).follow(None, sphere()),
        lambda x: (ufl.bessel_J(0, k * radius(x)) / j0(k) - 1) / k**2,
        lambda u: [ufl.grad(u), k * u],
    )


def errors(case, degree, max_dofs):
    """Unknowns, true and reported error of each level."""
    problem, domain, *truth = case
    with pytest.warns(fosls.FoslsWarning):
        levels = adapt_levels(problem, domain, degree, accuracy=1e-9, max_dofs=max_dofs)
        return np.array([(s.num_dofs, true_error(s, *truth), s.relative_error) for s in levels]).T


@pytest.mark.parametrize(
    ("make", "degree", "max_dofs", "rate"),
    [
        pytest.param(lambda: round_source(2), 1, 4000, 1 / 2, id="disc 1"),
        # Cells crowd at the wall, which lifts the rate above the 3/4 of uniform meshes.
        pytest.param(lambda: round_source(2), 2, 8000, 1, id="disc 2", marks=pytest.mark.parallel),
        pytest.param(lambda: round_source(2, n=8, second_order=True), 2, 8000, 1, id="file"),
        pytest.param(lambda: round_source(3), 1, 30000, 1 / 3, id="ball 1"),
        pytest.param(lambda: round_source(3), 2, 60000, 1 / 2, id="ball 2"),
        pytest.param(heated_ring, 2, 6000, 1, id="heated ring"),
        pytest.param(ring_with_flux, 2, 6000, 1, id="flux"),
        pytest.param(pressed_pipe, 2, 10000, 0.9, id="pipe"),
        pytest.param(drum, 3, 12000, 1, id="drum"),
    ],
)
def test_the_reported_error_is_the_true_one(make, degree, max_dofs, rate):
    dofs, true, reported = errors(make(), degree, max_dofs)
    ratios = (reported / true)[true < 0.3]
    found = -np.polyfit(np.log(dofs[-4:]), np.log(true[-4:]), 1)[0]
    assert ratios.min() > 0.8
    assert ratios.max() < 2.5
    assert found > 0.85 * rate


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (2, 1.5)])
def test_rates_under_uniform_refinement(degree, order):
    problem, domain, exact = round_source(2)
    coarse = fosls.refine(domain, bisections=5)
    meshes = coarse, fosls.refine(coarse, bisections=2)
    before, after = (true_error(fosls.solve(problem, mesh, degree), exact) for mesh in meshes)
    assert np.log2(before / after) == pytest.approx(order, abs=0.12)


def test_a_curved_interface():
    problem, domain, inside = coated_wire()
    solution = fosls.adapt(problem, domain, 2, accuracy=0.005).solution
    inside = solution.domain.carry(inside)

    def exact(x):
        core = 50 * np.log(2) + 0.25 - ufl.dot(x, x)
        return ufl.conditional(inside > 0.5, core, -50 * ufl.ln(radius(x)))

    true = true_error(solution, exact, lambda u: [ufl.sqrt(0.01 + 0.99 * inside) * ufl.grad(u)])
    assert 0.9 < solution.relative_error / true < 2.5


def test_a_quantity_is_that_of_the_true_disc_and_not_guaranteed():
    problem, domain, _ = round_source(2)
    quantity = fosls.adapt(problem, domain, 2, goal=fosls.Mean("u"), accuracy=2e-3).quantity
    assert not quantity.guaranteed
    assert abs(quantity.value - 0.5) < quantity.error < 1e-3


def test_a_system_refines_a_gap_that_its_residuals_do_not_see():
    def residuals(domain, u, sigma):
        return [ufl.div(sigma), sigma - ufl.grad(u)]

    fields = {"u": fosls.H1(bcs=[fosls.Essential(lambda x: x[0])]), "sigma": fosls.Hdiv()}
    domain = round_source(2)[1]
    run = fosls.adapt(fosls.System(fields, residuals), domain, tol=0.05)
    assert run.history[0].estimate < 1e-12
    assert run.converged
    assert run.solution.domain.gaps.distance.max() < domain.gaps.distance.max() / 3
