"""Planes of symmetry, supports, free bodies and inner walls, against exact values and Galerkin."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from frames import at, largest, mapped, nodal, rotation, turned
from galerkin import DIRECT, integral

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Neumann, Outflow, Pressure, Slip

SOLVERS = ["direct", "iterative"]
bears_load = pytest.mark.filterwarnings("ignore:a support at a point")


def solid(*bcs, f=0.0, **options):
    return fosls.Elasticity(f, 1.0, 1.0, bcs=list(bcs), **options)


def stress(u):
    return 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(len(u))


def energy(domain, u):
    return integral(domain, ufl.inner(stress(u), ufl.grad(u)) * ufl.dx) ** 0.5


def galerkin(domain, held):
    """Under unit pressure on "top", with u zero in each (component, place) of `held`."""
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (domain.dim,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    parts = [(space.sub(i), domain.entities(on)) for i, on in held]
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, *where), V) for V, where in parts]
    forms = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, -v[domain.dim - 1] * domain.ds("top")
    return LinearProblem(*forms, bcs=bcs, petsc_options_prefix="g_", petsc_options=DIRECT).solve()


def distance_on_top(solution, u):
    """Between the first moments of sigma_xx and of u's stress over the upper half, relatively."""
    domain = solution.domain
    x = ufl.SpatialCoordinate(domain.mesh)
    dx = domain.dx(lambda x: x[domain.dim - 1] > 0.5)
    ours, theirs = (
        np.array([integral(domain, s * weight * dx) for weight in (1, x[0], x[0] ** 2)])
        for s in (solution["sigma"][0], stress(u)[0, 0])
    )
    return np.abs(ours / theirs - 1).max()


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS)
def test_turning_a_body_turns_its_solution(solver):
    def solve(matrix):
        bcs = [Slip(["left", "front"]), Slip("bottom"), Pressure(1.0, "right")]
        return fosls.solve(
            solid(*bcs, f=matrix @ [1, 2, 3]), turned(fosls.box(3), matrix), 1, solver
        )

    matrix = rotation(3, seed=1)
    upright, slanted = solve(np.eye(3)), solve(matrix)
    u = nodal(upright["u"])[1]
    assert largest(nodal(slanted["u"])[1] @ matrix - u) < 1e-4 * largest(u)
    assert slanted.relative_error == pytest.approx(upright.relative_error, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("length", "nu"), [(1.0, 1.0), (1e-4, 1e-3)])
def test_half_a_slanted_channel_between_two_pressures(solver, length, nu):
    matrix = rotation(2, seed=2)
    bcs = [Dirichlet(0, "top"), Slip("bottom"), Outflow(["left", "right"]), Pressure(10.0, "left")]
    domain = turned(fosls.rectangle((10, 2), (0, 0), (5 * length, length)), matrix)
    solution = fosls.solve(fosls.Stokes(nu=nu, bcs=bcs), domain, 2, solver)
    x, u = nodal(solution["u"])
    profile = 1 - (x @ matrix / length)[:, 1:] ** 2
    assert largest(u @ matrix * nu / length - profile * [1, 0]) < 1e-6
    x, p = nodal(solution["p"])
    assert largest(p - 10 + 2 * (x @ matrix / length)[:, :1]) < 1e-5


def test_slip_walls_enclose_a_fluid():
    problem = fosls.Stokes(f=(0.0, -1.0), bcs=[Slip()])
    solution = fosls.solve(problem, turned(fosls.rectangle(3), rotation(2, seed=3)), 2)
    x, p = nodal(solution["p"])
    assert largest(solution["u"].x.array) < 1e-12
    assert largest(p[:, 0] + x[:, 1] - solution.domain.bounding_box[:, 1].mean()) < 1e-10


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_beam_on_three_points(solver):
    points = [(0.0, 0.0), (10.0, 0.0), (20.0, 0.0)]
    problem = solid(Dirichlet((None, 0), points), Dirichlet(0, (0, 0)), Pressure(1.0, "top"))
    domain = fosls.rectangle((80, 4), (0, 0), (20, 1))
    with pytest.warns(fosls.FoslsWarning, match="bears a load"):
        solution = fosls.solve(problem, domain, 2, solver)
    held = [(1, lambda x: np.isclose(x[1], 0) & np.isclose(x[0] % 10, 0))]
    expected = galerkin(domain, [*held, (0, lambda x: np.isclose(x[0] + x[1], 0))])
    deflection = at(expected, (4, 0.5))
    assert at(solution["u"], (4, 0.5)) == pytest.approx(
        deflection, abs=0.01 * abs(deflection).max()
    )
    # The end supports of a slender beam take 3/8 of a span's load: the moment at x = 4 is 7.
    assert at(solution["sigma"], (4.01, 0))[0, 0] == pytest.approx(6 * 7, rel=0.04)


