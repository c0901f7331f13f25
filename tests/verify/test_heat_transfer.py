"""Convection at walls and in the flow, reaction, and bodies of revolution."""

import numpy as np
import pytest
import scipy.special
import torch
import ufl
from galerkin import integral

import dolfinx_fosls as fosls

METRES = pytest.mark.parametrize("m", [1.0, 1e3], ids=["m", "mm"])


def nodal(solution):
    return solution["u"].function_space.tabulate_dof_coordinates().T, solution["u"].x.array


@pytest.mark.parallel
@METRES
def test_nafems_t4(m):
    plate = fosls.rectangle((3, 5), upper=(0.6 * m, 1.0 * m))
    bcs = [fosls.Dirichlet(100.0, on="bottom"), fosls.Robin(750 / m**2, 0.0, on=["right", "top"])]
    problem, goal = fosls.Poisson(a=52 / m, bcs=bcs), fosls.PointValue("u", (0.6 * m, 0.2 * m))
    run = fosls.adapt(problem, plate, degree=2, goal=goal, accuracy=1e-4)
    assert run.quantity.value == pytest.approx(18.25, abs=0.005)
    assert fosls.to_torch(run.solution["u"])([goal.point]).item() == pytest.approx(18.25, abs=0.01)
    heating, cooling = (run.solution.measure(fosls.Flux(on)) for on in ("bottom", ["right", "top"]))
    assert heating.guaranteed
    assert abs(heating.value + cooling.value) <= heating.error + cooling.error


def layer(peclet, m=1.0, **options):
    """A channel of 0.1 m, heated evenly as it flows at 1 m/s between two cold ends."""
    bcs = [fosls.Dirichlet(0.0, on=["left", "right"])]
    problem = fosls.Poisson(10.0, 0.1 / peclet * m**2, b=(m, 0.0), bcs=bcs, **options)

    def exact(x, lib=np):
        share = x[0] / (0.1 * m)
        return share - (lib.exp(peclet * (share - 1)) - np.exp(-peclet)) / -np.expm1(-peclet)

    return problem, fosls.rectangle((32, 4), upper=(0.1 * m, 0.0125 * m)), exact


@METRES
@pytest.mark.parametrize("peclet", [30, 100, 300, 1e3, 1e4])
def test_a_layer_that_the_mesh_misses_spoils_nothing_upstream(peclet, m):
    problem, domain, exact = layer(peclet, m)
    solution = fosls.solve(problem, domain, degree=2)
    x, u = nodal(solution)
    assert np.abs(u - exact(x))[x[0] < 0.08 * m].max() < 1e-4
    assert -1e-9 < u.min() < u.max() < 1
    assert solution.relative_error > 0.9 or peclet < 300
    outflow = -0.0125 * m**2 * (1 / -np.expm1(-peclet) - 1 / peclet)
    quantity = solution.measure(fosls.Flux("right"))
    assert abs(quantity.value - outflow) <= min(quantity.error, 0.01 * abs(outflow))


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_adapt_resolves_the_layer_with_a_true_error(solver):
    problem, domain, exact = layer(500)
    solution = fosls.adapt(problem, domain, degree=2, accuracy=0.02, solver=solver).solution
    u, dx = exact(ufl.SpatialCoordinate(solution.domain.mesh), ufl), ufl.dx(degree=10)
    error, size = (integral(solution.domain, ufl.grad(v) ** 2 * dx) for v in (u - solution["u"], u))
    assert 0.8 < solution.relative_error / (error / size) ** 0.5 < 2


