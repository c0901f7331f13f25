"""Order, absolute error and estimate / error against exact solutions."""

import numpy as np
import pde_cases as cases
import pytest
from pde_oracle import Quadrature

import dolfinx_fosls as fosls

# Family: the finer mesh's divisions and the relative error in the natural norm to stay below there.
EXPECTED = {
    "poisson-2d-1": (16, 0.055),
    "poisson-2d-2-matrix": (8, 0.005),
    "poisson-2d-3": (4, 0.0012),
    "poisson-3d-1-matrix": (6, 0.17),
    "poisson-3d-2": (4, 0.026),
    "poisson-3d-3": (2, 0.015),
    "helmholtz-2d-1": (16, 0.055),
    "helmholtz-2d-2": (8, 0.005),
    "helmholtz-2d-3": (4, 0.0012),
    "helmholtz-3d-1": (6, 0.17),
    "helmholtz-3d-3": (2, 0.015),
    "elasticity-2d-1": (16, 0.06),
    "elasticity-2d-2": (8, 0.005),
    "elasticity-3d-1": (6, 0.14),
    "maxwell-1": (6, 0.16),
    "maxwell-1-variable": (6, 0.16),
    "maxwell-2-harmonic": (4, 0.028),
    "stokes-2d-1": (16, 0.062),
    "stokes-2d-2": (8, 0.0055),
    "stokes-3d-1": (6, 0.19),
    "parabolic-1+1-1": (16, 0.07),
    "parabolic-1+1-2": (8, 0.006),
    "parabolic-2+1-1": (8, 0.16),
    "wave-1+1-1": (32, 0.05),
    "wave-1+1-2": (8, 0.01),
    "wave-2+1-1": (8, 0.16),
    "control-poisson-1": (16, 0.055),
    "control-maxwell-1": (6, 0.18),
    "control-stokes-1": (16, 0.065),
    "control-heat-1": (16, 0.062),
    "control-heat-2": (8, 0.022),
}
ASYMPTOTICALLY_EXACT = ("poisson", "helmholtz")


@pytest.mark.filterwarnings("ignore:.*resonance is too near")
@pytest.mark.parametrize("family", cases.FAMILIES)
def test_order_error_and_effectivity(family):
    (case, degree), (n, largest) = cases.FAMILIES[family](), EXPECTED[family]
    solutions = [case.solve(n // 2, degree), case.solve(n, degree)]
    (coarse, _), (fine, size) = map(case.error, solutions)
    ratios = solutions[0].estimate / coarse, solutions[1].estimate / fine
    assert np.log2(coarse / fine) == pytest.approx(degree, abs=0.2)
    assert fine / size < largest
    assert 0.4 < ratios[1] < 1.5
    assert ratios[1] == pytest.approx(ratios[0], rel=0.1)
    if family.startswith(ASYMPTOTICALLY_EXACT):
        assert ratios[1] == pytest.approx(1, abs=0.012)
        assert abs(ratios[1] - 1) < abs(ratios[0] - 1)


def test_the_energy_form_converges():
    case = cases.elasticity(2, lam=2.0)
    (coarse, _), (fine, size) = (case.error(case.solve(n, 2, form="energy")) for n in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert fine / size < 0.005


@pytest.mark.parallel
@pytest.mark.parametrize("lam", [1e6, 1e12])
@pytest.mark.parametrize(("conservative", "stress_error"), [(False, 0.1), (True, 0.11)])
def test_the_compliance_form_does_not_lock(lam, conservative, stress_error):
    case = cases.elasticity(2, lam=lam, enclosed=True)
    solution = case.solve(24, conservative=conservative)
    assert case.relative_error(solution) < 0.04
    assert case.relative_error(solution, "sigma") < stress_error


def test_the_energy_form_locks():
    case = cases.elasticity(2, lam=1e6, enclosed=True)
    assert case.relative_error(case.solve(16, form="energy")) > 0.9


@pytest.mark.parallel
def test_an_enclosed_flow_has_mean_pressure_zero():
    case = cases.stokes(2, mixed=False)
    solution = case.solve(16)
    rule = Quadrature(solution.domain, 1)
    assert abs(rule.dot(rule.of(solution["p"]).value, 1)) < 1e-12
    assert case.relative_error(solution, "p") < 0.15
    assert case.relative_error(solution, "sigma") < 0.1


def test_slow_diffusion_stays_accurate():
    case = cases.parabolic(1, general=False, mixed=False, a=1e-4)
    assert case.relative_error(case.solve(16)) < 0.01


def test_heat_flows_through_the_named_sides_of_an_extruded_domain():
    """u = t + x - 2 y on the L-shape is in the space, so it comes out exactly."""
    u = cases.numpy_code(cases.X[0] + cases.X[1] - 2 * cases.X[2])
    bcs = [fosls.Dirichlet(u, on="outer"), fosls.Neumann(cases.vector([1, -2]), on="reentrant")]
    problem = fosls.Parabolic(f=cases.numpy_code(1), u0=u, a=np.eye(2), bcs=bcs)
    solution = fosls.solve(problem, fosls.extrude(fosls.l_shape(2), T=0.5, steps=2))
    rule = Quadrature(solution.domain, 1)
    assert rule.norm(rule.of(solution["u"]).value - rule.data(u)) < 1e-12