@bears_load
def test_a_plate_on_a_slanted_line_has_the_moments_of_statics():
    """However the cells at the support are oriented, its force acts on the line itself."""

    def line(x):
        return np.isclose(x[0], 3 + 0.5 * x[1]) & np.isclose(x[2], 0)

    domain = mapped(
        fosls.box((6, 2, 2)), lambda x: x * [3, 1, 1] + [0.5, 0, 0] * x[:, :1] * x[:, 1:2]
    )
    held = [Slip("left"), Dirichlet((None, 0, None), (0.0, 0.0, 0.0))]
    problem = solid(*held, Dirichlet((None, None, 0), line), f=(0, 0, -1.0))
    solution = fosls.solve(problem, domain, 1)
    x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    sigma = ufl.as_matrix([[solution["sigma"][3 * i + j] for j in range(3)] for i in range(3)])
    lift = ufl.dot(sigma, normal)[2]
    assert integral(domain, lift * ufl.ds) == pytest.approx(3.25)
    for arm in (x[0] - 3 - 0.5 * x[1], x[2]):
        assert integral(domain, arm * lift * ufl.ds) == pytest.approx(0, abs=1e-10)


@bears_load
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_thick_slab_on_three_points_has_galerkins_stress(solver):
    """How the supports share the load depends on how stiff each is."""
    points = Dirichlet((None, 0), [(0, 0), (2, 0), (4, 0)])
    domain = fosls.rectangle((16, 8), (0, 0), (4, 1))
    solution = fosls.solve(solid(points, Slip("left"), Pressure(1.0, "top")), domain, 2, solver)
    expected = galerkin(domain, [(0, "left"), (1, lambda x: np.isclose(x[0] % 2 + x[1], 0))])
    assert distance_on_top(solution, expected) < 0.05


@bears_load
@pytest.mark.parallel
def test_a_quarter_plate_on_its_rim_has_galerkins_stress():
    def rim(x):
        return np.isclose(x[2], 0) & (np.isclose(x[0], 3) | np.isclose(x[1], 2))

    domain = fosls.box((6, 4, 2), (0, 0, 0), (3, 2, 1))
    problem = solid(Slip(["left", "front"]), Dirichlet((None, None, 0), rim), Pressure(1.0, "top"))
    solution = fosls.solve(problem, domain, 2)
    held = [(0, "left"), (1, "front"), (2, rim)]
    expected, finer = galerkin(domain, held), galerkin(fosls.refine(domain, bisections=3), held)
    assert distance_on_top(solution, expected) < 0.05
    # The plate sinks into the rim by an amount that depends on the mesh, in either method.
    ours, theirs, drifted = (at(u, (0, 0, 1))[0, 2] for u in (solution["u"], expected, finer))
    assert abs(ours - theirs) < abs(drifted - theirs)


