"""Transient conduction as engineers state it, against published values and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from galerkin import integral
from scipy.optimize import brentq

import dolfinx_fosls as fosls

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def nafems_t3(second, metre, solver):
    heated = fosls.Dirichlet(lambda x: 100 * ufl.sin(np.pi * x[0] / (40 * second)), "right")
    problem = fosls.Parabolic(
        a=35 / (second * metre),
        capacity=7200 * 440.5 / metre**3,
        bcs=[fosls.Dirichlet(0, "left"), heated],
    )
    domain = fosls.space_time_box(20, 0, 0.1 * metre, T=32 * second)
    solution = fosls.solve(problem, domain, degree=2, solver=solver)
    return solution, fosls.to_torch(solution["u"])(np.array([[32 * second, 0.08 * metre]])).item()


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_nafems_t3_in_seconds_and_metres_and_in_days_and_micrometres(solver):
    (first, value), (second, other) = nafems_t3(1, 1, solver), nafems_t3(1 / 86400, 1e6, solver)
    assert (value, other) == pytest.approx((36.6, 36.6), abs=0.05)
    assert second.relative_error == pytest.approx(first.relative_error, rel=1e-4)
    assert second.iterations == pytest.approx(first.iterations, abs=2)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("biot", "fourier"), [(1e-4, 1e4), (0.01, 500), (1, 1), (1e4, 0.3)])
def test_a_cooling_slab_has_a_true_relative_error(biot, fourier, degree):
    width, a, capacity = 0.05, 35.0, 3e6
    root = brentq(lambda z: z * np.tan(z) - biot, 0, np.pi / 2 - 1e-12)
    h, duration = biot * a / width, fourier * width**2 * capacity / a
    domain = fosls.space_time_box(8, 0, width, T=duration)
    problem = fosls.Parabolic(
        u0=lambda x: ufl.cos(root / width * x[1]),
        a=a,
        capacity=capacity,
        bcs=[fosls.Robin(h, on="right")],
    )
    solution = fosls.solve(problem, domain, degree)

    x = ufl.SpatialCoordinate(domain.mesh)
    c = fem.Constant(domain.mesh, np.array([root / width, root**2 * fourier / duration, h]))
    exact = ufl.cos(c[0] * x[1]) * ufl.exp(-c[1] * x[0])

    def norm(u):
        forms = [
            a * u.dx(1) ** 2 * ufl.dx,
            capacity * u**2 * domain.ds("final"),
            c[2] * u**2 * domain.ds("right"),
        ]
        return sum(integral(domain, form) for form in forms) ** 0.5

    error = norm(solution["u"] - exact) / norm(exact)
    assert error < (0.05 if degree == 1 else 0.002)
    assert 0.6 < solution.relative_error / error < 2


def test_a_body_of_two_capacities_takes_the_heat_that_flows_in():
    """Insulated but for one side; after a while, both parts warm at the rate of their sum."""
    domain = fosls.space_time_box(4, (0, 0), (0.02, 0.02), T=600)
    problem = fosls.Parabolic(
        a=400.0,
        capacity=lambda x: np.where(x[1] < 0.01, 4e6, 4e3),
        bcs=[fosls.Neumann(1e4, "left")],
    )
    solution = fosls.solve(problem, domain, degree=2)
    mean = integral(domain, solution["u"] * domain.ds("final")) / 0.02**2
    assert mean == pytest.approx(1e4 * 600 / (0.01 * (4e6 + 4e3)), rel=0.005)


def test_a_capacity_only_rescales_a_controlled_state():
    """Dividing the equation by the capacity divides the control by it too."""

    def solved(capacity):
        state = fosls.Parabolic(
            a=capacity, capacity=capacity, bcs=[fosls.Robin(2 * capacity, 0.5, on="right")]
        )
        problem = fosls.OptimalControl(
            state, lambda x: x[1], 0.1 / capacity**2, final_target=1.0, initial_regularization=0.5
        )
        return fosls.solve(problem, fosls.space_time_box(8), degree=2)

    plain, heavy = solved(1.0), solved(7.0)
    assert heavy.cost == pytest.approx(plain.cost, rel=1e-3)
    for name, factor in [("u", 1), ("initial_control", 1), ("control", 7)]:
        expected = factor * plain[name].x.array
        np.testing.assert_allclose(heavy[name].x.array, expected, atol=0.01 * abs(expected).max())

    # At the optimum, the cost is that of the state which these controls drive.
    bcs = [fosls.Robin(14.0, 0.5, on="right")]
    state = fosls.Parabolic(heavy["control"], heavy["initial_control"], 7.0, capacity=7.0, bcs=bcs)
    domain, x = heavy.domain, ufl.SpatialCoordinate(heavy.domain.mesh)

    def cost(factor):
        q, q0 = factor * state.f, factor * state.u0
        u = fosls.solve(replace(state, f=q, u0=q0), domain, degree=2)["u"]
        ends = [(u - 1) ** 2 * domain.ds("final"), 0.5 * q0**2 * domain.ds("initial")]
        inside = ((u - x[1]) ** 2 + 0.1 / 49 * q**2) * ufl.dx
        return sum(integral(domain, form) for form in [inside, *ends])

    less, more = cost(0.8), cost(1.2)
    assert min(less, more) > heavy.cost
    assert abs(more - less) < 0.1 * (more + less - 2 * heavy.cost)
