"""Conditions beyond values on whole boundary facets; tests/verify has the larger cases."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from frames import at, largest, mapped, nodal, rotation, turned

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Neumann, Outflow, Poisson, Pressure, Slip, Stokes
from dolfinx_fosls.mesh.arrays import domain_from_arrays


def solid(*bcs, f=0.0, **options):
    return fosls.Elasticity(f, 1.0, 1.0, bcs=list(bcs), **options)


def square():
    return fosls.rectangle(4)


def cube():
    return fosls.box(2)


def bent():
    return mapped(square(), lambda x: x + [0, 0.1] * x[:, :1] ** 2)


def hinged():
    points = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [2, 1]], dtype=float)
    return domain_from_arrays(MPI.COMM_WORLD, points, np.array([[0, 1, 2], [1, 3, 4]]))


def middle(x):
    return np.isclose(x[0], 0.5)


def lower_front_edge(x):
    return np.isclose(x[1], 0) & np.isclose(x[2], 0)


CLAMP = Dirichlet(0, "left")
REFUSED = [
    (Poisson(bcs=[Dirichlet((0, None))]), square, "None, which only a displacement"),
    (Poisson(bcs=[Slip()]), square, "bcs must be a list of"),
    (Poisson(bcs=[Dirichlet(0, (0.0, 0.0))]), square, "only points or edges"),
    (Poisson(bcs=[CLAMP, Neumann(1, middle)]), square, "selects no boundary facet"),
    (solid(Dirichlet((None, None))), square, "sets nothing"),
    (solid(Dirichlet((0, None, 0))), square, "must have 2 components"),
    (solid(Dirichlet((0, None)), Dirichlet((1, None), "top")), square, "two conditions"),
    (solid(Slip("left"), Dirichlet((0, None), "left")), square, "two conditions.*Slip on 'left'"),
    (solid(CLAMP, Slip("left")), square, "two conditions"),
    (solid(CLAMP, Neumann(0, "top"), Pressure(1, "top")), square, "two conditions"),
    (solid(CLAMP, Slip("bottom")), bent, "Slip on 'bottom' needs flat parts"),
    (solid(CLAMP, Dirichlet(0, (0.3, 1.0))), square, r"no vertex at \(0.3, 1\).*\(0.25, 1\)"),
    (solid(CLAMP, Dirichlet(0, (0.5, 1.0, 0.0))), square, "needs 2 finite coordinates"),
    (solid(CLAMP, Dirichlet(0, (0.5, 0.5))), square, "inside the body"),
    (solid(CLAMP, Neumann((0, 1), (1.0, 1.0))), square, "only points or edges"),
    (solid(CLAMP, Dirichlet((0, None), middle)), square, "must set all components"),
    (solid(Slip("left")), square, r"free to move: it can slide along \(0, 1\);"),
    (solid(Dirichlet(0, (1.0, 0.25))), square, r"it can turn about \(1, 0.25\);"),
    (solid(Slip("top")), cube, r"\(1, 0, 0\) and slide along \(0, 1, 0\) and turn .* \(0, 0, 1\)"),
    (solid(Dirichlet(0, lower_front_edge)), cube, r"along \(1, 0, 0\) through \(0.5, 0, 0\);"),
    (Stokes(bcs=[Slip(["top", "bottom"]), Outflow("right")]), square, r"slide along \(1, 0\)"),
    (Stokes(bcs=[CLAMP, Slip([3, 4]), Dirichlet(0, middle)]), square, "inner walls divide"),
    (Poisson(bcs=[Dirichlet(0, lambda x: x[0] < 0.1)]), hinged, "by vertices or edges alone"),
    (Poisson(f=2.0, bcs=[Neumann(-0.5, "top")]), square, "net source of 1.5;"),
    (fosls.OptimalControl(Poisson(bcs=[]), 1.0, 1.0), square, "no Dirichlet condition"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("problem", "domain", "message"), REFUSED)
def test_refusals(problem, domain, message):
    with pytest.raises(fosls.FoslsError, match=message):
        fosls.solve(problem, domain())


def test_changing_a_value_keeps_free_components_free():
    condition = Dirichlet((0.0, None), "left")
    assert condition.changed(value=(3.0, 4.0)).value == (3.0, None)
    assert condition.changed(value=0.0).value == (0.0, None)


@pytest.mark.parametrize("seed", range(3))
def test_tension_between_two_planes_of_symmetry_at_any_angle(seed):
    matrix = rotation(2, seed)
    problem = solid(Slip(["left", "bottom"]), Pressure(-1.0, "right"))
    x, u = nodal(fosls.solve(problem, turned(square(), matrix), 2)["u"])
    assert largest(u @ matrix - x @ matrix * [3 / 8, -1 / 8]) < 1e-12


def test_components_combine_and_leave_the_others_to_the_load():
    held = [Dirichlet((lambda x: x[1], None), "left"), Dirichlet((None, 0.0), [1, 2, 3])]
    problem = solid(*held, Neumann((1.0, 0.0), "top"), Neumann((-1.0, 7.0), "bottom"))
    x, u = nodal(fosls.solve(problem, square(), 2)["u"])
    assert largest(u - x[:, ::-1] * [1, 0]) < 1e-12


def test_supports_that_only_stop_a_rigid_motion_leave_no_trace():
    pins = [Dirichlet(0, (0, 0)), Dirichlet((None, 0), (0.75, 0.0))]
    solution = fosls.solve(solid(*pins, Pressure(-1.0, ["left", "right"])), square(), 2)
    x, u = nodal(solution["u"])
    assert largest(u - x * [3 / 8, -1 / 8]) < 1e-12
    assert solution.estimate < 1e-12


def test_supports_from_groups_of_points():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=float)
    groups = [(1, "pin", np.array([[0]])), (2, "roller", np.array([[1]]))]
    cells = np.array([[0, 1, 2], [1, 2, 3]])
    domain = domain_from_arrays(MPI.COMM_WORLD, points, cells, point_groups=groups)
    problem = solid(Dirichlet({"pin": 0, "roller": (None, 0)}), Pressure(4.0))
    x, u = nodal(fosls.solve(problem, domain, 2)["u"])
    assert largest(u + x) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("conservative", [False, True])
def test_pure_neumann_problem_has_mean_zero(conservative):
    problem = Poisson(f=2.0, bcs=[Neumann(-2.0, "right")], conservative=conservative)
    x, u = nodal(fosls.solve(problem, square(), 2)["u"])
    assert largest(u[:, 0] - (1 / 3 - x[:, 0] ** 2)) < 1e-12


def test_a_small_imbalance_is_spread_with_a_warning():
    with pytest.warns(fosls.FoslsWarning, match="net source of 0.01, which was spread"):
        solution = fosls.solve(Poisson(f=2.01, bcs=[Neumann(-2.0, "right")]), square(), 2)
    x, u = nodal(solution["u"])
    assert largest(u[:, 0] - (1 / 3 - x[:, 0] ** 2)) < 1e-12


@pytest.mark.parallel
def test_the_flux_jumps_at_an_electrode():
    problem = Poisson(f=2.0, bcs=[CLAMP, Dirichlet(1.0, middle)])
    solution = fosls.solve(problem, square(), 2)
    # u = 2.5 x - x^2 on the left, and 2 x - x^2 + 0.25 on the right.
    expected = [[0.9849, 1.52, 0], [1.0099, 0.98, 0]]
    assert at(solution, (0.49, 0.3), (0.51, 0.3)) == pytest.approx(np.array(expected), abs=1e-12)
    with pytest.raises(fosls.UnsupportedError, match="inner Dirichlet facets"):
        fosls.LeastSquaresLoss(problem, solution.domain, 2)


def test_a_normal_in_a_dirichlet_value_is_named():
    domain = square()
    with pytest.raises(fosls.InputError, match="cannot use the normal"):
        fosls.solve(solid(Dirichlet(ufl.FacetNormal(domain.mesh))), domain)
