"""`relative_error` and `error_bound` against true errors, also where quadrature is blind."""

import warnings

import numpy as np
import pytest
import ufl
from galerkin import Diffusion, integral
from hard_cases import Case, in_centre, without

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def gaussian(width, centre=(0.53, 0.48), exp=ufl.exp):
    scale = 2 * width**2
    return lambda x: (
        exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / scale) / (np.pi * scale)
    )


def true_error(physics, solution, exact=None):
    return Case(physics, None, exact).errors(solution.domain, solution.degree, solution["u"])[0]


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1, 2, 3])
def test_the_bound_holds_with_mixed_conditions(seed, conservative):
    random = np.random.default_rng(seed)
    rate, contrast = random.uniform(1, 9), 10 ** random.uniform(-3, 3)
    held, loaded = random.permutation(["left", "right", "top", "bottom"])[:2].tolist()
    physics = Diffusion(
        f=lambda x: ufl.sin(rate * x[0]),
        a=in_centre(contrast, 1.0),
        dirichlet=[(0.0, held)],
        neumann=[(lambda x: ufl.cos(rate * (x[0] + x[1])), loaded)],
    )
    domain = fosls.rectangle(8)
    solution = fosls.solve(physics.problem(conservative=conservative), domain)
    error = true_error(physics, solution)
    absolute = error * physics.norm(domain, solution["u"]) / np.sqrt(1 - error**2)
    assert absolute < solution.error_bound < 5 * absolute
    assert 0.9 < solution.relative_error / error < 3


def test_the_bound_covers_the_imbalance_of_any_function():
    """With u = 0 and no flux, the whole error of u = x - x^2 / 2 lies in the imbalance."""
    problem = fosls.Poisson(f=1.0, bcs=[Dirichlet(0.0, on="left")])
    judged = fosls.estimate(problem, fosls.rectangle(4), lambda x: np.zeros((len(x), 3)))
    assert 3**-0.5 < judged.error_bound < 3
    assert judged.relative_error == pytest.approx(1)


def test_a_winding_path_is_cross_checked():
    """It is far longer than its bounding box, so the plain functional lets the flux leak."""

    def is_wall(x):
        row = (x[1] * 48).astype(int)
        return (row % 2 == 1) & np.where(row % 4 == 1, x[0] < 47 / 48, x[0] > 1 / 48)

    domain = without((48, 47), (1, 47 / 48), is_wall)()
    physics = Diffusion(f=1.0, dirichlet=[(0.0, lambda x: (x[0] < 1e-9) & (x[1] < 0.03))])
    with pytest.warns(fosls.FoslsWarning, match="away from the conservative"):
        solution = fosls.solve(physics.problem(), domain)
    assert 0.5 < solution.relative_error / true_error(physics, solution) < 3


@pytest.mark.parallel
def test_interpolated_boundary_values_count():
    """Every vertex has the value 0, so the functional is zero."""
    problem = fosls.Poisson(bcs=[Dirichlet(lambda x: ufl.sin(4 * np.pi * x[0]))])
    solution = fosls.solve(problem, fosls.rectangle(4))
    assert solution.estimate < 1e-12 and solution.error_bound is None
    assert solution.relative_error > 0.99


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_constant_solution_has_no_error(solver):
    problem = fosls.Poisson(bcs=[Dirichlet(293.15)], conservative=True)
    assert fosls.solve(problem, fosls.l_shape(5), 1, solver).relative_error == 0


def test_a_sharp_source_does_not_inflate_the_figure():
    physics = Diffusion(f=gaussian(0.02))
    solution = fosls.solve(physics.problem(), fosls.rectangle(24), degree=2)
    error = true_error(physics, solution)
    assert solution.estimate > 30 * error * physics.norm(solution.domain, solution["u"])
    assert 0.7 < solution.relative_error / error < 2


