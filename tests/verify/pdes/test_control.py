"""The adjoint is the state's adjoint, and the control minimises the cost."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pde_cases as cases
import pytest
import torch
import ufl
from dolfinx import fem
from pde_oracle import Quadrature

import dolfinx_fosls as fosls
from dolfinx_fosls.problems.forms.compiler import compile_forms


def stokes_partner(u, sigma, p):
    return [-u, -(sigma + p * ufl.Identity(2)) / 2 - ufl.skew(ufl.grad(u)), -p]


WIND = ufl.as_vector([0.7])
HEAT = fosls.Parabolic(b=[0.7], c=0.4)

# The embeddings I_P and I_Y, which pair the fields with the other operator's residuals.
IDENTITIES = {
    "poisson": (fosls.Poisson(), fosls.rectangle, [lambda u, sigma: [u, sigma]] * 2),
    "maxwell": (fosls.Maxwell(0, 2.0), fosls.box, [lambda u, sigma: [u, sigma]] * 2),
    "stokes": (fosls.Stokes(), fosls.rectangle, [stokes_partner] * 2),
    "heat": (
        HEAT,
        fosls.space_time_box,
        [lambda u, sigma: [u, sigma - WIND * u, u], lambda u, sigma: [u, sigma, u]],
    ),
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_the_adjoint_identity(name):
    """(L_Y Y, I_P P) = (I_Y Y, L_P P) for random Y and P with the boundary conditions."""
    state, domain, embeddings = IDENTITIES[name]
    bcs = None if name == "heat" else [fosls.Dirichlet(0, on="left")]
    problem = fosls.OptimalControl(state, 0, 1.0, bcs=bcs, length=1)
    discretization = problem.discretize(domain(2))
    functions, spaces = discretization.functions, discretization.formulation.fields
    random, partners = np.random.default_rng(0), {}
    for field, function in functions.items():
        partners[field] = fem.Function(function.function_space)
        partners[field].x.array[:] = random.normal(size=len(function.x.array))
        partners[field].x.array[discretization.essential[field].dofs] = 0

    names, residuals = list(functions), discretization.residuals
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    operators = residuals[: len(residuals) // 2], residuals[len(residuals) // 2 :]
    forms = []
    for others, embed, operator in zip(halves[::-1], embeddings, operators, strict=True):
        images = embed(*(spaces[field].view(partners[field]) for field in others))
        pairs = zip(operator, images, strict=True)
        forms.append(
            sum(ufl.inner(r.expression, i) * r.measure(discretization.mesh) for r, i in pairs)
        )
    sides = []
    for half, form in zip(halves, compile_forms(discretization.mesh, forms), strict=True):
        for field, function in functions.items():
            function.x.array[:] = partners[field].x.array * (field in half)
        sides.append(fem.assemble_scalar(form))
    assert abs(sides[0]) > 0.01
    assert sides[0] == pytest.approx(sides[1], rel=1e-11)


def as_code(function):
    """A control as NumPy code, through its network."""
    network, dim = fosls.to_torch(function), function.function_space.mesh.geometry.dim

    def code(x):
        values = network(torch.tensor(np.asarray(x, float)[:dim].T)).detach().numpy()
        return values.T.reshape(*function.ufl_shape, -1)

    return code


def true_cost(case, n, degree, q, q0=None, **changes):
    """The cost of any control, from a more accurate solve of the state problem alone."""
    problem, state = case.problem, case.problem.state
    changes["f"] = lambda x: state.f(x) + q(x)
    if q0:
        changes["u0"] = lambda x: state.u0(x) + q0(x)
    u = fosls.solve(replace(state, **changes), case.domain(n, MPI.COMM_WORLD), degree=degree)
    rule = Quadrature(u.domain, degree)
    misfit = rule.of(u["u"]).value - rule.data(problem.target)
    cost = rule.norm(misfit) ** 2 + problem.regularization * rule.norm(rule.data(q)) ** 2
    if problem.final_target:
        start, end = (Quadrature(u.domain, degree, time) for time in (0, 1))
        cost += end.norm(end.of(u["u"]).value - end.data(problem.final_target)) ** 2
        cost += problem.initial_regularization * start.norm(start.data(q0)) ** 2 if q0 else 0
    return cost


def left_half(x):
    return np.asarray(x[0]) < 0.5


def confined():
    case = cases.poisson_control(2, price=0.01)
    return replace(case, problem=replace(case.problem, region=left_half))


def maxwell():
    """A large c damps the gradient part of the control's error, which curl curl does not."""
    state = cases.maxwell(c=30.0, shape=cases.cavity).problem
    case = with_target_near_the_state(cases.maxwell_control(3))
    return replace(case, problem=replace(case.problem, state=state))


