"""Error bars against exact values: guaranteed ones on random problems, and estimated ones."""

import numpy as np
import pytest
import ufl
from curved_cases import ball, sphere
from galerkin import integral
from hard_cases import KELLOGG_CONTRAST
from random_diffusion import Drawn

import dolfinx_fosls as fosls

L_SHAPE_MEAN = 0.2140758027 / 3


def assert_inside(quantity, true, *, guaranteed, within=None):
    assert quantity.guaranteed == guaranteed
    assert np.all(np.abs(quantity.value - true) <= quantity.error)
    assert within is None or np.linalg.norm(quantity.error) <= within * np.linalg.norm(true)


@pytest.mark.parametrize(
    ("kinds", "degree", "options"),
    [
        pytest.param("DRNR", 1, {}, marks=pytest.mark.parallel),
        ("NRDN", 1, {"axisymmetric": True}),
        ("RNNNNN", 1, {"dim": 3}),
    ],
)
def test_random_problems_on_coarse_meshes_and_with_loose_iterations(kinds, degree, options):
    guaranteed = []
    for seed in range(3 if options.get("dim") else 8):
        drawn = Drawn(seed, **options)
        domain, loose = drawn.domain((2, 4, 2, 8 if drawn.dim == 2 else 2)[seed % 4]), seed % 3 == 0
        solver = {"solver": "iterative", "algebraic_tol": 0.9} if loose else {}
        solution = fosls.solve(drawn.problem(kinds).in_form(True), domain, degree, **solver)
        for request, true in drawn.requests(1 + seed % 3):
            quantity = solution.measure(request)
            assert abs(quantity.value - true) <= quantity.error
            guaranteed.append(quantity.guaranteed)
    # At degree 1, the weighted mean of a varying Neumann value is not kept.
    assert all(guaranteed) != bool(options.get("axisymmetric"))


def test_an_unbalanced_flux_widens_the_interval_but_does_not_break_it():
    bcs = [fosls.Robin(0.01, 20.0, on="right")]
    domain = fosls.rectangle((40, 4), upper=(10.0, 1.0))
    solution = fosls.solve(fosls.Poisson(1.0, bcs=bcs, conservative=True), domain)
    random = np.random.default_rng(1)
    for name, noise in [("u", 0.3), ("sigma", 0.01)]:
        solution[name].x.array[:] += noise * random.normal(1.0, 1.0, len(solution[name].x.array))
    assert_inside(solution.measure(fosls.Mean()), 1020 + 100 / 3, guaranteed=True)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_bar_is_near_the_error_of_the_uncorrected_value(degree):
    solution = fosls.solve(fosls.Poisson(1.0, conservative=True), fosls.l_shape(8), degree)
    quantity = solution.measure(fosls.Mean())
    own = integral(solution.domain, solution["u"] * ufl.dx) / 3
    assert abs(quantity.value - L_SHAPE_MEAN) <= quantity.error <= 10 * abs(own - L_SHAPE_MEAN)


@pytest.mark.parallel
def test_a_goal_converges_at_twice_the_rate_of_the_energy_error():
    runs = [
        fosls.adapt(fosls.Poisson(1.0), fosls.l_shape(), 2, goal=fosls.Mean(), accuracy=accuracy)
        for accuracy in (1e-4, 1e-6)
    ]
    for run, accuracy in zip(runs, (1e-4, 1e-6), strict=True):
        assert_inside(run.quantity, L_SHAPE_MEAN, guaranteed=True, within=1.001 * accuracy)
    bars, sizes = np.log([(run.quantity.error, run.solution.num_dofs) for run in runs]).T
    assert -np.diff(bars) / np.diff(sizes) == pytest.approx(2, abs=0.3)


def test_a_checkerboard_conducts_by_the_geometric_mean():
    def a(x):
        return ufl.conditional(x[0] * x[1] > 0, KELLOGG_CONTRAST, 1.0)

    bcs = [fosls.Dirichlet(0.0, on="left"), fosls.Dirichlet(1.0, on="right")]
    problem, domain = fosls.Poisson(a=a, bcs=bcs), fosls.rectangle(4, (-1, -1), (1, 1))
    run = fosls.adapt(problem, domain, 2, goal=fosls.Flux("right"), max_levels=12)
    assert_inside(run.quantity, KELLOGG_CONTRAST**0.5, guaranteed=True, within=1.0)
    # The mean of sigma is that flux too, but its bar is estimated, at the worst of singularities.
    true = [KELLOGG_CONTRAST**0.5 / 2]
    for solution in (run.solution, fosls.solve(problem, domain, 2)):
        quantity = solution.measure(fosls.Mean("sigma"))
        assert abs(quantity.value[0] - true) <= quantity.error[0]