@bears_load
@pytest.mark.filterwarnings("ignore:u is")
def test_the_loss_keeps_the_ties(tmp_path):
    matrix = rotation(2, seed=4)
    domain = turned(fosls.rectangle(3), matrix)

    def member(lift):
        support = Dirichlet((None, lift), tuple(matrix @ [1, 0]))
        return solid(Slip("left"), support, Pressure(1.0, "top"), conservative=False)

    solution = fosls.solve(member(0.3), domain, 2)
    loss = fosls.LeastSquaresLoss(member, domain, 2, parameters={"lift": (0.1, 1)})
    loss.save(tmp_path / "loss.safetensors")
    loaded = fosls.nn.load_loss(tmp_path / "loss.safetensors")
    best = loss.from_solution(solution, [0.3]).requires_grad_()
    (value := loaded(best, [0.3])).backward()
    assert value.item() == pytest.approx(solution.estimate**2)
    assert best.grad.abs().max() < 1e-10
    any_fields = loaded.to_network(np.random.default_rng(0).normal(size=len(best)), [0.3])
    values = any_fields([matrix @ [0, 0.37]]).detach().numpy()[0]
    normal, tangent = matrix.T
    assert abs(values[:2] @ normal) + abs(tangent @ values[2:].reshape(2, 2) @ normal) < 1e-12
    judged = fosls.estimate(member(0.3), domain, fosls.to_torch(solution["u"]), 2)
    assert judged.estimate == pytest.approx(solution.estimate)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_free_body_neither_moves_nor_turns(solver):
    domain = fosls.box(2, (1, 2, 3), (4, 3, 4))
    solution = fosls.solve(solid(Pressure(-1.0, ["left", "right"])), domain, 1, solver)
    x, u = nodal(solution["u"])
    assert largest(u - (x - [2.5, 2.5, 3.5]) * [0.4, -0.1, -0.1]) < 1e-6


def test_unbalanced_loads_are_refused_with_force_and_moment():
    problem = solid(Neumann((0.0, 2.0), "right"), Neumann((0.0, -1.0), "left"))
    with pytest.raises(fosls.InputError, match=r"force of \(0, 1\) .* 1.5 about \(0.5, 0.5\)"):
        fosls.solve(problem, fosls.rectangle(2))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("conservative", [False, True])
def test_the_bound_holds_for_pure_neumann_data(solver, conservative):
    problem = fosls.Poisson(lambda x: ufl.cos(ufl.pi * x[0]), bcs=[], conservative=conservative)
    solution = fosls.solve(problem, fosls.rectangle(8), 1, solver)
    domain = solution.domain
    error = solution["u"] - ufl.cos(ufl.pi * ufl.SpatialCoordinate(domain.mesh)[0]) / np.pi**2
    true = integral(domain, ufl.grad(error) ** 2 * ufl.dx(degree=8)) ** 0.5
    assert true <= solution.error_bound <= 2 * true
    assert integral(domain, solution["u"] * ufl.dx) == pytest.approx(0, abs=1e-14)


def test_adapting_to_the_tips_of_an_inner_electrode():
    """By symmetry, the left half is a problem with an ordinary boundary."""

    def plate(x):
        return np.isclose(x[0], 0) & (np.abs(x[1]) < 0.501)

    def capacity(upper, outside):
        problem = fosls.Poisson(bcs=[Dirichlet(0, outside), Dirichlet(1, plate)])
        domain = fosls.rectangle((2 + 2 * upper, 4), (-1, -1), (upper, 1))
        solution = fosls.adapt(problem, domain, 2, accuracy=0.02).solution
        return integral(solution.domain, ufl.grad(solution["u"]) ** 2 * ufl.dx), solution

    (whole, solution), (half, _) = capacity(1, ["left", "right"]), capacity(0, "left")
    assert solution.relative_error <= 0.02
    assert whole == pytest.approx(2 * half, rel=0.02**2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_clamped_inner_line_beside_galerkin(solver):
    def rib(x):
        return np.isclose(x[0], 0.5) & (x[1] < 0.51)

    domain = fosls.rectangle(8)
    solution = fosls.solve(solid(Dirichlet(0, rib), Pressure(1.0, "top")), domain, 2, solver)
    held, fine = [(0, rib), (1, rib)], fosls.refine(domain, bisections=4)
    truth = galerkin(fine, held)
    ours, theirs = (
        energy(fine, fine.carry(u) - truth) for u in (solution["u"], galerkin(domain, held))
    )
    assert ours <= 1.1 * theirs
    assert 1 <= solution.relative_error / (ours / energy(fine, truth)) <= 2.5


def test_the_magnetic_field_jumps_at_a_conducting_sheet():
    def u(x):
        return (0, abs(x[0] - 0.5), 0)

    problem = fosls.Maxwell(u, 1.0, bcs=[Dirichlet(u), Dirichlet(0, lambda x: x[0] == 0.5)])
    values = at(fosls.solve(problem, fosls.box(2), 2), (0.4, 0.3, 0.2), (0.6, 0.3, 0.2))
    assert values == pytest.approx(np.array([[0, 0.1, 0, 0, 0, s] for s in (-1, 1)]), abs=1e-10)
