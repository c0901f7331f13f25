"""Preconditioned CG: iteration counts, and its answers against the direct solver's."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from mesh_checks import cells_at, unstructured

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays
from dolfinx_fosls.solvers import choice

pytestmark = pytest.mark.parallel

POISSON = fosls.Poisson(f=1.0)
TIGHT = {"ksp_rtol": 1e-8}


def algebraic_error(solution, minimum):
    """As a fraction of the estimate: J(U) = J(U_min) + ||L (U - U_min)||^2."""
    return np.sqrt(abs(solution.estimate**2 - minimum.estimate**2)) / minimum.estimate


@pytest.mark.parametrize(
    ("problem", "make_domain", "sizes", "degree", "most"),
    [
        (POISSON, fosls.rectangle, (8, 64), 1, 18),
        (POISSON, fosls.rectangle, (4, 32), 2, 18),
        (POISSON, fosls.box, (3, 9), 1, 20),
        (POISSON, fosls.box, (2, 4), 2, 18),
        (fosls.Maxwell(f=(1.0, 1.0, 1.0), c=1.0), fosls.box, (3, 8), 1, 26),
        (
            fosls.Elasticity(f=(1.0, 1.0), lam=1.0, mu=1.0, length=1.0),
            fosls.rectangle,
            (8, 40),
            1,
            32,
        ),
    ],
)
def test_iterations_stay_bounded(problem, make_domain, sizes, degree, most):
    for n in sizes:
        domain = make_domain(n)
        solution = fosls.solve(problem, domain, degree, "iterative", TIGHT)
        assert solution.solver == "iterative"
        assert 0 < solution.iterations <= most
        assert algebraic_error(solution, fosls.solve(problem, domain, degree, "direct")) < 1e-4


def test_graded_mesh_in_micrometres_with_neumann_sides():
    size = 1e-6
    domain = fosls.rectangle(4, upper=(size, size))
    for _ in range(24):
        domain = fosls.refine(domain, cells_at(domain, (0.0, 0.0)))
    problem = fosls.Poisson(f=1e21, a=1e9, bcs=[fosls.Dirichlet(0.0, on=["left", "top"])])
    solution = fosls.solve(problem, domain, 1, "iterative", TIGHT)
    assert solution.iterations <= 20
    assert algebraic_error(solution, fosls.solve(problem, domain, solver="direct")) < 1e-4


def test_degree_two_on_the_smallest_cells_that_adapt_makes():
    domain = fosls.l_shape(1)
    for _ in range(20):
        domain = fosls.refine(domain, cells_at(domain, (0.0, 0.0)), bisections=2)
    solution = fosls.solve(POISSON, domain, 2, "iterative", {"ksp_type": "cg", **TIGHT})
    assert solution.iterations <= 20
    assert algebraic_error(solution, fosls.solve(POISSON, domain, 2, "direct")) < 1e-4


def test_multigrid_survives_aggregates_too_small_for_the_rigid_motions():
    problem, domain = fosls.Elasticity(f=(1.0, 1.0), lam=1.0, mu=1.0), unstructured(2, size=1500)
    options = {"amg_pc_gamg_aggressive_coarsening": 0, "amg_pc_gamg_threshold": 0.1}
    solution = fosls.solve(problem, domain, 1, "iterative", options)
    assert algebraic_error(solution, fosls.solve(problem, domain, solver="direct")) < 5e-3


@pytest.mark.parametrize("fraction", [1e-1, 1e-2, 1e-4])
def test_stops_at_the_stated_fraction(fraction):
    domain = fosls.l_shape(16)
    solution = fosls.solve(POISSON, domain, solver="iterative", algebraic_tol=fraction)
    error = algebraic_error(solution, fosls.solve(POISSON, domain, solver="direct"))
    assert fraction / 30 < error < fraction


def ring(inner, rings=40, sectors=48):
    radii, angles = np.geomspace(inner, 1, rings + 1), np.arange(sectors) * 2 * np.pi / sectors
    points = (radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], 1)).reshape(-1, 2)
    here = np.arange(rings * sectors).reshape(rings, sectors)
    beside = np.roll(here, -1, axis=1)
    halves = [[here, beside, here + sectors], [beside, beside + sectors, here + sectors]]
    cells = np.moveaxis(np.array(halves), 1, -1).reshape(-1, 3)
    return domain_from_arrays(MPI.COMM_WORLD, points, cells)


@pytest.mark.parametrize("hole_value", [0.24, 0.2499, 0.25])
def test_a_faint_flux_through_a_hole_is_not_missed(hole_value):
    """u = (1 - r^2) / 4 has no such flux, so these values excite it only slightly."""
    problem = fosls.Poisson(
        f=1.0,
        bcs=[
            fosls.Dirichlet(hole_value, on=lambda x: np.hypot(x[0], x[1]) < 0.1),
            fosls.Dirichlet(0.0, on=lambda x: np.hypot(x[0], x[1]) > 0.1),
        ],
    )
    domain = ring(0.02)
    solution = fosls.solve(problem, domain, solver="iterative")
    assert algebraic_error(solution, fosls.solve(problem, domain, solver="direct")) < 5e-3


def test_warm_start_needs_a_handful_of_iterations():
    coarse = fosls.solve(POISSON, fosls.l_shape(24), solver="iterative")
    finer = fosls.refine(coarse.domain, cells_at(coarse.domain, (0.0, 0.0)))
    cold = fosls.solve(POISSON, finer, solver="iterative")
    warm = fosls.solve(POISSON, finer, solver="iterative", initial_guess=coarse)
    assert warm.iterations <= 5 < cold.iterations
    assert warm.estimate == pytest.approx(cold.estimate, rel=2e-5)
    assert fosls.solve(POISSON, finer, solver="iterative", initial_guess=warm).iterations <= 1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("n", [1, 12])
def test_solutions_in_the_space_are_found_to_rounding(solver, n):
    domain = fosls.rectangle(n)
    constant = fosls.solve(fosls.Poisson(bcs=[fosls.Dirichlet(3.0)]), domain, solver=solver)
    np.testing.assert_allclose(constant["u"].x.array, 3.0, rtol=1e-11)
    assert constant.estimate < 1e-10
    assert fosls.solve(fosls.Poisson(f=0.0), domain, solver=solver).estimate == 0


def test_auto_follows_size_and_suitability(monkeypatch):
    assert fosls.solve(POISSON, fosls.rectangle(8)).solver == "direct"
    monkeypatch.setitem(choice.DIRECT_BELOW, 2, 100)
    domain, waves = fosls.rectangle(8), fosls.Wave(v0=1.0)
    assert fosls.solve(POISSON, domain).solver == "iterative"
    assert fosls.solve(waves, domain).solver == "direct"
    for region, expected in [(None, "iterative"), (lambda x: x[0] < 0.5, "direct")]:
        control = fosls.OptimalControl(POISSON, 1.0, 1e-2, region=region)
        assert fosls.solve(control, domain).solver == expected
    monkeypatch.setattr(choice, "_available_memory", lambda: 1000)
    assert fosls.solve(waves, domain).solver == "iterative"


def own_poisson(bcs, flux_bcs=()):
    return fosls.System(
        {"u": fosls.H1(bcs=bcs), "sigma": fosls.Hdiv(bcs=flux_bcs)},
        lambda domain, u, sigma: [ufl.div(sigma) + 1, sigma - ufl.grad(u)],
    )


def test_users_system_iterates_and_falls_back(monkeypatch):
    system, domain = own_poisson([fosls.Essential(0.0)]), fosls.rectangle(16)
    expected = fosls.solve(POISSON, domain, solver="direct").estimate
    monkeypatch.setitem(choice.DIRECT_BELOW, 2, 100)
    solution = fosls.solve(system, domain)
    assert (solution.solver, solution.estimate) == ("iterative", pytest.approx(expected, rel=2e-5))

    monkeypatch.setattr(choice, "iteration_budget", lambda discretization: 2)
    with pytest.warns(fosls.FoslsWarning, match="did not converge in 2 .* direct solver") as caught:
        solution = fosls.solve(system, domain)
    assert (solution.solver, solution.estimate) == ("direct", pytest.approx(expected, rel=1e-12))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("n", [1, 5, 30])
def test_singular_system_is_refused(n):
    with pytest.raises(fosls.SolverError, match="singular"):
        fosls.solve(own_poisson([], [fosls.Essential(0.0)]), fosls.rectangle(n))


def test_field_in_l2_beside_rows_in_hdiv():
    """The (q, sigma) block is wider than high, which DOLFINx alone assembles wrongly."""
    system = fosls.System(
        {"q": fosls.L2(), "sigma": fosls.Hdiv(shape=2)},
        lambda domain, q, sigma: [
            sigma - ufl.Identity(2) - q * ufl.Identity(2),
            q - 2,
            ufl.div(sigma),
        ],
    )
    for solver in ("direct", "iterative"):
        solution = fosls.solve(system, fosls.l_shape(3), solver=solver)
        np.testing.assert_allclose(solution["q"].x.array, 2.0, rtol=1e-9)
        assert solution.estimate < 1e-9
