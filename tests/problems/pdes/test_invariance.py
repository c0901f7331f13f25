"""The solution depends neither on the units nor on the ranks, and its network equals it."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pde_cases as cases
import pytest
from pde_oracle import Quadrature

import dolfinx_fosls as fosls

ONE_OF_EACH = [
    "poisson-2d-2-matrix",
    "poisson-3d-1-matrix",
    "helmholtz-2d-2",
    "elasticity-2d-1",
    "elasticity-3d-1",
    "maxwell-1-variable",
    "maxwell-2-harmonic",
    "stokes-2d-1",
    "stokes-2d-2",
    "parabolic-1+1-2",
    "parabolic-2+1-1",
    "wave-1+1-2",
    "wave-2+1-1",
    "control-poisson-1",
    "control-maxwell-1",
    "control-stokes-1",
    "control-heat-1",
]
on_several_ranks = pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="compares with one rank")


def in_relative_terms(case, solution):
    """Each field over the exact one's norm, and the indicators over the estimate."""
    rule = Quadrature(solution.domain, solution.degree)
    values = [
        rule.of(solution[name]).value / np.abs(rule.exact(exact).value).max()
        for name, exact in case.exact.items()
    ]
    return np.concatenate([*map(np.ravel, values), solution.indicators.x.array / solution.estimate])


@pytest.mark.parametrize("family", ONE_OF_EACH)
@pytest.mark.filterwarnings("error:the contrast of the coefficients")
def test_other_units_give_the_same_solution(family):
    results = []
    for units in (cases.PLAIN, cases.ODD):
        case, degree = cases.FAMILIES[family](units)
        solution = case.solve(2, degree)
        results.append([*in_relative_terms(case, solution), solution.relative_error])
    np.testing.assert_allclose(*results, atol=1e-8)


@pytest.mark.parametrize(
    ("build", "changes"),
    [
        (lambda units: cases.elasticity(2, units, lam=2.0), lambda units: {"form": "energy"}),
        (lambda units: cases.maxwell(3, units), lambda units: {"length": 3 * units.length}),
        (lambda units: cases.parabolic(1, units, general=False, mixed=False, a=1e-3), None),
        (lambda units: cases.poisson_control(2, units), lambda units: {"length": units.length}),
    ],
    ids=["energy form", "Maxwell with a length", "slow diffusion", "control with a length"],
)
def test_the_other_weights_do_not_depend_on_units_either(build, changes):
    results = [
        in_relative_terms(build(units), build(units).solve(2, **changes(units) if changes else {}))
        for units in (cases.PLAIN, cases.ODD)
    ]
    np.testing.assert_allclose(*results, atol=1e-8)


def fingerprint(solution):
    """Numbers that change with any field or indicator, but not with the numbering."""
    rule = Quadrature(solution.domain, solution.degree)
    weight = np.exp(rule.x[0] + 2 * rule.x[1] - rule.x[2])
    functions = [*solution.fields.values(), *solution.derived.values(), solution.indicators]
    norms = [rule.norm((1 + rule.of(f).value.T * weight).T) for f in functions]
    return [solution.num_dofs, solution.estimate, solution.cost or 0, *norms]


@on_several_ranks
@pytest.mark.parallel
@pytest.mark.parametrize("family", [name for name in ONE_OF_EACH if name != "stokes-2d-2"])
def test_several_ranks_give_the_serial_solution(family):
    case, degree = cases.FAMILIES[family]()
    found = fingerprint(case.solve(2, degree))
    np.testing.assert_allclose(found, serially(case.solve, 2, degree, MPI.COMM_SELF), rtol=1e-9)


def serially(solve, *arguments):
    comm = MPI.COMM_WORLD
    return comm.bcast(fingerprint(solve(*arguments)) if comm.rank == 0 else None)


@on_several_ranks
@pytest.mark.parallel
@pytest.mark.parametrize(
    "family", ["poisson-2d-3", "helmholtz-2d-2", "stokes-2d-2", "wave-1+1-2", "control-heat-2"]
)
def test_two_cells_leave_a_rank_empty(family):
    case, degree = cases.FAMILIES[family]()
    found = fingerprint(case.solve(1, degree))
    np.testing.assert_allclose(found, serially(case.solve, 1, degree, MPI.COMM_SELF), rtol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["poisson-2d-3", "poisson-3d-2", "maxwell-1", "stokes-2d-2"])
def test_a_bare_ghosted_mesh_gives_the_serial_solution(family):
    case, degree = cases.FAMILIES[family]()
    dim = case.domain(1, MPI.COMM_SELF).dim
    value, flux = (condition.value for condition in case.problem.bcs)
    bcs = [
        fosls.Dirichlet(value, on=lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0)),
        fosls.Neumann(flux, on=lambda x: np.isclose(x[0], 1)),
    ]

    def solve(comm):
        create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(comm, *[5 - dim] * dim, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
        problem = replace(case.problem, bcs=bcs)
        solution = fosls.solve(problem, mesh, degree=degree, solver="direct")
        assert problem.count_dofs(mesh, degree) == solution.num_dofs
        return solution

    found = fingerprint(solve(MPI.COMM_WORLD))
    np.testing.assert_allclose(found, serially(solve, MPI.COMM_SELF), rtol=1e-9)


def assert_network_equals(network, solution, names):
    # The rule for degree 1 has points on the edges of tetrahedra, where fields jump.
    rule = Quadrature(solution.domain, 2)
    points = rule.points.reshape(-1, solution.domain.dim)
    expected = np.hstack([rule.of(solution[n]).value.reshape(len(points), -1) for n in names])
    for found in (network(points), network.realize(points[::7])):
        wanted = expected if len(found) == len(points) else expected[::7]
        found = found.detach().numpy() if hasattr(found, "detach") else found
        np.testing.assert_allclose(found, wanted, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("family", ONE_OF_EACH)
def test_the_network_equals_the_solution(family):
    case, degree = cases.FAMILIES[family]()
    solution = case.solve(2, degree)
    assert case.problem.count_dofs(solution.domain, degree) == solution.num_dofs
    assert_network_equals(fosls.to_torch(solution), solution, solution.fields)
    for name, function in solution.derived.items():
        assert_network_equals(fosls.to_torch(function), solution, [name])


@pytest.mark.parametrize(
    "family", ["parabolic-1+1-1", "parabolic-2+1-1", "wave-1+1-1", "wave-2+1-1", "control-heat-1"]
)
def test_space_time_solutions_need_relu_only(family):
    solution = cases.FAMILIES[family]()[0].solve(2)
    network = fosls.to_torch(solution, activations="relu")
    assert {name for layer in network.layers[:-1] for name in layer.activations} == {"relu"}
    assert_network_equals(network, solution, solution.fields)
