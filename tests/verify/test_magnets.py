"""Permeability and magnetostatics, against closed forms and Galerkin's method."""

from dataclasses import replace

from mpi4py import MPI

import magnets
import numpy as np
import pytest
import ufl
from galerkin import integral
from magnets import VACUUM, by_region, energy_norm

import dolfinx_fosls as fosls

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def norm(domain, field):
    return integral(domain, field**2 * ufl.dx) ** 0.5


@pytest.mark.parametrize(("radius", "vacuum"), [(0.1, VACUUM), (100.0, 1.0)])
def test_an_iron_core_in_a_coil(radius, vacuum):
    domain = magnets.ball(4, radius)
    walls = [lambda x: x[0] == 0, lambda x: x[1] == 0, lambda x: (x**2).sum(0) > 0.99 * radius**2]
    problem = fosls.Maxwell(
        f={"coil": lambda x: (-x[1], x[0], 0), ("air", "iron"): 0},
        c=0,
        mu={"iron": 1000 * vacuum, ("air", "coil"): vacuum},
        bcs=[fosls.Dirichlet(0, on=walls)],
    )
    found = fosls.solve(problem, domain).measure(fosls.Mean("B", region="iron"))
    exact = vacuum * radius**2 * magnets.flux_density_in_ball(1000)
    assert found.value[2] == pytest.approx(exact, rel=0.015)
    assert abs(found.value[2] - exact) < found.error[2] < 0.3 * exact


WALLS = [
    lambda x: np.isclose(np.abs(x[0] - 0.05), 0.05),
    lambda x: np.isclose(x[1], 0.1),
    lambda x: np.isclose(np.abs(x[2] - 0.05), 0.05),
]


def transformer(window="air", gap=False, relative=1e5, comm=MPI.COMM_WORLD):
    domain = magnets.transformer((8, 8, 4), 0.1, window, gap, comm)
    f = by_region(domain, {"coil": (0, 0, 1e6)})
    c = by_region(domain, {window: 2e10} if window == "metal" else {"air": 0.0})
    mu = by_region(domain, dict.fromkeys(domain.cell_names, VACUUM) | {"iron": relative * VACUUM})
    return fosls.Maxwell(f, c, mu=mu, bcs=[fosls.Dirichlet(0, WALLS)]), domain


@pytest.mark.parametrize(
    ("window", "gap", "relative"),
    [
        ("air", False, 1e5),
        pytest.param("hole", True, 1e5, marks=pytest.mark.parallel),
        ("metal", True, 1e3),
    ],
)
def test_both_solvers_find_galerkins_potential_and_a_true_error(window, gap, relative):
    problem, domain = transformer(window, gap, relative)
    f, c, mu, trace = problem.f, problem.c, problem.mu, 1e-4 / (relative * VACUUM * 0.1**2)
    same, finer = (magnets.galerkin(domain, k, f, c, mu, WALLS, trace) for k in (1, 2))
    size = energy_norm(domain, finer, c, mu)
    for solver in ("direct", "iterative"):
        solution = fosls.solve(problem, domain, solver=solver)
        assert energy_norm(domain, solution["u"] - same, c, mu) < 1e-3 * size
        assert norm(domain, solution["u"] - same) < 0.01 * norm(domain, same)
        leak = integral(domain, (ufl.curl(solution["H"]) - f) ** 2 * domain.dx(["coil", "iron"]))
        assert leak**0.5 < 0.01 * norm(domain, f)
        assert (
            1
            < solution.relative_error * size / energy_norm(domain, solution["u"] - finer, c, mu)
            < 2.2
        )


@pytest.mark.parametrize("c", [0.0, -3.0])
def test_a_matrix_permeability_and_neumann_values_give_the_full_rate(c):
    mu = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])

    def exact(x):
        return ufl.as_vector([x[1] * x[1], x[0] * x[2], x[0] * (x[0] - x[1])])

    def strength(x):
        return ufl.as_matrix(np.linalg.inv(mu)) * ufl.curl(exact(x))

    bcs = [fosls.Dirichlet(exact, [1, 2, 3, 4, 5]), fosls.Neumann(strength, "top")]
    problem = fosls.Maxwell(lambda x: ufl.curl(strength(x)) + c * exact(x), c, mu=mu, bcs=bcs)
    errors = []
    for domain in map(fosls.box, (3, 6)):
        solution, x = fosls.solve(problem, domain), ufl.SpatialCoordinate(domain.mesh)
        true = ufl.curl(exact(x))
        misfits = [ufl.curl(solution["u"]) - true, solution["sigma"] - strength(x)]
        errors.append([integral(domain, m**2 * ufl.dx) ** 0.5 for m in misfits])
    assert np.log2(np.divide(*errors)) == pytest.approx(1, abs=0.15)


def test_adapt_the_network_and_the_loss_follow():
    problem, domain = transformer(relative=1e3)
    first = fosls.solve(problem, domain)
    loss = fosls.LeastSquaresLoss(problem, domain)
    coefficients = loss.from_solution(first)
    assert loss(coefficients).item() == pytest.approx(first.estimate**2, rel=1e-8)
    # No misfit shows a current that is too weak everywhere, but the cross-check does.
    with pytest.warns(fosls.FoslsWarning, match="away from the conservative"):
        assert loss.to_solution(0.3 * coefficients).relative_error > 0.6

    run = fosls.adapt(problem, domain, accuracy=0.7 * first.relative_error)
    assert run.converged
    solution, mesh = run.solution, run.solution.domain.mesh
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    expected = solution["B"].eval(centres, solution.domain.cells())
    found = fosls.to_torch(solution["B"])(centres).detach().numpy()
    np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parallel
def test_a_wire_needs_a_way_back_even_with_ranks_that_have_no_cells():
    problem, domain = fosls.Maxwell((0, 0, 2.0), 0, mu=VACUUM), fosls.box(1)
    with pytest.raises(fosls.InputError, match="100% of it does not close"):
        fosls.solve(replace(problem, bcs=[fosls.Dirichlet(0, ["top", "bottom"])]), domain)
    strength = fosls.solve(problem, domain)["H"]
    assert integral(domain, ufl.curl(strength)[2] * ufl.dx) == pytest.approx(2, rel=0.01)


def test_a_control_takes_a_permeability_but_no_insulator():
    def cost(factor):
        state = fosls.Maxwell(0, 2.0 / factor, mu=factor)
        problem = fosls.OptimalControl(state, (1.0, 0, 0), 0.01 * factor**2)
        return fosls.solve(problem, fosls.box(3)).cost

    assert cost(1e-6) == pytest.approx(cost(1.0), rel=1e-6)
    with pytest.raises(fosls.UnsupportedError, match="c = 0"):
        fosls.solve(fosls.OptimalControl(fosls.Maxwell(0, 0), (1.0, 0, 0), 1.0), fosls.box(1))
