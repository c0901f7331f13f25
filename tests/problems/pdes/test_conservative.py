"""The balance laws hold to rounding, and the answers are right where the plain ones are not."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from galerkin import Diffusion, Maxwell, integral

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Neumann

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

LEFT = [Dirichlet(0.0, on="left")]
BEAM = fosls.Elasticity(f=(0, -7.7e4), lam=1.2115e11, mu=8.0769e10, bcs=LEFT)
CHANNEL = fosls.Stokes(
    bcs=[
        Dirichlet(lambda x: (4 * x[1] * (1 - x[1]), 0), on="left"),
        Dirichlet(0, ["top", "bottom"]),
    ]
)


def beam():
    return fosls.rectangle((50, 2), (0, 0), (1, 0.02))


def per_cell(domain, integrand):
    cells = fem.functionspace(domain.mesh, ("DG", 0))
    return fem.assemble_vector(
        fem.form(integrand * ufl.TestFunction(cells) * ufl.dx(degree=8))
    ).array


def rows(sigma, dim):
    return ufl.as_matrix([[sigma[dim * i + j] for j in range(dim)] for i in range(dim)])


@pytest.mark.parametrize(
    ("dim", "degree"), [pytest.param(2, 1, marks=pytest.mark.parallel), (2, 2), (2, 3), (3, 1)]
)
def test_the_support_carries_the_load_and_its_moment(dim, degree):
    def load(x):
        return ufl.as_vector([x[1] ** 2, *[1 + x[0] ** 3] * (dim - 1)])

    domain = fosls.rectangle(3) if dim == 2 else fosls.box(2)
    solution = fosls.solve(fosls.Elasticity(load, 1.5, 1.0, bcs=LEFT), domain, degree, "direct")
    x = ufl.SpatialCoordinate(domain.mesh)
    traction = rows(solution["sigma"], dim) * ufl.FacetNormal(domain.mesh)
    for motion in ([1, 0, 0], [0, 1, 0], [-x[1], x[0], 0]):
        v = ufl.as_vector(motion[:dim])
        applied = integral(domain, ufl.dot(load(x), v) * ufl.dx)
        carried = integral(domain, ufl.dot(traction, v) * domain.ds("left"))
        assert carried == pytest.approx(-applied, rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [1, 5])
def test_the_flux_balances_the_source_in_every_cell(cells):
    domain = fosls.rectangle(cells)
    solution = fosls.solve(fosls.Poisson(f=1.0, bcs=LEFT, conservative=True), domain)
    assert np.abs(per_cell(domain, 1 + ufl.div(solution["sigma"]))).max(initial=0) < 1e-14


@pytest.mark.parametrize("degree", [pytest.param(1, marks=pytest.mark.parallel), 2])
def test_a_long_channel_keeps_its_flow_and_its_pressure_drop(degree):
    domain = fosls.rectangle((60, 8), (0, 0), (20, 1))
    solution = fosls.solve(CHANNEL, domain, degree)
    inflow, outflow = (integral(domain, solution["u"][0] * domain.ds(s)) for s in ("left", "right"))
    assert outflow == pytest.approx(inflow, rel=1e-10)
    drop = integral(domain, solution["p"] * domain.ds("left"))
    assert drop == pytest.approx(8 * 20, rel=0.08 if degree == 1 else 0.01)
    if degree == 2:
        assert np.abs(per_cell(domain, ufl.div(solution["u"]))).max() < 1e-12


def test_water_at_rest_stays_at_rest_at_degree_1():
    solution = fosls.solve(fosls.Stokes(f=(0, -9810.0), nu=1e-3), fosls.rectangle(6))
    depth = 0.5 - ufl.SpatialCoordinate(solution.domain.mesh)[1]
    assert np.abs(solution["u"].x.array).max() < 1e-8
    assert integral(solution.domain, (solution["p"] - 9810 * depth) ** 2 * ufl.dx) < 1e-16


def test_a_cavity_solves_although_its_cells_cannot_all_balance():
    """The tetrahedra along an edge of the cube have too few free values."""

    def lid(x):
        return (16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * x[2], 0, 0)

    problem, domain = fosls.Stokes(bcs=[Dirichlet(lid)]), fosls.box(2)
    direct, iterative = (fosls.solve(problem, domain, 2, s) for s in ("direct", "iterative"))
    np.testing.assert_allclose(direct["u"].x.array, iterative["u"].x.array, atol=1e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_flux_is_right_on_stretched_cells(solver):
    """RT_1 would add a flux along the strip of many times the true one."""
    domain = fosls.rectangle((5, 8), upper=(100, 1))
    problem = fosls.Poisson(f=1.0, bcs=[Dirichlet(0.0, ["top", "bottom"])], conservative=True)
    solution = fosls.solve(problem, domain, 1, solver)
    flux = ufl.as_vector([0, 0.5 - ufl.SpatialCoordinate(domain.mesh)[1]])
    assert integral(domain, (solution["sigma"] - flux) ** 2 * ufl.dx) < 1e-6
    assert solution.num_dofs == problem.count_dofs(domain)
    plain = fosls.solve(replace(problem, conservative=None), domain, 1, solver)
    assert (solution.relative_error, plain.relative_error) == pytest.approx(
        (1 / 8, 1 / 8), rel=0.02
    )


def test_an_enclosed_flow_may_have_boundary_values_that_leak_a_little():
    """The interpolated lid has a net outflow, which no cell can balance."""
    bcs = [Dirichlet(lambda x: (0, 0.001 * x[1] + ufl.sin(2 * np.pi * x[0]) * x[1]))]
    direct, iterative = (
        fosls.solve(fosls.Stokes(bcs=bcs), domain, 2, solver, algebraic_tol=1e-7)
        for domain in [fosls.rectangle(6)]
        for solver in ("direct", "iterative")
    )
    assert per_cell(direct.domain, ufl.div(direct["u"])) == pytest.approx(0.001 / 72, rel=1e-6)
    np.testing.assert_allclose(iterative["p"].x.array, direct["p"].x.array, atol=1e-5)


@pytest.mark.parallel
def test_a_slender_cantilever_bends_as_beam_theory_says():
    solution = fosls.solve(BEAM, beam(), degree=2)
    modulus = 210e9 / (1 - 0.3**2)
    tip = integral(solution.domain, solution["u"][1] * solution.domain.ds("right")) / 0.02
    assert tip == pytest.approx(-1.5 * 7.7e4 / (modulus * 0.02**2), rel=0.005)
    assert solution.conservative and solution.relative_error < 0.08


@pytest.mark.parallel
def test_the_plain_functional_is_cross_checked():
    plain = replace(BEAM, conservative=False)
    with pytest.warns(fosls.FoslsWarning, match="away from the conservative solution"):
        solution = fosls.solve(plain, beam(), degree=2)
    assert not solution.conservative and solution.relative_error > 0.5
    with pytest.warns(fosls.FoslsWarning) as said:
        run = fosls.adapt(plain, beam(), degree=2, tol=2 * solution.estimate)
    assert (run.reason, run.converged) == ("cross_check", False)
    assert "hides an error" in str(said[-1].message)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (fosls.Poisson(f=1.0), False),
        (fosls.Helmholtz(f=1.0, k=1.0), True),
        (fosls.Helmholtz(f=1.0, k=1.0, length=1.0), False),
        (replace(BEAM, f=0.0, form="energy"), False),
        (replace(BEAM, f=0.0, length=1.0, conservative=True), True),
    ],
)
def test_defaults(problem, expected):
    assert fosls.solve(problem, fosls.rectangle(8)).conservative == expected


def test_options_for_a_definite_matrix_ask_for_the_plain_functional():
    problem, options = fosls.Elasticity((0, 1.0), 1.0, 1.0), {"ksp_type": "cg", "pc_type": "jacobi"}
    assert not fosls.solve(problem, fosls.rectangle(8), petsc_options=options).conservative
    with pytest.raises(fosls.InputError, match="indefinite"):
        fosls.solve(replace(problem, conservative=True), fosls.rectangle(8), petsc_options=options)


@pytest.mark.parametrize(
    ("physics", "domain"),
    [
        (
            Diffusion(k=3.0, f=1.0, dirichlet=[(1.0, "left")], neumann=[(2.0, "top")]),
            fosls.rectangle,
        ),
        (Maxwell(c=-3.0, f=(1.0, 2.0, 0.0)), fosls.box),
    ],
    ids=["Helmholtz", "Maxwell"],
)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_waves_are_those_of_galerkins_method(physics, domain, solver):
    domain = domain(12 if domain is fosls.rectangle else 3)
    ours, theirs = (
        fosls.solve(physics.problem(), domain, 1, solver, algebraic_tol=1e-7)["u"],
        physics.solve(domain, 1),
    )
    assert physics.norm(domain, ours - theirs) < 1e-7 * physics.norm(domain, theirs)


@pytest.mark.parallel
@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize(("length", "solver"), [(1, "direct"), (1, "iterative"), (30, "direct")])
def test_layers_with_a_contrast_of_1e12(length, solver, conservative):
    """The good conductors float, which leaves their level to the twelfth digit of the matrix."""
    domain = fosls.rectangle(12, upper=(length, 1))
    a = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    a.interpolate(lambda x: np.where(x[0] * 6 // length % 2, 1e12, 1.0))
    bcs = [Dirichlet({"left": 0.0, "right": 1.0})]
    solution = fosls.solve(
        fosls.Poisson(a=a, bcs=bcs, conservative=conservative), domain, 1, solver
    )
    flow = integral(domain, solution["sigma"][0] * domain.ds("right"))
    assert flow == pytest.approx(2 / length, rel=1e-4)
    assert integral(domain, solution["u"] * ufl.dx) / length == pytest.approx(7 / 12, rel=1e-4)


def test_beyond_double_precision_it_warns():
    problem = fosls.Poisson(a=lambda x: np.where(x[0] < 500, 1, 1e12), bcs=LEFT, f=1.0)
    with pytest.warns(fosls.FoslsWarning, match="exceed double precision"):
        fosls.solve(replace(problem, conservative=True), fosls.rectangle(4, upper=(1000, 1)))


@pytest.mark.parametrize("lam", [20.0, 1e6])
def test_nearly_incompressible_material_iterates(lam):
    problem, domain = fosls.Elasticity((0, 1.0), lam, 1.0, bcs=LEFT), fosls.rectangle(16)
    direct, iterative = (fosls.solve(problem, domain, 1, s) for s in ("direct", "iterative"))
    assert iterative.iterations < 80
    np.testing.assert_allclose(iterative["sigma"].x.array, direct["sigma"].x.array, atol=1e-4)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_solver_is_reused_for_other_loads(solver):
    domain = fosls.rectangle(6)
    loaded = fosls.Elasticity(0.0, 1.5, 1.0, bcs=[*LEFT, Neumann((0, 2.0), on="right")])
    with fosls.Solver(
        replace(loaded, f=(1.0, 0), bcs=LEFT), domain, solver=solver, algebraic_tol=1e-7
    ) as kept:
        kept.solve()
        second = kept.solve(loaded)
    expected = fosls.solve(loaded, domain)
    np.testing.assert_allclose(second["u"].x.array, expected["u"].x.array, atol=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_networks_losses_and_estimates_agree_with_the_solve(degree):
    problem, domain = fosls.Elasticity((0, -1.0), 1.5, 1.0, bcs=LEFT), fosls.rectangle(3)
    solution = fosls.solve(problem, domain, degree)
    loss = fosls.LeastSquaresLoss(problem, domain, degree)
    assert loss(loss.from_solution(solution)).item() == pytest.approx(solution.estimate**2)
    network = fosls.to_torch(solution)
    assert network.metadata["relative_error"] == solution.relative_error
    for model in (network, fosls.to_torch({"u": solution["u"]})):
        judged = fosls.estimate(problem, domain, model, degree)
        assert judged.estimate == pytest.approx(solution.estimate, rel=1e-8)
        assert judged.relative_error == pytest.approx(solution.relative_error, rel=1e-6)


def test_a_model_with_a_small_functional_and_a_large_error_is_found_out():
    domain = beam()
    with pytest.warns(fosls.FoslsWarning):
        wrong = fosls.to_torch(fosls.solve(replace(BEAM, conservative=False), domain, 2))
    with pytest.warns(fosls.FoslsWarning, match="away from the conservative solution"):
        assert fosls.estimate(BEAM, domain, wrong, 2).relative_error > 0.5


def test_control_keeps_the_balance_of_state_and_adjoint():
    domain = fosls.rectangle(6)
    problem = fosls.OptimalControl(fosls.Poisson(f=1.0), 1.0, 1e-2, conservative=True)
    solution = fosls.solve(problem, domain)
    forward = 1 + solution["control"] + ufl.div(solution["sigma"])
    backward = solution["u"] - 1 + ufl.div(solution["adjoint_sigma"])
    assert max(np.abs(per_cell(domain, law)).max() for law in (forward, backward)) < 1e-13


def test_conservative_must_be_a_truth_value():
    with pytest.raises(fosls.InputError, match="True, False or None"):
        fosls.Poisson(conservative="yes")