def test_the_plain_functional_lets_go_of_the_outlet_too():
    problem, domain, exact = layer(1e4, conservative=False)
    solution = fosls.solve(problem, domain, degree=2)
    x, u = nodal(solution)
    assert np.abs(u - exact(x))[x[0] < 0.08].max() < 5e-3


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("thiele", [0.01, 5.0, 200.0])
def test_a_sealed_reactor_fed_through_one_wall(thiele, solver):
    problem = fosls.Poisson(a=1e-9, c=1e-9 * thiele**2, bcs=[fosls.Neumann(1e-9, on="left")])
    strip = fosls.rectangle((16, 1), upper=(1.0, 0.06))
    run = fosls.adapt(problem, strip, degree=2, accuracy=0.01, solver=solver)
    x, u = nodal(run.solution)
    exact = np.cosh(thiele * (1 - x[0])) / (thiele * np.sinh(thiele))
    assert np.abs(u - exact).max() < 3e-3 * exact.max()


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_quenched_rod_with_its_axis(solver):
    """u = J0(2 r) exp(-2 z) needs no source, and loses heat in proportion to itself."""
    h = 2 * scipy.special.j1(2.0) / scipy.special.j0(2.0)

    def exact(x):
        return scipy.special.j0(2 * x[0]) * np.exp(-2 * x[1])

    bcs = [fosls.Dirichlet(exact, "bottom"), fosls.Robin(h, on="right"), fosls.Robin(2.0, on="top")]
    problem = fosls.Poisson(bcs=bcs, axisymmetric=True)
    coarse, fine = (fosls.solve(problem, fosls.rectangle(n), 2, solver) for n in (6, 12))
    assert coarse.relative_error / fine.relative_error == pytest.approx(4, rel=0.1)
    x, u = nodal(fine)
    assert np.abs(u - exact(x)).max(initial=0) < 3e-4
    quantity = fine.measure(fosls.Flux("bottom"))
    assert quantity.guaranteed
    assert abs(quantity.value - 2 * np.pi * scipy.special.j1(2.0)) <= quantity.error < 1e-3


@pytest.mark.filterwarnings("ignore:u is .* away from the conservative")
@pytest.mark.parametrize(
    "options", [{}, {"axisymmetric": True}, {"b": (50.0, 0.0), "c": 2.0}], ids=["robin", "rz", "bc"]
)
def test_the_loss_is_the_squared_estimate(options):
    bcs = [fosls.Dirichlet(1.0, on=["bottom", "right"]), fosls.Robin(3.0, 2.0, on="top")]
    problem = fosls.Poisson(1.0, bcs=bcs, conservative=False, **options)
    solution = fosls.solve(problem, fosls.rectangle(4))
    loss = fosls.LeastSquaresLoss(problem, solution.domain)
    coefficients = loss.from_solution(solution).requires_grad_()
    value = loss(coefficients)
    assert value.item() == pytest.approx(solution.estimate**2, rel=1e-10)
    assert torch.autograd.grad(value, coefficients)[0].abs().max() < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"c": -1.0}, "use Helmholtz"),
        ({"b": (1.0, 0.0, 0.0)}, "shape"),
        ({"b": (1.0, 0.0), "bcs": []}, "up to a constant"),
        ({"b": (1e3, 0.0), "bcs": [fosls.Dirichlet(0.0, on="right")]}, "give u at the inlet"),
        ({"bcs": [fosls.Robin(0.0)]}, "h must be positive"),
        ({"bcs": [fosls.Robin(lambda x: x[0] - 0.5)]}, "h must be positive"),
        ({"axisymmetric": True, "bcs": [fosls.Dirichlet(1.0, on="left")]}, "on the axis"),
        ({"a": lambda x: x[0]}, "a must be positive"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.solve(fosls.Poisson(1.0, **options), fosls.rectangle(2))


def test_a_wall_between_two_fluids_given_by_dicts():
    films = fosls.Robin({"left": 10.0, "right": 40.0}, {"left": 20.0, "right": -5.0})
    solution = fosls.solve(fosls.Poisson(a=2.0, bcs=[films]), fosls.rectangle(2))
    assert solution.measure(fosls.Flux("left")).value == pytest.approx(25 / (0.1 + 0.5 + 0.025))