@pytest.mark.parallel
@pytest.mark.parametrize("exp", [ufl.exp, np.exp], ids=["UFL", "NumPy"])
def test_a_source_between_the_quadrature_points_is_found(exp):
    narrow = gaussian(0.002, exp=exp)
    problem, domain = fosls.Poisson(f=lambda x: 1 + narrow(x)), fosls.rectangle(8)
    with pytest.warns(fosls.FoslsWarning, match="f has features"):
        assert fosls.solve(problem, domain, 2).relative_error > 0.5
    run = fosls.adapt(problem, domain, 2, accuracy=0.05)
    mesh = run.solution.domain
    outflow = -integral(mesh, ufl.dot(run.solution["sigma"], ufl.FacetNormal(mesh.mesh)) * ufl.ds)
    assert run.converged and outflow == pytest.approx(2, rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("half_width", [0.004, 0.0005])
def test_a_thin_insulating_layer_is_found(half_width):
    """It takes half of the flow or more, though it fills under a hundredth of the domain."""

    def a(x):
        return np.where(abs(x[0] - 0.52) < half_width, 1e-3, 1.0)

    problem = fosls.Poisson(a=a, bcs=[Dirichlet({"left": 0.0, "right": 1.0})])
    with pytest.warns(fosls.FoslsWarning, match="a has features"):
        solution = fosls.solve(problem, fosls.rectangle(12))
    assert solution.relative_error > 0.25 and solution.error_bound is None


def test_the_estimate_alone_does_not_converge_to_nothing():
    with pytest.warns(fosls.FoslsWarning):
        run = fosls.adapt(
            fosls.Poisson(f=gaussian(0.002)), fosls.rectangle(8), 2, tol=0.05, max_levels=3
        )
    assert not run.converged


def test_the_last_level_is_probed_more_closely():
    problem = fosls.Poisson(f=lambda x: 1 + gaussian(1e-4)(x))
    domain = fosls.rectangle(8)
    assert fosls.solve(problem, domain, 2).relative_error < 0.05
    with pytest.warns(fosls.FoslsWarning):
        assert not fosls.adapt(problem, domain, 2, accuracy=0.05, max_levels=1).converged


@pytest.mark.parametrize(
    ("k", "n", "degree"), [(4.0, 16, 1), (4.4, 32, 1), (4.44, 8, 2), (9.9, 16, 2)]
)
def test_the_figure_follows_the_error_near_a_resonance(k, n, degree):
    physics = Diffusion(f=1.0, k=k)
    with warnings.catch_warnings(action="ignore"):
        solution = fosls.solve(physics.problem(), fosls.rectangle(n), degree)
    assert 0.5 < solution.relative_error / true_error(physics, solution) < 2


def test_at_a_resonance_it_warns():
    with pytest.warns(fosls.FoslsWarning, match="resonance"):
        solution = fosls.solve(fosls.Helmholtz(f=1.0, k=4.4428), fosls.rectangle(24))
    assert solution.relative_error > 0.5


def test_space_time_problems_and_control_have_a_figure_too():
    def figure(solution, squares):
        x = ufl.SpatialCoordinate(solution.domain.mesh)
        error, size = (
            integral(solution.domain, s * ufl.dx(degree=8)) for s in squares(solution, x)
        )
        return solution.relative_error / np.sqrt(error / size)

    def heat(s, x):
        exact = ufl.exp(-(np.pi**2) * x[0]) * ufl.sin(np.pi * x[1])
        return (s["u"] - exact).dx(1) ** 2, exact.dx(1) ** 2

    def wave(s, x):
        u = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) / np.pi
        return (s["v"] - u.dx(0)) ** 2 + (s["sigma"][0] - u.dx(1)) ** 2, ufl.grad(u) ** 2

    def bump(x):
        return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])

    def control(s, x):
        exact = bump(x) / (1 + 1e-2 * 4 * np.pi**4)
        return ufl.grad(s["u"] - exact) ** 2, ufl.grad(exact) ** 2

    def start(x):
        return ufl.sin(np.pi * x[1])

    box = fosls.space_time_box(16)
    assert 0.5 < figure(fosls.solve(fosls.Parabolic(u0=start), box), heat) < 3
    assert 1 < figure(fosls.solve(fosls.Wave(v0=start), box), wave) < 5
    steered = fosls.OptimalControl(fosls.Poisson(), bump, 1e-2)
    assert 0.5 < figure(fosls.solve(steered, fosls.rectangle(16)), control) < 3