def with_target_near_the_state(case):
    """Manufactured targets are so remote that the state's error would drown the control's cost."""
    state = cases.numpy_code(case.exact["u"])
    problem = replace(case.problem, target=lambda x: 0.5 * state(x), regularization=1e-3)
    return replace(case, problem=problem)


@pytest.mark.parametrize(
    ("build", "control", "check"),
    [
        (lambda: cases.poisson_control(2, price=0.01), (16, 1), (4, 3)),
        (confined, (16, 1), (4, 3)),
        (maxwell, (6, 1), (2, 2)),
        (lambda: with_target_near_the_state(cases.stokes_control(2)), (16, 1), (8, 2)),
        (lambda: cases.heat_control(1, initial=False), (8, 2), (8, 2)),
        (lambda: cases.heat_control(1), (8, 2), (8, 2)),
    ],
    ids=["poisson", "region", "maxwell", "stokes", "heat", "heat with initial control"],
)
def test_perturbing_the_control_raises_the_true_cost(build, control, check):
    case = build()
    solution = case.solve(*control)
    controls = [as_code(function) for function in solution.derived.values()]
    best = true_cost(case, *check, *controls)
    assert solution.cost == pytest.approx(best, rel=0.1)
    for i, q in enumerate(controls):
        for change in (lambda x: 0.25, lambda x: np.cos(3 * np.asarray(x[1], float)) / 2):
            for sign in (1, -1):
                others = list(controls)
                others[i] = lambda x, q=q, s=sign, change=change: q(x) * (1 + s * change(x))
                assert true_cost(case, *check, *others) > best


@pytest.mark.parallel
def test_the_control_vanishes_outside_its_region():
    solution = confined().solve(4)
    rule = Quadrature(solution.domain, 1)
    expected = -rule.of(solution["adjoint_u"]).value / 0.01 * left_half(rule.x)
    assert rule.norm(expected) > 0.1
    np.testing.assert_allclose(rule.of(solution["control"]).value, expected, atol=1e-12)


def test_a_small_regularization_stays_accurate():
    case = cases.poisson_control(2, price=1e-6)
    assert case.relative_error(case.solve(16)) < 0.004
    assert case.relative_error(case.solve(16, length=1)) > 0.1


def test_a_final_target_alone_is_reached():
    case = cases.heat_control(1, mixed=False)
    state = replace(case.problem.state, f=cases.numpy_code(0), u0=cases.numpy_code(0), bcs=None)
    goal = cases.numpy_code(cases.bubble(cases.X[1:2]))
    problem = fosls.OptimalControl(state, None, 1e-4, final_target=goal)
    solution = fosls.solve(problem, fosls.space_time_box(16))
    end = Quadrature(solution.domain, 1, time=1)
    assert end.norm(end.of(solution["u"]).value - end.data(goal)) < 0.02


def test_a_target_may_hold_tensor_algebra():
    def target(x):
        return ufl.sym(ufl.grad(ufl.as_vector([x[0] * x[1], x[0]])))[0, 1]

    problems = [
        fosls.OptimalControl(fosls.Poisson(), t, 1e-2) for t in (target, lambda x: (x[0] + 1) / 2)
    ]
    first, second = (fosls.solve(problem, fosls.rectangle(4)).cost for problem in problems)
    assert first == pytest.approx(second)