def test_a_body_that_nothing_holds():
    bcs = [fosls.Neumann(1.0, on="right")]
    solution = fosls.solve(fosls.Poisson(-1.0, bcs=bcs), fosls.rectangle(6))
    assert_inside(solution.measure(fosls.Mean(on="right")), 1 / 3, guaranteed=True, within=0.02)
    point = fosls.PointValue("u", (0.0, 0.5))
    assert_inside(solution.measure(point), -1 / 6, guaranteed=False, within=0.1)


def test_a_flux_that_ends_within_the_dirichlet_boundary_is_estimated():
    solution = fosls.solve(fosls.Poisson(1.0), fosls.rectangle(8))
    assert_inside(solution.measure(fosls.Flux("left")), -0.25, guaranteed=False, within=0.1)
    assert_inside(solution.measure(fosls.Flux()), -1.0, guaranteed=True, within=1e-10)


def test_nothing_is_guaranteed_on_a_polygon_that_stands_for_a_disc():
    disc = ball(2, 4).follow(None, sphere())
    run = fosls.adapt(fosls.Poisson(4.0), disc, 1, goal=fosls.Mean(), accuracy=0.01)
    assert_inside(run.quantity, 0.5, guaranteed=False, within=0.011)
    coarse = fosls.solve(fosls.Poisson(4.0), disc)
    assert_inside(coarse.measure(fosls.Flux()), -4 * np.pi, guaranteed=False)
    assert_inside(coarse.measure(fosls.PointValue("u", (0.6, 0.8))), 0.0, guaranteed=False)


@pytest.mark.parallel
def test_forces_and_pressure_in_a_closed_channel():
    def profile(x):
        return (4 * x[1] * (1 - x[1]), 0 * x[0])

    problem = fosls.Stokes(nu=1e-3, bcs=[fosls.Dirichlet(profile)])
    solution = fosls.solve(problem, fosls.rectangle((12, 6), upper=(3.0, 1.0)))
    for request, true in [
        (fosls.Flux("bottom"), (-12e-3, 0.0)),
        (fosls.Mean("p", on="left"), 12e-3),
        (fosls.Flux("right", field="u"), 2 / 3),
    ]:
        assert_inside(solution.measure(request), true, guaranteed=False, within=0.5)


def test_the_heat_equation_and_a_system_of_ones_own():
    heat = fosls.Parabolic(u0=lambda x: ufl.sin(np.pi * x[1]))
    domain, true = fosls.space_time_box(8, T=0.1), np.exp(-0.1 * np.pi**2)
    run = fosls.adapt(heat, domain, 1, goal=fosls.PointValue("u", (0.1, 0.5)), accuracy=0.01)
    assert_inside(run.quantity, true, guaranteed=False, within=0.011)

    fields = {"u": fosls.H1(bcs=[fosls.Essential(0.0)]), "sigma": fosls.Hdiv()}
    system = fosls.System(fields, lambda _, u, sigma: [1 + ufl.div(sigma), sigma - ufl.grad(u)])
    run = fosls.adapt(system, fosls.l_shape(), 1, goal=fosls.Mean(), accuracy=0.01)
    assert_inside(run.quantity, L_SHAPE_MEAN, guaranteed=False, within=0.011)


def test_an_electrode_inside_the_domain():
    def middle(x):
        return np.isclose(x[0], 0.5)

    bcs = [fosls.Dirichlet(0.0, on=["left", "right"]), fosls.Dirichlet(1.0, on=middle)]
    solution = fosls.solve(fosls.Poisson(1.0, bcs=bcs), fosls.rectangle(8))
    assert_inside(solution.measure(fosls.Flux(middle)), 3.5, guaranteed=True, within=0.01)
    assert_inside(solution.measure(fosls.Mean()), 0.5 + 1 / 48, guaranteed=True, within=0.01)
    point = fosls.PointValue("sigma", (0.2, 0.3))
    assert_inside(solution.measure(point), (2.05, 0.0), guaranteed=False, within=0.1)
